"""Every option of a linkage, in every function that takes one."""

import json
import os
from types import SimpleNamespace
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import cohort, linked

import jaxlink as jl
from jaxlink.inputs import LINKAGE_INPUTS

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")

ROW, RANDOM = np.arange(1500), np.random.default_rng(7)
LINKS = linked(3, len(ROW), rate=0.3).assign(
    time=RANDOM.exponential(size=len(ROW)),
    zone=ROW % 3,
    site=ROW // 5,
    count=1 + ROW % 2,
    chance=0.25 + 0.1 * (ROW % 2),
    second=lambda t: t["is_match"].mask(t["is_match"].notna() & (ROW % 11 == 0), 0.5),
    other=np.where(ROW % 4 == 0, ROW % 5 > 0, np.nan),
    sure=lambda t: (t["score"] > 3) & (t["truth"] == 1),
)
PAIRS = LINKS.assign(person=np.where((LINKS["truth"] == 0) & (ROW % 2 == 1), ROW - 1, ROW))
DEATHS = cohort(len(ROW), level=-0.5).rename(columns={"died": "y", "x1": "a", "x2": "b"})
REVIEW, ALIVE = {"review": "is_match"}, {"linked": "linked", "if_unlinked": {"y": 0, "time": "end"}}
# With these, the review shows clearly that `a` moves a mean, so its origin must be stated.
TOLD = REVIEW | {"brings": ["y", "time"]}
SURVEY = LINKS.assign(linked=RANDOM.random(len(ROW)) < 0.6 + 0.3 * LINKS["b"])
SURVEY.loc[~SURVEY["linked"], ["y", "time", "is_match"]] = np.nan

# For each option: a table, the options that it goes with, and its value.
CASES = {
    "review": (LINKS, {}, "is_match"),
    "review_prob": (LINKS, REVIEW, "chance"),
    "review_strata": (LINKS, REVIEW, "zone"),
    "unsure": (LINKS, {"review": "second", "unsure": 0.5}, 0.9),
    "reviewer_accuracy": (LINKS, REVIEW, (0.98, 0.9)),
    "score": (LINKS, TOLD, "score"),
    "safe": (LINKS, TOLD | {"score": "score"}, "sure"),
    "safe_false_rate": (LINKS, TOLD | {"score": "score", "safe": "sure"}, 0.05),
    "prior_model": (LINKS, TOLD, "~ score"),
    "mismatch_rate": (LINKS, {}, 0.15),
    "block": (LINKS, {"mismatch_rate": 0.15}, "b"),
    "audit_size": (LINKS, {"mismatch_rate": 0.15}, 50),
    "register": (LINKS, {"mismatch_rate": 0.15}, LINKS.query("a > 0")),
    "brings": (LINKS, REVIEW, ["y", "time"]),
    "stands_for": (LINKS, TOLD, "true links"),
    "also": (LINKS, REVIEW, [{"review": "other"}]),
    "match_prob": (LINKS, {}, ("pi0", "pi1")),
    "linked": (SURVEY, REVIEW, "linked"),
    "if_unlinked": (
        DEATHS.assign(y=DEATHS["y"] * (ROW % 5 > 0)),
        REVIEW | {"linked": "linked"},
        ALIVE["if_unlinked"],
    ),
    "missed_rate": (DEATHS, REVIEW | ALIVE, 0.1),
    "link_model": (SURVEY, REVIEW | {"linked": "linked"}, "~ b + chance"),
    "record": (PAIRS, REVIEW, "person"),
    "links_per_record": (PAIRS, REVIEW | {"record": "person"}, "many"),
    "weights": (LINKS, TOLD, "count"),
    "sampling_weights": (LINKS, REVIEW, "count"),
    "cluster": (LINKS, REVIEW, "site"),
    "sampling_strata": (LINKS, REVIEW, "zone"),
    "calibrate": (LINKS, REVIEW, {"zone": {"0": 100, "1": 200, "2": 400}}),
    "where": (LINKS, REVIEW, "zone > 0"),
}


def difference(theta, row):
    return jnp.array([1, row["b"]]) * (row["y"] - theta[0] - theta[1] * row["b"])


