"""Every later release must offer the interface of 0.2.0, and give the numbers that it got right.

Running this file as a script writes second_release.json again. Do that only with the package at
the released commit, f3d6972.
"""

import inspect
import json
import warnings
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pytest
import test_interface as first
from support import cohort, reweighted
from test_estimates import TABLE

import jaxlink as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")

RECORD = Path(__file__).with_name("second_release.json")
IS_RECORDING = __name__ == "__main__"
RELEASED = {} if IS_RECORDING else json.loads(RECORD.read_text("utf-8"))
# The default's weights have been corrected since.
DEFAULT = "augmented" if IS_RECORDING else "augmented:efficient"
COMMANDS = (*first.COMMANDS, "sensitivity", "kaplan-meier", "tabulate", "audit")
SURVIVAL, TIMES = "Surv(cost, y) ~ d", [0.5, 1, 2]
DEATHS = {"linked": "linked", "if_unlinked": {"died": 0, "time": "end"}}


def released(kind):
    return [key.split(" ", 1)[1] for key in RELEASED if key.startswith(f"{kind} ")]


@cache
def objects():
    kinds = ("Score", "FollowUp", "Register", "Selection", "Candidates")
    return first.objects() | {
        "jl": jl,
        "Audit": jl.audit(TABLE, review="uniform", score="score", by="zone"),
        "KaplanMeier": jl.kaplan_meier(SURVIVAL, TABLE, review="uniform", times=TIMES),
        "Sensitivity": jl.sensitivity("y ~ x", TABLE),
        "Tabulation": jl.tabulate("d", "y", TABLE, review="uniform"),
        "Bands": jl.Bands([10, 10], [1.0]),
        **{name: getattr(jl, name)() for name in kinds},
    }


@cache
def listings():
    made = objects()
    audit, curves, varied = made["Audit"], made["KaplanMeier"], made["Sensitivity"]
    results = ("Fit", "Plan", "Audit", "KaplanMeier", "Sensitivity", "Tabulation")
    found = {f"{name}.to_dict": made[name].to_dict() for name in results} | {
        **{f"Audit.{name}": getattr(audit, name) for name in ("bands", "groups", "thresholds")},
        **{"KaplanMeier.table": curves.table, "KaplanMeier.naive": curves.naive},
        **{"Sensitivity.table": varied.table, "Sensitivity.tipping": varied.tipping},
        "Tabulation.table": made["Tabulation"].table(),
        "Fit.wald_tests": made["Fit"].wald_tests(),
    }
    return first.listings() | {name: list(items) for name, items in found.items()}


def fitted(formula, table, **options):
    fit = jl.fit(formula, table, **{"review": "is_match", "method": DEFAULT} | options)
    return fit.params, fit.bse, fit.naive.params, fit.nobs


def tabulated(**options):
    found = jl.tabulate("zone", "y", TABLE, **options)
    return found.proportions, found.bse, found.naive, found.test


def curves(**options):
    found = jl.kaplan_meier(SURVIVAL, TABLE, times=TIMES, **options)
    return found.table["survival"], found.table["se"]


def audited():
    found = jl.audit(TABLE, review="unequal", review_prob="p", score="score", by="zone")
    # The limits have since been rounded outwards to whole links.
    lower, upper = found.nobs * np.array(found.precision_interval)
    return found.precision, np.floor(lower + 1e-6), np.ceil(upper - 1e-6), found.groups["precision"]


def varied(formula, table, **options):
    found = jl.sensitivity(formula, table, mismatch_rate=[0.05, 0.2], **options).table
    return found["coef"], found["se"]


def predicted():
    fit = jl.fit("Surv(cost, y) ~ x + d", TABLE, review="uniform", method=DEFAULT)
    return fit.params, fit.bse, fit.predict_survival(TABLE[:2], TIMES)[["survival", "se"]]


def corrected():
    def psi(beta, row):
        return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ beta))

    data = {"x": np.column_stack([np.ones(len(TABLE)), TABLE["x"]]), "y": TABLE["y"].to_numpy()}
    return (jl.correct(psi, np.zeros(2), data, review=TABLE["uniform"].to_numpy()).params,)


NUMBERS = {
    "deaths": lambda: fitted("Surv(time, died) ~ x1 + x2", cohort(), **DEATHS, missed_rate=0.05),
    "reweighted": lambda: fitted(
        "y ~ x", reweighted(), family="gaussian", linked="linked", link_model="~ z"
    ),
    "risk ratios": partial(fitted, "y ~ d", TABLE, review="uniform", link="log"),
    "predicted curves": predicted,
    "table from a review": partial(tabulated, review="uniform", cluster="site"),
    "table from rates": partial(tabulated, mismatch_rate="rate", block="zone"),
    "naive curves": curves,
    "corrected curves": partial(curves, review="uniform", method=DEFAULT),
    "audit": audited,
    "sensitivity": partial(varied, "y ~ x + d", TABLE),
    "sensitivity of deaths": lambda: varied("Surv(time, died) ~ x1", cohort(), **DEATHS),
    "correct": corrected,
}


def numbers(case):
    return np.concatenate([np.ravel(part) for part in NUMBERS[case]()]).tolist()


@pytest.mark.parametrize("case", released("numbers"))
def test_no_estimate_has_moved(case):
    assert numbers(case) == pytest.approx(RELEASED[f"numbers {case}"], rel=1e-7, abs=1e-10)


def test_no_name_is_gone():
    for name in released("members"):
        assert set(RELEASED[f"members {name}"]) <= set(first.members(objects()[name])), name


def test_every_released_call_still_binds():
    for name in released("parameters"):
        holder, attribute = name.split(".")
        function, before = getattr(objects()[holder], attribute), RELEASED[f"parameters {name}"]
        now = first.parameters(function)
        for keyword, (place, default) in before.items():
            assert keyword in now and place in (None, now[keyword][0]), (name, keyword)
            assert default in (None, "<factory>", now[keyword][1]), (name, keyword)
        required = {keyword: None for keyword, (_, default) in before.items() if default is None}
        inspect.signature(function).bind(**required)


@pytest.mark.parametrize("name", released("command"))
def test_no_flag_positional_or_choice_is_gone(name):
    assert set(RELEASED[f"command {name}"]) <= set(first.usage(name))


def test_no_key_column_or_declaration_is_gone():
    for name in released("listing"):
        assert set(RELEASED[f"listing {name}"]) <= set(listings()[name]), name


def record():
    for name, thing in objects().items():
        yield f"members {name}", (names := first.members(thing))
        callables = names if name == "jl" else [each[:-2] for each in names if each.endswith("()")]
        for attribute in set(callables) - {"Status"}:
            with suppress(ValueError, TypeError):  # An exception has no signature.
                yield f"parameters {name}.{attribute}", first.parameters(getattr(thing, attribute))
    yield from ((f"command {name}", first.usage(name)) for name in COMMANDS)
    yield from ((f"listing {name}", items) for name, items in listings().items())
    yield from ((f"numbers {case}", numbers(case)) for case in NUMBERS)


if IS_RECORDING:
    warnings.simplefilter("ignore", jl.JaxlinkWarning)
    lines = sorted(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
