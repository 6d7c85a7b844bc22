import re

import numpy as np
import pytest

import jaxlink as jl
from jaxlink.simulation.study.file import recorded_scenario
from jaxlink.simulation.study.plan import StudyPlan
from jaxlink.simulation.study.record import record_of

EVERY_KIND = """
version = 1
reps = 20
seed = 3
precision = "float32"
reference = "known π"
methods = { plain = "naive", "known π" = "optimal:known" }

[[scenario]]
design = "E"
grid.match_rate = { flat = 0.8, falling = { intercept = 1.5, linear = -1 } }

[[scenario]]
name = "wide"
beta = [0, 1, -1, 0.5]
covariates = { kind = "normal", count = 2, correlation = 0.3, binary = [0.4] }
false_response = { intercept = -0.4, quadratic = [0.1] }

[[scenario]]
name = "blocks"
family = "gaussian"
dispersion = 2
covariates = { kind = "discrete", values = [0, 1], probs = [0.25, 0.75] }
match_rate = { mismatch_rates = [0.1, 0.3], shifts = [0, 1] }

[grid]
n = [500, 1_000]
"""
RESAMPLED = """
version = 1
[scenario]
beta = [0, 0.01, 1]
covariates = { kind = "resampled", file = "data/people.csv", columns = ["age", "smoker"] }
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return jl.read_study(tmp_path / "study.toml")

    return read


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_file_equals_its_python_form(read, encoding, newline):
    plan = read(EVERY_KIND.replace("\n", newline), encoding)
    wide = jl.Scenario(
        name="wide",
        beta=(0, 1, -1, 0.5),
        covariates=jl.Normal(2, 0.3, [0.4]),
        false_response=jl.Curve(-0.4, quadratic=0.1),
    )
    blocks = jl.Scenario(
        name="blocks",
        family="gaussian",
        dispersion=2.0,
        covariates=jl.Discrete([0, 1], [0.25, 0.75]),
        match_rate=jl.Permuted([0.1, 0.3], [0, 1]),
    )
    rates = jl.grid("E", match_rate={"flat": 0.8, "falling": jl.Curve(1.5, -1)})
    methods = {"plain": plan.methods["plain"], "known π": jl.Optimal("known")}
    scenarios = jl.grid([rates, wide, blocks], n=[500, 1000])
    assert record_of(plan) == record_of(StudyPlan(scenarios, methods, 20, 3, "float32", "known π"))
    assert plan.reps == 20


def test_a_recorded_scenario_can_be_built_again(read):
    plan = read(EVERY_KIND)
    recorded = [each.settings for each in record_of(plan).scenarios]
    rebuilt = StudyPlan([recorded_scenario(each) for each in recorded], plan.methods)
    assert [each.settings for each in record_of(rebuilt).scenarios] == recorded


def test_arguments_override_the_file(read, run, assert_same):
    plan = read('version = 1\nreps = 7\nseed = 5\nmethods = "optimal"\nscenario.design = "E"')
    assert_same(jl.simulate(plan, ["naive", "reviewed"]), run(reps=7, seed=5))
    assert_same(jl.simulate(plan, ["naive", "reviewed"], reps=9, seed=0), run(reps=9))


def test_covariates_come_from_a_file_beside_the_study(read, tmp_path):
    (tmp_path / "data").mkdir()
    people = tmp_path / "data/people.csv"
    people.write_text("Smoker;id;Age\nyes;a;30,5\nno;b;41\nno;c;\nyes;d;62\n")
    with pytest.warns(jl.JaxlinkWarning) as caught:
        values = read(RESAMPLED).scenarios[0].covariates.values
    assert "1 row(s) with a missing covariate" in str(caught[-1].message)
    np.testing.assert_array_equal(values, [[30.5, 1], [41, 0], [62, 1]])

    people.write_text("smoker,age\n1,30\n0,old\n")
    with pytest.raises(jl.JaxlinkError, match=r"covariates\.columns: .*'old' in row 2"):
        read(RESAMPLED)
    people.unlink()
    with pytest.raises(jl.JaxlinkError, match=r"scenario\.covariates\.file: Cannot read"):
        read(RESAMPLED)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "must start with version = 1"),
        ("version = 1", "version = 2", "version is 2, and this jaxlink reads up to 1"),
        ("reps = 20", "reps = 20,000", "not valid TOML"),
        ("reps = 20", "rep = 20", "Unknown key rep. Did you mean reps?"),
        ("reps = 20", 'reps = "20"', "reps must be a whole number"),
        ("seed = 3", "seed = true", "seed must be a whole number"),
        ('"float32"', '"single"', "precision must be"),
        ('reference = "known π"', 'reference = "best"', "reference 'best' is not among"),
        ('"naive"', '"os.system"', "methods: Unknown method 'os.system'"),
        ('design = "E"', 'design = "Z"', "scenario[1].design: Unknown design"),
        ('design = "E"', 'generator = "module:function"', "Unknown key scenario[1].generator"),
        ('name = "wide"', "name = 5", "scenario[2].name must be text"),
        ('name = "wide"', "n = 5", "scenario[2].n is set, and the grid varies n too"),
        ('name = "wide"', "review_rate = 10", "scenario[2] with its grid: review_rate must be"),
        ('name = "wide"', 'review_rate = "lambda x: 0.1"', "review_rate must hold finite numbers"),
        ("[0, 1, -1, 0.5]", "[0, 1]", "beta has 2 numbers"),
        ("[0, 1, -1, 0.5]", "[0, 1, true, 0]", "scenario[2].beta must hold numbers"),
        ("count = 2", "size = 2", "Unknown key scenario[2].covariates.size"),
        ('"normal"', '"uniform"', "scenario[2].covariates must be a table whose kind is"),
        ("values = [0, 1], ", "", "scenario[3].covariates.values is missing"),
        ("linear = -1", "slope = -1", "Unknown key scenario[1].grid.match_rate.falling.slope"),
        ("flat = 0.8", "intercept = 0.8", "scenario[1].grid.match_rate must be a list of values"),
        ("[500, 1_000]", "500", "grid.n must be a list"),
        ("[500, 1_000]", "[]", "grid.n must be a list"),
        ("[500, 1_000]", "[500, 1]", "n must be a whole number of at least 2"),
        ("n = [500, 1_000]", "match_rate = [0.5]", "both vary match_rate"),
        ("n = [500, 1_000]", "reps = 5", "Unknown key grid.reps. Move it to the top"),
    ],
)
def test_a_mistake_is_refused_by_its_key(read, old, new, message):
    assert old in EVERY_KIND
    with pytest.raises(jl.JaxlinkError, match=f"study.toml.*{re.escape(message)}"):
        read(EVERY_KIND.replace(old, new))
