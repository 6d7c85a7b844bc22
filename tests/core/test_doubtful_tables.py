"""Blanks, codes and formulas that would bias a fit. Most are found before anything is fitted."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import cohort, linked, reweighted

import jaxlink as jl
from jaxlink.core.prepare import prepare
from jaxlink.core.request import read_request
from jaxlink.inputs import FIT
from jaxlink.linkage.described import described

COHORT = cohort()
RANDOM = np.random.default_rng(0).random((2, len(COHORT)))
PEOPLE = COHORT.fillna({"died": 0, "time": COHORT["end"]})[["died", "time", "end", "x1", "x2"]]
PEOPLE["cause"] = PEOPLE["died"] * np.ceil(3 * RANDOM[0])
DIED = PEOPLE["died"] == 1


def prepared(formula, table, family="binomial", method="naive", **options):
    return prepare(read_request(formula, described(table, options, FIT), family), method)


@pytest.mark.parametrize(
    ("formula", "name", "family"),
    [
        ("Surv(time, cause == 1) ~ x1", "cause", "binomial"),
        ("Surv(time, died) ~ x1", "time", "binomial"),
        ("Surv(time / 12, died == 1) ~ x1", "time", "binomial"),
        ("Surv(time, died) ~ x1", "died", "binomial"),
        ("Surv(time, died) ~ x1 + strata(x2)", "x2", "binomial"),
        ("I(cause == 1) ~ x1", "cause", "binomial"),
        ("cause ~ x1", "cause", "poisson"),
        ("died ~ x1 + offset(log(time))", "time", "poisson"),
    ],
)
def test_a_column_that_is_blank_for_survivors_is_named(formula, name, family):
    table = PEOPLE.assign(**{name: PEOPLE[name].where(DIED)})
    (warning,) = prepared(formula, table, family).warnings
    assert warning.startswith(f"'{name}' is missing in")
    at_random = PEOPLE.assign(**{name: PEOPLE[name].mask(RANDOM[1] < 0.2)})
    assert not prepared(formula, at_random, family).warnings


@pytest.mark.parametrize(
    ("formula", "name", "kept"),
    [
        ("died ~ x1", "died", DIED),
        ("died ~ x1", "x1", DIED),
        ("Surv(time, died) ~ x1", "x1", ~DIED),
    ],
)
def test_blanks_that_leave_one_outcome_are_refused_by_name(formula, name, kept):
    with pytest.raises(jl.JaxlinkError, match=f"same outcome. '{name}' is missing"):
        prepared(formula, PEOPLE.assign(**{name: PEOPLE[name].where(kept)}))


def test_survivors_among_reweighted_links_are_missed_too():
    table = PEOPLE.assign(linked=RANDOM[1] < 0.8, cause=lambda t: t["cause"].where(DIED & t.linked))
    found = prepared("Surv(time, cause == 1) ~ x1", table, linked="linked", link_model="~ x2")
    assert found.warnings[0].startswith("'cause' is missing in")


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("Surv(time, died) ~ x2 + x2:time", "time"),
        ("Surv(time, died) ~ x1 + offset(log(time))", "time"),
        ("Surv(time, died) ~ x1 + strata(died)", "died"),
        ("Surv(time, cause == 1) ~ C(cause)", "cause"),
        ("Surv((left - born) / 2, died) ~ left", "left"),
        ("I(left > 45) ~ log(left)", "left"),
        ("Surv((left - born) / 2, died) ~ born", None),
        ("Surv(born, born + time, died) ~ born", None),
        ("I(born - left < -2) ~ born", None),
    ],
)
def test_a_column_of_the_response_on_the_right(formula, named):
    table = PEOPLE.assign(born=40 + PEOPLE["x1"], left=lambda t: t["born"] + t["time"])
    found = [each.split(",")[0] for each in prepared(formula, table).warnings]
    assert found == [f"The right of the formula uses '{named}'"] * bool(named)


@pytest.mark.parametrize(
    ("labels", "dead", "event", "alive"),
    [
        ({1: "Alive", 2: "Dead"}, 2, "status != 'Alive'", 1),
        ({1: "Alive", 2: "Dead"}, 2, "status == 2", "1"),
        ({1: "Alive", 2: "Dead"}, 2, "status > 1", "alive"),
        ({1: "Alive", 2: "Dead"}, 2, "status == 2", "one"),
        ({2: "Dead"}, 2, "status == 2", 0),
        ({0: "Alive", 1: "Dead"}, 1, "status == 1", "Alive"),
        ({1: "Yes", 2: "No"}, 1, "status", 2),
    ],
)
def test_if_unlinked_takes_a_code_or_a_label(tmp_path, labels, dead, event, alive):
    table = COHORT.assign(status=dead * COHORT["died"], one=1)
    pyreadstat.write_sav(table, tmp_path / "t.sav", variable_value_labels={"status": labels})
    options = {"linked": "linked", "if_unlinked": {"status": alive, "time": "end"}}
    found = prepared(f"Surv(time, {event}) ~ x1", tmp_path / "t.sav", **options)
    assert np.array_equal(found.sample.arrays["y"][1], COHORT["linked"]) and not found.warnings
    assert not found.sample.arrays["unlinked_response"][1].any()


def test_a_number_among_words_is_no_survivor():
    table = COHORT.assign(
        status=COHORT["true"].map({1: "Dead", 0: "Alive"}).where(COHORT.died == 1)
    )
    options = {"linked": "linked", "if_unlinked": {"status": 0}}
    (warning,) = prepared("I(status != 'Alive') ~ x1", table, **options).warnings
    assert "every unlinked record counts as an event" in warning
    assert not prepared("I(status == 'Dead') ~ x1", table, **options).warnings


def test_a_link_with_no_score_is_kept():
    table = linked().assign(score=lambda t: t["score"].mask(t.index < 3))
    options = {"method": "augmented", "review": "is_match", "score": "score"}
    found = prepared("y ~ a + b", table, **options)
    expected = table["score"].fillna(table["score"].median())
    assert np.array_equal(found.sample.arrays["score"], expected) and not found.warnings
    assert any("'score' is missing for 3 of the links" in note for note in found.notes)
    many = table.assign(score=table["score"].mask(table.index < 400))
    assert "(20%)" in prepared("y ~ a + b", many, **options).warnings[0]
    with pytest.raises(jl.JaxlinkError, match=r"missing for 1,900 of the links \(95%\)"):
        prepared("y ~ a + b", table.assign(score=expected.mask(table.index < 1900)), **options)


@pytest.mark.parametrize("first", ["safe", "dropped"])
def test_unlinked_records_take_nothing_invalid_from_the_first_link(first):
    table = COHORT.sort_values("linked", ascending=False, ignore_index=True)
    table = table.assign(safe=False, chance=np.where(table["linked"], 0.3, np.nan))
    changes = {"safe": True} if first == "safe" else {"x1": np.nan}
    for name, value in (changes | {"is_match": np.nan, "chance": 0}).items():
        table.loc[0, name] = value
    options = {"review": "is_match", "review_prob": "chance", "safe": "safe", "linked": "linked"}
    sample = prepared("died ~ x1", table, method=None, if_unlinked={"died": 0}, **options).sample
    assert set(sample.review_prob[~sample.safe]) == {0.3}


def test_the_first_link_moves_no_centre_and_drops_no_record():
    table = reweighted().sort_values("linked", ascending=False, ignore_index=True)
    table = table.assign(x=table["x"].where(table["linked"] == 1), shift=0.0)
    table.loc[0, "shift"] = np.nan
    options = {"linked": "linked", "link_model": "~ z", "offset": "shift"}
    sample = prepared("y ~ center(x)", table, "gaussian", **options).sample
    assert sample.dropped == 1 and sample.arrays["x"][1][sample.linked].mean() == pytest.approx(0)


def test_a_table_says_which_blanks_distort_it():
    table = pd.DataFrame({"x2": PEOPLE["x2"], "cause": PEOPLE["cause"].where(DIED)})
    with pytest.warns(jl.JaxlinkWarning, match=f"'cause' is missing in {1 - DIED.mean():.0%} of"):
        jl.tabulate("cause", table, mismatch_rate=0.1)
