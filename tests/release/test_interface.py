"""Every later release must offer at least the interface of 0.1.0, which interface.json records.

Additions pass. A removal, a new requirement, or a changed default or position fails.

Running this file as a script writes interface.json again. Do that only with the package at the
released commit, ca6f1df.
"""

import inspect
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl
from jaxlink.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")

RECORD = Path(__file__).with_name("interface.json")
RELEASED = {} if __name__ == "__main__" else json.loads(RECORD.read_text("utf-8"))
FORMULA = "admitted ~ smoker + age"
COMMANDS = ("fit", "compare", "plan", "join", "simulate", "demo")
# The keywords that the release takes through ** and so leaves out of its signatures.
PLAN_OPTIONS = ["review", "review_prob", "review_strata", "prior_model", "mismatch_rate", "offset"]
PLAN_OPTIONS += ["sampling_weights"]
FIT_OPTIONS = [*PLAN_OPTIONS, "match_prob", "match_model", "safe", "block", "audit_size"]
FIT_OPTIONS += ["weighting", "weights", "cluster"]
READING = dict.fromkeys(["encoding", "decimal", "delimiter", "sheet", "skip"]) | {"missing": ()}
HIDDEN = {
    "fit": dict.fromkeys(FIT_OPTIONS),
    "compare": dict.fromkeys(FIT_OPTIONS),
    "plan": dict.fromkeys(PLAN_OPTIONS),
    "join": READING,
}


def released(kind):
    return [key.split(" ", 1)[1] for key in RELEASED if key.startswith(f"{kind} ")]


def command(*arguments):
    """What a successful command prints."""
    with mock.patch.dict(os.environ, JAXLINK_CACHE=""), redirect_stdout(io.StringIO()) as printed:
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    assert code == 0
    return printed.getvalue()


def linker_output():
    pairs = pd.DataFrame({"person": [1, 2], "visit": [8, 7], "match_weight": [3.0, 5.0]})
    people = pd.DataFrame({"person": [1, 2], "age": [30, 40]})
    return pairs, people, pd.DataFrame({"visit": [7, 8], "age": [41, 31]})


def mean(theta, row):
    return row - theta


@cache
def objects():
    """One of each thing that a program can get hold of, reached as a program would reach it."""
    table, scenario, found = jl.example_links(), jl.Scenario.design("E"), {}
    ages = table["age"].to_numpy(float)

    def h(eta, link):
        return link.residual(eta)

    @dataclass(frozen=True)
    class Own(jl.Estimator):
        def estimate(self, links):
            estimate = jl.solve_links(h, links)
            found.update(links=links, family=links.family, weighting=links.weighting)
            found.update(Estimate=estimate, Fitted=jl.Fitted(estimate))
            return found["Fitted"]

    fit = jl.fit(FORMULA, table, method=Own(), review="is_match")
    solution = jl.solve(mean, 0.0, ages)
    return found | {
        "Fit": fit,
        "Table": fit.summary(),
        "Comparison": jl.compare(FORMULA, table, methods=["naive"]),
        "Plan": jl.plan(FORMULA, table, mismatch_rate=0.2, budget=100),
        "Fits": jl.fit_batch(np.ones((1, 4, 1)), np.array([[0, 1, 1, 0]]), "naive"),
        "Solution": solution,
        "ChiSquareTest": solution.wald(),
        "Bootstrap": jl.bootstrap(mean, 0.0, ages, reps=4),
        "Expectations": jl.expectations(lambda b, link: link.x * h(link.x @ b, link), scenario),
        "MethodExpectations": jl.expectations("naive", scenario),
        "Study": jl.simulate(scenario, ["naive"], reps=3),
        "StudyPlan": jl.read_study(RECORD.with_name("seven_methods") / "study.toml"),
        "Scenario": scenario,
        "Normal": jl.Normal(),
        "Discrete": jl.Discrete([0, 1]),
        "Resampled": jl.Resampled([0, 1]),
        "Curve": jl.Curve(),
        "Permuted": jl.Permuted([0.1]),
        "Estimator": Own(),
        "Augmented": jl.Augmented(),
        "Chambers": jl.Chambers(),
        "Chipperfield": jl.Chipperfield(),
        "Mixture": jl.Mixture(),
        "Optimal": jl.Optimal(),
        "estimator": jl.estimator(h),
        "optimal_weights": jl.optimal_weights(h),
    }


def owner(name):
    return jl if name == "jl" else objects()[name]


def members(thing):
    """Public names, with () after a method's, and the positions in a named tuple."""
    inherited = dir(tuple) if isinstance(thing, tuple) else []
    return [
        name + "()" * callable(getattr(type(thing), name, None))
        for name in dir(thing)
        if not name.startswith("_") and name not in inherited
    ] + [f"{place}:{name}" for place, name in enumerate(getattr(thing, "_fields", ()))]


