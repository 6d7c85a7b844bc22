"""Warnings on what a coefficient rests on, and on what the review contradicts."""

from functools import partial

import numpy as np
import pytest
from support import assert_same_fit, linked

import jaxlink as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
TABLE = linked()
ROW = np.arange(2000)


def warned(table, formula="y ~ a + b", **options):
    return " ".join(jl.fit(formula, table, **{"review": "is_match", **options}).warnings)


@pytest.mark.parametrize("rows", [2000, 100_000])
def test_a_coefficient_on_one_row_or_one_outlier(rows):
    table, options = linked(n=rows), {"method": "naive", "family": "gaussian"}
    solo = np.arange(rows) == 7
    assert "rows carry the coefficient of 'b'," in warned(table.assign(b=1 * solo), **options)
    assert "of 'a'," in warned(table.assign(a=table["a"].mask(solo, 1e5)), **options)
    assert not warned(table.assign(a=2019 + table["a"]), **options)


def test_a_row_that_stands_for_many_is_not_one_row():
    table = TABLE.assign(b=1 * (ROW == 7), count=np.where(ROW == 7, 50, 1))
    assert not warned(table, method="naive", family="gaussian", weights="count")


def test_a_coefficient_on_one_cluster():
    table = TABLE.assign(site=ROW % 40)
    options = {"method": "naive", "cluster": "site"}
    assert "clusters carry the coefficient of 'b'," in warned(
        table.assign(b=ROW % 40 == 3), **options
    )
    assert not warned(table.assign(b=ROW % 40 < 20), **options)


@pytest.mark.parametrize("rows", [2000, 100_000])
def test_a_level_that_the_review_missed(rows):
    table, rare = linked(n=rows, rate=400 / rows), np.arange(rows) < rows // 20
    table = table.assign(b=1 * rare, is_match=table["is_match"].mask(rare))
    assert "decide the coefficient of 'b' were reviewed" in warned(table)
    seen = table["truth"].where(np.arange(rows) < 60, table["is_match"])
    assert "decide the" not in warned(table.assign(is_match=seen))


@pytest.mark.parametrize("name", ["score", "match_weight", "Match Probability"])
def test_a_review_of_doubtful_links_alone(name):
    table = TABLE.assign(is_match=TABLE["is_match"].where(TABLE["score"] < 3))
    assert f"No link with '{name}' above" in warned(table.rename(columns={"score": name}))


def test_a_review_that_favours_doubtful_links_needs_its_probabilities():
    low = TABLE["score"] < 1.5
    table = TABLE.assign(low=low, is_match=TABLE["truth"].where(ROW % np.where(low, 3, 10) == 0))
    assert "differ from the rest in 'score'" in warned(table)
    assert not warned(table, review_strata="low")


def test_stated_errors_that_the_review_contradicts():
    found = f"finds {1 - TABLE['is_match'].mean():.1%} of links false, where 1.0% was stated"
    assert found in warned(TABLE, method="chambers", mismatch_rate=0.01)
    assert not warned(TABLE, method="chambers", mismatch_rate=0.22)
    assert not warned(TABLE, method="chambers", mismatch_rate=0.1, audit_size=20)
    blocks = TABLE.assign(rate=np.where(TABLE["b"], 0.04, 0.4))
    assert "mismatch_rate in block" in warned(
        blocks, method="chambers", mismatch_rate="rate", block="b"
    )
    assert not warned(TABLE, match_prob="pi0,pi1", method="chipperfield")
    assert "contradicts match_prob" in warned(
        TABLE.assign(pi0=0.99, pi1=0.99), match_prob="pi0,pi1", method="chipperfield"
    )


@pytest.mark.parametrize("terms", ["b / a", "b:a", "0 + b + a"])
def test_yes_and_no_where_a_category_would_get_more_coefficients(terms):
    words = TABLE.assign(b=TABLE["b"].map({0: "no", 1: "yes"}))
    assert "Write C(b)" in warned(words, f"y ~ {terms}", method="naive")
    assert not warned(words, "y ~ b * a", method="naive")