FUNCTIONS = {
    "fit": lambda t, **o: jl.fit("y ~ a + b", t, **o),
    "compare": lambda t, **o: jl.compare("y ~ a + b", t, **o),
    "fit_batch": lambda t, **o: jl.fit_batch("y ~ a + b", [t], **o),
    "tabulate": lambda t, **o: jl.tabulate("b", "y", t, **o),
    "kaplan_meier": lambda t, **o: jl.kaplan_meier("Surv(time, y) ~ b", t, times=[0.5, 1], **o),
    "correct": lambda t, **o: jl.correct(difference, np.zeros(2), t, **o),
    "rates": lambda t, **o: jl.rates(t, by="b", **o),
    "smr": lambda t, **o: jl.smr(t, {"b": [0, 1], "rate": [0.1, 0.2]}, **o),
    "cumulative_incidence": lambda t, **o: jl.cumulative_incidence(
        "Surv(time, y) ~ b", t, times=[0.5, 1], **o
    ),
    "mean": lambda t, **o: jl.mean("y", t, by="b", **o),
    "total": lambda t, **o: jl.total("y", t, by="b", **o),
    "quantile": lambda t, **o: jl.quantile("time", t, np.arange(1, 10) / 10, **o),
    "audit": lambda t, **o: jl.audit(t, **o),
    "sensitivity": lambda t, **o: jl.sensitivity("y ~ a + b", t, **o),
    "plan": lambda t, **o: jl.plan("y ~ a + b", t, budgets=[100], **o),
}
OF_REVIEW = "review review_prob review_strata unsure reviewer_accuracy score safe prior_model"
OF_RATES = "mismatch_rate block audit_size"
OF_REGRESSIONS = "match_prob safe_false_rate register"
REFUSED = {
    "tabulate": OF_REGRESSIONS,
    "kaplan_meier": OF_REGRESSIONS,
    **dict.fromkeys(
        ["correct", "rates", "smr", "cumulative_incidence", "mean", "total", "quantile"],
        f"{OF_RATES} {OF_REGRESSIONS}",
    ),
    "audit": f"{OF_RATES} {OF_REGRESSIONS} prior_model if_unlinked missed_rate "
    "link_model links_per_record sampling_weights cluster sampling_strata calibrate also "
    "brings stands_for",
    "sensitivity": f"{OF_REVIEW} safe_false_rate audit_size match_prob also stands_for",
    "plan": f"block audit_size {OF_REGRESSIONS} weights also",
}
# These change a note, or nothing unless more is said.
NO_NUMBER = {"safe_false_rate", "linked", "brings"}


def numbers(result):
    if isinstance(result, jl.Comparison):
        return np.hstack([numbers(fit) for fit in result.fits.values()])
    if isinstance(result, jl.Plan):
        return result.curve["se"].to_numpy()
    more = [np.ravel(result.bands["links"])] if getattr(result, "bands", None) is not None else []
    return np.hstack([np.ravel(result.params), np.ravel(result.bse), *more])


def as_keywords(function, options):
    refused = REFUSED.get(function, "").split()
    found = {name: value for name, value in options.items() if name not in refused}
    if function == "sensitivity" and "mismatch_rate" in found:  # A linkage's joins the usual ones.
        found["mismatch_rate"] = sorted([0, 0.01, 0.02, 0.05, 0.1, found["mismatch_rate"]])
    return found


def with_events(given):
    """With y under the name that a cohort has for it."""
    if isinstance(given, dict):
        return {"event" if name == "y" else name: with_events(v) for name, v in given.items()}
    if isinstance(given, list | str):
        return (
            ("event" if given == "y" else given)
            if isinstance(given, str)
            else list(map(with_events, given))
        )
    return given.rename(columns={"y": "event"}) if hasattr(given, "columns") else given


def test_the_grid_has_every_option():
    assert CASES.keys() == LINKAGE_INPUTS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("option", CASES)