def parameters(function):
    """For each name, its position or None, and its default as text or None if it is required."""
    found = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            default = None if each.default is each.empty else repr(each.default)
            default = default and re.sub(r" at 0x\w+", "", default)
            found[each.name] = [None if each.kind is each.KEYWORD_ONLY else place, default]
    return found


def usage(name):
    """From --help: positionals by place, flags by how many values they take, and each choice."""
    text = " ".join(command(name, "--help").split("\n\n")[0].split())
    text = re.sub(r"'~ terms'", "TERMS", text.split(f" {name} ", 1)[1])
    flag = r"(--?[a-z][\w-]*)( [^\s\[\]|-][^\s\]]*)?( \[\S+ \.\.\.\])?"
    found = []
    for spelling, value, more in re.findall(flag, text):
        found.append(spelling + " VALUE" * bool(value) + "..." * bool(more))
        if value.startswith(" {"):
            found += [f"{spelling}={choice}" for choice in value.strip(" {}").split(",")]
    for place, word in enumerate(re.findall(r"\[?\w\S*", re.sub(flag, "", text))):
        found.append(f"positional {place}")
        found += [f"positional {place} is optional"] * word.startswith("[")
    return found


@cache
def outputs():
    """What the commands print as JSON, and the tables that they write."""
    with tempfile.TemporaryDirectory() as folder:
        links, out, *files = (Path(folder, f"{name}.csv") for name in ("links", "out", *"pab"))
        command("demo", "--save", links)
        found = {"demo --save": pd.read_csv(links)}
        for name, *flags in [
            ("fit", "--review", "is_match", "--margins", "--out", out),
            ("plan", "--mismatch-rate", 0.2, "--budget", 100, "--out", out),
            ("compare", "--methods", "naive"),
        ]:
            found[f"{name} --json"] = json.loads(command(name, links, FORMULA, "--json", *flags))
            if out in flags:
                found[f"{name} --out"] = pd.read_csv(out)
        for table, file in zip(linker_output(), files, strict=True):
            table.to_csv(file, index=False)
        command("join", *files, "--out", out)
        return found | {"join --out": pd.read_csv(out)}


@cache
def listings():
    """Sets that may grow: the keys of dicts, the columns of frames, and what methods declare."""
    made, printed = objects(), outputs()
    fit, plan, study = made["Fit"], made["Plan"], made["Study"]
    slopes = study.estimates.query("term == 'x1'")
    found = printed | {
        "fit --json margins": printed["fit --json"]["margins"]["age"],
        "compare --json fits": printed["compare --json"]["fits"]["naive"],
        "plan --json curve": printed["plan --json"]["curve"][0],
        "Fit.to_dict": fit.to_dict(),
        "Fit.conf_int": fit.conf_int(),
        "Fit.predict": fit.predict(interval=True),
        "Fit.margins": fit.margins(),
        "Fit.summary": fit.summary().frame,
        "Comparison.table": made["Comparison"].table(),
        "Plan.to_dict": plan.to_dict(),
        "Plan.curve": plan.curve,
        "Plan.links": plan.links,
        "Study.summary": study.summary(exact=True),
        "Study.estimates": study.estimates,
        "Study.failures": study.failures(),
        "Study.replicate": study.replicate(0),
        "performance": jl.performance(slopes, true=1.0),
        "example_links": jl.example_links(),
        "join": jl.join(*linker_output()),
        "join attrs": jl.join(*linker_output()).attrs,
        "read_table attrs": jl.read_table({"a": [1]}).attrs,
        "Status": [f"{name}={int(value)}" for name, value in jl.Status.__members__.items()],
    }
    own = {name: made[name] for name in ("Estimator", "estimator", "optimal_weights")}
    for name, method in (made["StudyPlan"].methods | own).items():
        found[f"method {name}"] = [
            *(f"name={method.name}", f"label={method.label}"),
            f"needs_review={method.needs_review}",
            f"fallback={method.fallback and method.fallback.label}",
            *(f"accepts {option}" for option in sorted(method.accepts)),
            *(f"family {family}" for family in method.families),
        ]
    return {name: list(items) for name, items in found.items()}


@pytest.mark.parametrize("name", released("members"))
def test_no_name_is_gone(name):
    assert set(RELEASED[f"members {name}"]) <= set(members(owner(name)))