def test_dropped_rows_are_counted_by_column():
    table = TABLE.assign(
        a=TABLE["a"].mask(ROW < 5), b=np.where(ROW % 100, TABLE["b"].astype(str), "NA")
    )
    fit = jl.fit("y ~ a + b", table, method="naive")
    assert (fit.dropped, fit.dropped_by) == (24, {"a": 5, "b": 20})
    assert "5 for 'a', 20 for 'b' ('NA')" in str(fit)


@pytest.mark.parametrize(
    "term",
    [
        "center(a) + I(scale(a)**2)",
        "standardize(a) + scale(score, center=False)",
        "poly(a, 2)",
        "bs(a, df=5)",
        "bs(a, df=5, lower_bound=-1, extrapolation='clip')",
        "cr(a, df=2, constraints='center')",
        "cc(a, df=2, constraints='center')",
    ],
)
def test_transforms_under_frequency_weights_equal_the_expanded_rows(term):
    table = TABLE.iloc[:300].assign(count=np.where(TABLE["a"][:300] > 0.5, 5, ROW[:300] % 2))
    formula, options = f"scale(pi0) ~ {term}", {"method": "naive", "family": "gaussian"}
    expanded = jl.fit(formula, table.loc[table.index.repeat(table["count"])], **options)
    assert_same_fit(jl.fit(formula, table, weights="count", **options), expanded)


def with_rare_levels(n=20_000):
    """Ten levels that have about three reviews each, and a score that parts true from false."""
    table, random = linked(n=n, rate=400 / n), np.random.default_rng(1)
    level = np.where(random.random(n) < 0.08, random.integers(1, 11, n), 0)
    return table.assign(level=level, score=random.normal(4 * table["truth"]))


@pytest.mark.slow
def test_one_warning_names_every_level_that_the_review_missed_unless_a_score_stands_in():
    table, formula = with_rare_levels(), "y ~ a + C(level)"
    (warning,) = [
        w for w in warned(table, formula).split("Fewer than ") if "links that decide" in w
    ]
    assert all(f"'C(level)[T.{level}]'" in warning for level in range(1, 11))
    assert not warned(table, formula, score="score")


@pytest.mark.parametrize(
    "analyse",
    [
        partial(jl.fit, "y ~ a + b"),
        partial(jl.mean, "y", by="b"),
        partial(jl.tabulate, "b", "y"),
        lambda table, **options: jl.fit_batch("y ~ a + b", [table], **options),
        jl.audit,
    ],
)
def test_limits_hold_whether_the_unsure_answers_are_all_false_or_all_true(analyse):
    is_unsure = (TABLE["is_match"] == 0) & (np.random.default_rng(0).random(2000) < 0.5)
    table = TABLE.assign(is_match=TABLE["is_match"].mask(is_unsure, 0.5))[
        ["y", "a", "b", "is_match"]
    ]

    def limits(unsure):
        found = analyse(table, review="is_match", unsure=unsure).conf_int()
        return np.vstack(found).T if isinstance(found, tuple) else found.to_numpy()

    half, (lower, upper) = limits(0.5), np.stack([limits(0), limits(1)]).T
    assert np.allclose(half, np.c_[lower.min(axis=1), upper.max(axis=1)], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("basis", [{"review": "is_match"}, {"mismatch_rate": 0.2}])
def test_a_plan_for_a_table_of_deaths_alone(basis):
    table = TABLE.assign(years=np.random.default_rng(0).exponential(np.exp(-TABLE["a"])), died=1)
    assert "Every row is an event" in jl.plan("Surv(years, died) ~ a", table, **basis).warnings[-1]
    assert not jl.plan("Surv(years, y) ~ a", table, **basis).warnings