@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_option_works_in_each_function_or_is_refused_with_a_reason(
    function, option, monkeypatch
):
    # A change to compiled code between two calls would move the last digits.
    monkeypatch.setenv("JAXLINK_COMPILE", os.environ.get("JAXLINK_COMPILE", "never"))
    call, (table, others, value) = FUNCTIONS[function], CASES[option]
    if function in ("rates", "smr"):
        table, others, value = with_events(table), with_events(others), with_events(value)
    options = others | {option: value}
    if option in REFUSED.get(function, "").split():
        with pytest.raises(jl.JaxlinkError, match=rf"{function} cannot use {option}: (?!its opt)"):
            call(table, **as_keywords(function, REVIEW | others) | {option: value})
        if option == "weights":  # Setting it aside would change what is estimated.
            with pytest.raises(jl.JaxlinkError, match="cannot use weights"):
                call(jl.Linkage(table, **options))
            return
        options |= REVIEW if function in ("correct", "audit", "plan") else {}
        assert option in " ".join(call(jl.Linkage(table, **options)).notes)
        return
    found = numbers(call(jl.Linkage(table, **options)))
    assert np.isfinite(found).all()
    assert np.array_equal(found, numbers(call(table, **as_keywords(function, options))))
    # A quantile here has no own column that matters.
    is_idle = (function, option) in [("audit", "record"), ("quantile", "stands_for")]
    if option not in NO_NUMBER and not is_idle and others:
        without = numbers(call(jl.Linkage(table, **others)))
        assert without.shape != found.shape or not np.allclose(without, found, rtol=1e-7, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("function", [name for name in FUNCTIONS if name != "fit_batch"])
def test_every_result_has_the_shared_attributes(function, tmp_path):
    result = FUNCTIONS[function](
        jl.Linkage(LINKS.eval("event = y"), review="is_match", score="score", brings="y,event")
    )
    assert isinstance(result.notes, list) and isinstance(result.warnings, list)
    assert result.summary().to_markdown() and json.dumps(result.to_dict(), allow_nan=False)
    assert result.plot(tmp_path / "plot.png").axes and (tmp_path / "plot.png").stat().st_size
    axes = Figure().subplots()
    assert result.plot(ax=axes).axes == [axes] and axes.has_data()
    if function == "plan":  # A forecast is no estimate.
        return
    assert isinstance(result, jl.Estimates) and isinstance(result.naive, jl.Estimates)
    assert np.shape(result.naive.params) == np.shape(result.params)
    assert result.naive.conf_int().shape == result.conf_int().shape == (np.size(result.params), 2)
    assert list(result.to_dict()["params"].values()) == list(np.ravel(result.params))
    assert len(jl.side_by_side([result]).frame) and jl.forest_plot([result]).axes
    cov = result.cov_params()
    assert np.allclose(np.diag(cov), np.ravel(result.bse) ** 2)
    assert np.size(result.conf_int(0.1)) == 2 * np.size(result.params)
    last = {"correct": -1, "sensitivity": "b", "compare": "b"}.get(function, cov.index[-1])
    twice = result.derive(lambda values: {"twice": 2 * values[last]})
    assert twice.params.iloc[-1] == pytest.approx(2 * np.ravel(result.params)[-1])
    assert twice.bse.iloc[-1] == pytest.approx(2 * np.ravel(result.bse)[-1])


DRAWING = {
    "impute": lambda t, **o: jl.impute("y ~ a + b", t, m=2, **o).pooled,
    # The sampler takes long to compile, so this stops at the peak from which it starts.
    "posterior": lambda t, **o: peak_of_the_posterior("y ~ a + b", t, **o),
}
NOT_DRAWN = {
    "impute": f"{OF_RATES} {OF_REGRESSIONS} also weights links_per_record stands_for",
    "posterior": f"block {OF_REGRESSIONS} also if_unlinked missed_rate link_model sampling_weights "
    "cluster sampling_strata calibrate stands_for",
}


def peak_of_the_posterior(formula, table, **options):
    def stop(log_density, data, peak, *_):
        raise StopIteration(SimpleNamespace(params=peak.position[:3], bse=peak.root[:3, :3]))

    with patch("jaxlink.engine.nuts.sampled", stop):
        try:
            jl.posterior(formula, table, **options)
        except StopIteration as stopped:
            return stopped.value


@pytest.mark.slow
@pytest.mark.parametrize("option", CASES)
@pytest.mark.parametrize("function", DRAWING)
def test_each_option_works_in_the_functions_that_draw_or_is_refused(function, option):
    call, (table, others, value) = DRAWING[function], CASES[option]
    if option == "missed_rate":  # It is drawn only where the event has no time.
        others = others | {"if_unlinked": {"y": 0}}
    if option in NOT_DRAWN[function].split():
        with pytest.raises(jl.JaxlinkError, match=rf"{function} cannot use \w+\S*: (?!its opt)"):
            call(table, **REVIEW | others | {option: value})
        return
    found = numbers(call(jl.Linkage(table, **others | {option: value})))
    assert np.isfinite(found).all()
    if others and option not in NO_NUMBER:
        assert not np.array_equal(found, numbers(call(jl.Linkage(table, **others))))