@pytest.mark.parametrize("name", released("parameters"))
def test_every_released_call_still_binds(name):
    holder, attribute = name.split(".")
    function = getattr(owner(holder), attribute)
    before, now = RELEASED[f"parameters {name}"], parameters(function)
    hidden = HIDDEN.get(attribute, {}) if holder == "jl" else {}
    now = {keyword: [None, repr(default)] for keyword, default in hidden.items()} | now
    for keyword, (place, default) in before.items():
        assert keyword in now
        assert place in (None, now[keyword][0]), keyword
        # A default that a factory makes shows in no signature: the estimates depend on it instead.
        assert default in (None, "<factory>", now[keyword][1]), keyword
    signature = inspect.signature(function)
    signature.bind(**dict.fromkeys(before))
    signature.bind(**{keyword: None for keyword, (_, default) in before.items() if default is None})


@pytest.mark.parametrize("name", HIDDEN)
def test_hidden_keywords_are_taken_and_keep_their_defaults(name):
    table = jl.example_links()
    call = {
        "fit": partial(jl.fit, FORMULA, table),
        "compare": partial(jl.compare, FORMULA, table, methods=["naive"]),
        "plan": partial(jl.plan, FORMULA, table),
        "join": partial(jl.join, *linker_output()),
    }[name]
    needed = {"mismatch_rate": 0.2} if name == "plan" else {}
    assert str(call(**HIDDEN[name] | needed)) == str(call(**needed))
    # Otherwise a function that swallowed any keyword would pass.
    with pytest.raises((jl.JaxlinkError, TypeError)):
        call(no_such_keyword=None, **needed)


def test_join_passes_its_reading_options_on(tmp_path):
    texts = ["p!v\n1!7", "p!é\n1!1,250", "v!z\n7!-99"]
    files = [tmp_path / f"{name}.csv" for name in "pab"]
    for file, text in zip(files, texts, strict=True):
        file.write_text(f"x!y\n{text}\n", "cp850")
    reading = {"encoding": "cp850", "decimal": "comma", "delimiter": "!", "skip": 1}
    joined = jl.join(*files, missing=["-99"], **reading)
    assert joined["é"].tolist() == [1.25] and joined["z"].isna().all()


def test_a_scenario_takes_every_setting_by_keyword_in_design_replace_and_grid():
    base = jl.Scenario()
    settings = {name: getattr(base, name) for name in RELEASED["parameters jl.Scenario"]}
    settings["n"] = 123
    assert jl.Scenario.design("A", **settings).n == base.replace(**settings).n == 123
    assert [each.n for each in jl.grid(base, n=[50, 60], review_rate=[0.2])] == [50, 60]


@pytest.mark.parametrize("name", released("command"))
def test_no_flag_positional_or_choice_is_gone(name):
    assert set(RELEASED[f"command {name}"]) <= set(usage(name))


@pytest.mark.parametrize("name", released("listing"))
def test_no_key_column_or_declaration_is_gone(name):
    assert set(RELEASED[f"listing {name}"]) <= set(listings()[name])


def test_the_commands_have_the_defaults_of_the_functions():
    printed, plan = outputs(), objects()["Plan"]
    fit = jl.fit(FORMULA, jl.example_links(), review="is_match")
    assert printed["fit --json"]["params"] == pytest.approx(fit.params.to_dict())
    assert printed["plan --out"]["to_review"].tolist() == plan.links["to_review"].tolist()


def test_the_package_runs_as_a_module():
    shown = subprocess.check_output([sys.executable, "-m", "jaxlink", "--version"], text=True)
    assert jl.__version__ in shown


def test_the_base_classes_are_kept():
    assert issubclass(jl.JaxlinkError, ValueError) and issubclass(jl.JaxlinkWarning, UserWarning)
    assert issubclass(jl.Status, int) and isinstance(jl.Status.SINGULAR.meaning, str)
    for method in (jl.Augmented, jl.Chambers, jl.Chipperfield, jl.Mixture, jl.Optimal):
        assert issubclass(method, jl.Estimator)


def record():
    for name in ("jl", *objects()):
        names = members(owner(name))
        yield f"members {name}", names
        callables = names if name == "jl" else [each[:-2] for each in names if each.endswith("()")]
        for attribute in callables:
            # An enumeration's signature is Python's own, and an exception has none.
            if attribute != "Status":
                with suppress(ValueError):
                    found = parameters(getattr(owner(name), attribute))
                    hidden = HIDDEN.get(attribute, {}) if name == "jl" else {}
                    found |= {keyword: [None, repr(value)] for keyword, value in hidden.items()}
                    yield f"parameters {name}.{attribute}", found
    yield from ((f"command {name}", usage(name)) for name in COMMANDS)
    yield from ((f"listing {name}", items) for name, items in listings().items())


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.JaxlinkWarning)
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
