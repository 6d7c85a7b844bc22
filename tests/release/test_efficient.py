"""`augmented:efficient` is exactly the default of release 0.2.0 in its estimates.

Running this file as a script writes efficient.json and the folder efficient_study again. Do that
only with the package at the released commit, f3d6972.
"""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from test_estimates import RESPONSES, TABLE

import jaxlink as jl

RECORD = Path(__file__).with_name("efficient.json")
STUDY = Path(__file__).with_name("efficient_study")
SCENARIO = jl.Scenario.design("E", n=3000)
SCORED = {"review": "unequal", "review_prob": "p", "score": "score"}
CASES = {
    **{family: (f"{y} ~ x + d", SCORED | {"family": family}) for family, y in RESPONSES.items()},
    "safe": ("y ~ x + d", {"review": "uniform", "safe": "sure", "reviewer_accuracy": (0.98, 0.9)}),
    "cox": ("Surv(cost, y) ~ x + d + strata(zone)", SCORED),
}
pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")


def outcome(case, method):
    formula, options = CASES[case]
    fit = jl.fit(formula, TABLE, method=method, **options)
    return [*fit.params, *fit.bse]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_numbers_are_those_of_the_release(case):
    released = json.loads(RECORD.read_text("utf-8"))[case]
    found, terms = outcome(case, "augmented:efficient"), 2 if case == "cox" else 3
    assert found[:terms] == pytest.approx(released[:terms], rel=1e-7)
    assert found[terms:][:terms] == pytest.approx(released[terms:][:terms], rel=0.1)


@pytest.mark.slow
def test_a_stored_study_opens_as_what_it_was_and_is_not_extended(tmp_path):
    folder = shutil.copytree(STUDY, tmp_path / "results")
    stored = jl.load_study(folder)
    exact = jl.expectations("augmented:efficient", SCENARIO).variance[1, 1] / SCENARIO.n
    assert stored.summary(exact=True)["exact_se"][1] == pytest.approx(exact**0.5)
    with pytest.raises(jl.JaxlinkError, match="is augmented:efficient by today's names"):
        jl.simulate(SCENARIO, ["augmented"], reps=8, out=folder)
    assert jl.load_study(folder).estimates.equals(stored.estimates)
    fresh = jl.simulate(SCENARIO, ["augmented:efficient"], reps=4).estimates
    assert np.allclose(stored.estimates["estimate"], fresh["estimate"])


@pytest.mark.slow
def test_a_study_with_the_weighted_default_opens_as_what_it_was_and_is_not_extended(tmp_path):
    """Commit 3a4d300 wrote it, with the true links' fit as its target."""
    folder = shutil.copytree(STUDY.with_name("weighted_study"), tmp_path / "results")
    stored, scenario = jl.load_study(folder), SCENARIO.replace(omitted=jl.Omitted(-0.3))
    methods = {"augmented": "augmented:weighted:true-links", "naive": "naive"}
    fresh = jl.simulate(scenario, methods, reps=4).estimates
    assert np.allclose(stored.estimates["estimate"], fresh["estimate"])
    for given, cause in [
        (list(methods), "augmented:weighted:true-links"),
        (methods, "another target"),
    ]:
        with pytest.raises(jl.JaxlinkError, match=cause):
            jl.simulate(scenario, given, reps=8, out=folder)


@pytest.mark.slow
def test_a_new_study_is_not_taken_for_an_old_one(tmp_path):
    jl.simulate(SCENARIO, ["augmented"], reps=4, out=tmp_path)
    with warnings.catch_warnings(action="error"):
        extended = jl.simulate(SCENARIO, ["augmented"], reps=8, out=tmp_path)
    assert extended.estimates.equals(jl.simulate(SCENARIO, ["augmented"], reps=8).estimates)
    with pytest.raises(jl.JaxlinkError, match="not augmented:efficient"):
        jl.simulate(SCENARIO, {"augmented": "augmented:efficient"}, reps=12, out=tmp_path)


if __name__ == "__main__":
    lines = [f"{json.dumps(case)}: {json.dumps(outcome(case, 'augmented'))}" for case in CASES]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    jl.simulate(SCENARIO, ["augmented"], reps=4, out=STUDY)
