"""Imputed tables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy.special import expit
from support import cohort, linked

import jaxlink as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
TABLE, FORMULA = linked(1, 3000).rename(lambda row: f"p{row}"), "y ~ a + b"
LINKS = jl.Linkage(TABLE, review="is_match", score="score")


def stacked(imputed, name):
    return np.array([table[name] for table in imputed.tables])


def measured(family, n=3000):
    random = np.random.default_rng(2)
    x, true = random.normal(size=n), random.random(n) < 0.75
    mean = np.exp(0.5 + 0.6 * x)
    y = {
        "gaussian": random.normal(0.5 + 0.6 * x, 0.5),
        "poisson": random.poisson(mean),
        "gamma": random.gamma(4, mean / 4),
    }[family]
    review = np.where(np.arange(n) < 400, true, np.nan)
    return pd.DataFrame({"x": x, "y": np.where(true, y, random.permutation(y)), "is_match": review})


@pytest.mark.parametrize("rows", [600, 3000])
def test_a_reviewed_link_keeps_its_answer_and_only_a_false_ones_response_changes(rows):
    table = TABLE[:rows]
    imputed = jl.impute(FORMULA, table, review="is_match", score="score", m=8)
    status, y, seen = stacked(imputed, "is_match"), stacked(imputed, "y"), table["is_match"].notna()
    assert (status[:, seen] == table["is_match"][seen].to_numpy()).all()
    assert (y == table["y"].to_numpy())[status == 1].all() and np.ptp(y, axis=0).any()
    assert status.mean() == pytest.approx(table["truth"].mean(), abs=0.06)
    for own in imputed.tables:
        pd.testing.assert_frame_equal(*(t.drop(columns=["y", "is_match"]) for t in (own, table)))


def test_the_pooled_fit_is_that_of_statsmodels_and_near_the_default():
    imputed = jl.impute(FORMULA, LINKS)
    fits = [smf.logit(FORMULA, own).fit(disp=False, cov_type="HC0") for own in imputed.tables]
    pooled, default = jl.pool(fits), jl.fit(FORMULA, LINKS)
    assert np.allclose([pooled.params, pooled.bse], [imputed.pooled.params, imputed.pooled.bse])
    assert np.all(abs(pooled.params - default.params) < default.bse) and not imputed.warnings
    assert "20 imputations" in imputed.methods_text() and imputed.plot().axes
    assert imputed.plot(ax=(axes := Figure().subplots())).axes == [axes] and axes.has_data()


def test_a_seed_settles_the_tables_and_the_linkage_is_left_alone():
    before = LINKS.table.copy()
    one, same, other = (jl.impute(FORMULA, LINKS, m=2, seed=s, check=False) for s in (3, 3, 4))
    assert one.tables[1].equals(same.tables[-1]) and not one.tables[1].equals(other.tables[1])
    changed = one.tables[1]
    changed.loc["p0", "a"] = 0.0
    assert one.tables[1].loc["p0", "a"] == 0 != one.tables[0].loc["p0", "a"]
    assert LINKS.table.equals(before) and len(one.tables[:1]) == 1 and one.summary().to_text()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_seed_gives_the_same_tables_compiled_or_not(family, monkeypatch):
    found = []
    for route in ("never", "always"):
        monkeypatch.setenv("JAXLINK_COMPILE", route)
        imputed = jl.impute("y ~ x", measured(family), review="is_match", family=family, m=3)
        found.append(stacked(imputed, "y"))
    assert np.allclose(*found, atol=1e-4)


def test_the_draws_carry_the_uncertainty_of_the_review():
    """With nothing to predict from, the share of true links has about a beta posterior."""
    table = pd.DataFrame({"y": np.arange(20_000) % 2, "is_match": np.nan})
    table.loc[:199, "is_match"] = 1.0 * (np.arange(200) >= 40)
    shares = stacked(jl.impute("y ~ 1", table, review="is_match", m=200, check=False), "is_match")
    assert shares.mean() == pytest.approx(0.8, abs=0.01)
    assert shares.mean(axis=1).std() == pytest.approx((0.8 * 0.2 / 200) ** 0.5, rel=0.15)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_each_family_is_drawn_from_its_own_model(family):
    table = measured(family)
    imputed = jl.impute("y ~ x", table, review="is_match", family=family, m=8)
    assert np.all(abs(imputed.pooled.params - [0.5, 0.6]) < 3.5 * imputed.pooled.bse)
    new = pd.concat(imputed.tables).query("is_match == 0")
    mean = 0.5 + 0.6 * new["x"] if family == "gaussian" else np.exp(0.5 + 0.6 * new["x"])
    variance = {"gaussian": 0.25, "poisson": mean, "gamma": mean**2 / 4}[family]
    assert np.mean((new["y"] - mean) ** 2 / variance) == pytest.approx(1, abs=0.2)
    assert new["y"].dtype == table["y"].dtype


def test_a_response_in_words_or_in_an_expression_keeps_its_form():
    words = TABLE.assign(y=TABLE["y"].map({0: "no", 1: "yes"}))
    found, plain = (jl.impute(FORMULA, own, review="is_match", m=3) for own in (words, TABLE))
    assert np.array_equal(stacked(found, "y") == "yes", stacked(plain, "y"))
    table = measured("gaussian").eval("income = exp(y)")
    imputed = jl.impute("log(income) ~ x", table, review="is_match", family="gaussian", m=3)
    fits = [smf.ols("np.log(income) ~ x", own).fit() for own in imputed.tables]
    assert np.allclose(jl.pool(fits).params, imputed.pooled.params)
    assert imputed.pooled.params["x"] == pytest.approx(0.6, abs=0.06)


def test_where_the_link_is_the_outcome_a_false_one_is_undone():
    table, formula = cohort(3000), "Surv(time, died) ~ x1 + x2"
    options = {"linked": "linked", "if_unlinked": {"died": 0, "time": "end"}}
    imputed = jl.impute(
        formula, table.assign(ward=table["died"]), review="is_match", m=5, **options
    )
    for own in imputed.tables:
        is_true = own["is_match"] == 1
        assert np.array_equal(own[["died", "linked"]].T, [is_true, is_true])
        assert own["time"].equals(table["time"].where(is_true, table["end"]))
        assert own["ward"].notna().equals(is_true)
    pooled = jl.pool(jl.fit(formula, own, method="naive") for own in imputed.tables)
    assert np.allclose(pooled.params, imputed.pooled.params)
    assert np.all(abs(pooled.params - imputed.default.params) < pooled.bse)


def test_missed_events_are_drawn_at_their_rate_or_refused():
    options = {"review": "is_match", "linked": "linked", "missed_rate": 0.2, "m": 10}
    table = cohort(4000, missed=0.2)
    imputed = jl.impute("died ~ x1 + x2", table, if_unlinked={"died": 0}, **options)
    events, true = stacked(imputed, "died").sum(), (stacked(imputed, "is_match") == 1).sum()
    assert true / events == pytest.approx(0.8, abs=0.02) and not imputed.warnings
    alive = {"died": 0, "time": "end"}
    with pytest.raises(jl.JaxlinkError, match=r"cannot use missed_rate.*Use fit"):
        jl.impute("Surv(time, died) ~ x1", table, if_unlinked=alive, **options)


def test_a_record_keeps_one_of_its_candidates():
    random, n = np.random.default_rng(5), 1500
    person, x = np.repeat(np.arange(n), 3), random.normal(size=n)
    true = (np.arange(3 * n) % 3 == person % 3) & (random.random(n) < 0.85)[person]
    y = np.where(true, random.normal(x[person]), random.normal(0, 2**0.5, 3 * n))
    pairs = pd.DataFrame({"person": person, "other": np.arange(3 * n), "x": x[person], "y": y})
    pairs["score"], seen = random.normal(2.0 * true), random.random(3 * n) < 0.1
    pairs["is_match"] = np.where(seen, true, np.nan)
    links = jl.Linkage(pairs.sample(frac=1, random_state=0), review="is_match", record="person")
    imputed = jl.impute("y ~ x", links, score="score", family="gaussian", m=6)
    for own in imputed.tables:
        assert own["person"].tolist() == links.table["person"].unique().tolist()
        chosen = own.query("is_match == 1")
        assert {*np.flatnonzero(seen & true)} <= {*chosen["other"]}
        assert (
            not (seen & ~true)[chosen["other"]].any() and (y[chosen["other"]] == chosen["y"]).all()
        )
    assert abs(imputed.pooled.params["x"] - 1) < 3 * imputed.pooled.bse["x"] < 0.15


def test_no_record_is_lost():
    table = TABLE.assign(linked=np.arange(len(TABLE)) % 5 > 0)
    table.loc[~table["linked"], ["y", "is_match", "score"]] = np.nan
    table.loc[["p1", "p5"], "a"] = np.nan
    imputed = jl.impute(FORMULA, table, review="is_match", linked="linked", m=3)
    own = imputed.tables[0]
    assert own.index.equals(table.index) and own.index[own["y"].isna()].tolist() == ["p1", "p5"]
    assert any("2 records lack a value" in each for each in imputed.notes)
    answered = table["is_match"].first_valid_index()
    table.loc[answered, "a"] = np.nan
    own = jl.impute(FORMULA, table, review="is_match", linked="linked", m=2).tables[0]
    assert own.loc[answered, "is_match"] == table.loc[answered, "is_match"]
    part = jl.impute("y ~ a", LINKS.where("b == 1"), m=2).tables[0]
    assert part.index.equals(TABLE.query("b == 1").index)


def selected(n=8000):
    """A true link is likelier with z, which moves y, bends it, and changes its slope in x."""
    random = np.random.default_rng(0)
    x, z = random.normal(size=(2, n))
    y = x + z + 0.7 * x * z + 0.4 * z**2 + random.normal(size=n)
    true = random.random(n) < expit(1.2 + z)
    is_linked = true | (random.random(n) < 0.5)
    of_links = {
        "y": np.where(true, y, random.permutation(y)),
        "is_match": np.where(np.arange(n) < 800, true, np.nan),
    }
    table = pd.DataFrame({name: np.where(is_linked, v, np.nan) for name, v in of_links.items()})
    return table.assign(x=x, z=z, linked=is_linked), np.polyfit(x, y, 1)[::-1]


@pytest.mark.parametrize("link_model", ["~ z", "~ x + z"])
def test_with_link_model_the_tables_stand_for_all_records(link_model):
    table, perfect = selected()
    links = jl.Linkage(table, review="is_match", linked="linked", link_model=link_model)
    imputed = jl.impute("y ~ x", links, family="gaussian")
    assert np.allclose(imputed.pooled.params, perfect, atol=0.05) and not imputed.warnings
    assert np.mean(stacked(imputed, "y")) == pytest.approx(0.4, abs=0.07)


@pytest.mark.parametrize("formula", ["Surv(time, y > 0) ~ x + strata(kind)", "(y > 1) ~ x + kind"])
def test_terms_of_link_model_that_repeat_the_formulas_or_have_no_events_do_no_harm(formula):
    table = selected(3000)[0].eval("kind = index % 3 == 0").eval("other = index % 5 == 0")
    table["y"] = table["y"].mask(table["kind"] & table["other"] & table["linked"], -1)
    table["time"] = np.exp(-table["y"])
    options = {"review": "is_match", "linked": "linked", "link_model": "~ z + kind + other"}
    assert jl.impute(formula, table, m=3, **options).pooled.bse.max() < 0.2


def test_link_model_is_refused_where_unlinked_records_lack_a_covariate():
    table = selected(1000)[0]
    table["x"] = table["x"].where(table["linked"])
    options = {"review": "is_match", "linked": "linked", "link_model": "~ z"}
    with pytest.raises(jl.JaxlinkError, match="'x' is blank on unlinked records"):
        jl.impute("y ~ x", table, family="gaussian", **options)


def test_a_pooled_fit_that_parts_from_the_default_gets_a_warning(monkeypatch):
    """The draws are made to forget the term by which unlinked records differ."""
    monkeypatch.setattr(
        "jaxlink.imputation.impute.widened", lambda own: own.with_values(link_predictors=None)
    )
    links = jl.Linkage(selected()[0], review="is_match", linked="linked", link_model="~ z")
    with pytest.warns(jl.JaxlinkWarning, match="parts from the default method's"):
        jl.impute("y ~ x", links, family="gaussian", m=5)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (FORMULA, {}, "clerical review"),
        (FORMULA, {"review": "is_match", "m": 1}, "at least 2"),
        (FORMULA, {"review": "is_match", "weights": "b"}, "Repeat the rows"),
        (FORMULA, {"review": "is_match", "mismatch_rate": 0.1}, "assumes no rate"),
        ("I(y - b) ~ b", {"review": "is_match", "family": "gaussian"}, "on both sides"),
        ("I(y - b) ~ a", {"review": "is_match", "family": "gaussian"}, "a column of its own"),
    ],
)
def test_what_cannot_be_imputed_is_refused(formula, options, words):
    with pytest.raises(jl.JaxlinkError, match=words):
        jl.impute(formula, TABLE, **options)


def test_a_comparison_takes_any_links_value_and_no_other_column_is_overwritten():
    table = measured("gaussian").rename(columns={"is_match": "first"}).assign(is_match="other")
    imputed = jl.impute("(y > 1) ~ x", table, review=table["first"], m=2)
    own = imputed.tables[0]
    assert own.query("is_match_drawn == 0")["y"].nunique() > 300
    assert (own["is_match"] == "other").all() and "any other form" in " ".join(imputed.notes)


def test_a_review_that_is_not_random_gets_the_warning_that_a_fit_gives():
    table = TABLE.assign(is_match=TABLE["truth"].where(TABLE["score"] < 0.5))
    options = {"review": "is_match", "score": "score"}
    expected = [
        each for each in jl.fit(FORMULA, table, **options).warnings if "review_prob" in each
    ]
    assert expected and {*expected} <= {*jl.impute(FORMULA, table, m=2, **options).warnings}


def test_tables_that_the_default_cannot_check_get_a_warning():
    table = TABLE.assign(kind=1 * (np.arange(len(TABLE)) % 40 == 0))
    # Every reviewed event of that kind is false, so the corrected count of them is below zero.
    is_event = (table["kind"] == 1) & (table["y"] == 1)
    table["is_match"] = table["is_match"].mask(
        is_event, np.where(is_event.cumsum() < 10, 0, np.nan)
    )
    imputed = jl.impute("y ~ a + kind", table, review="is_match", m=3)
    assert imputed.default is None and "rests on its model alone" in imputed.warnings[-1]
    assert len(imputed.tables) == 3 and imputed.summary().to_text()


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_response_of_0_and_1_stays_so_in_any_family(family):
    imputed = jl.impute(FORMULA, LINKS, family=family, m=5)
    assert set(stacked(imputed, "y").ravel()) == {0, 1}
    assert np.all(abs(imputed.pooled.params - imputed.default.params) < 2 * imputed.default.bse)


def test_counts_keep_their_overdispersion():
    table, random = measured("poisson"), np.random.default_rng(0)
    table["y"] = random.negative_binomial(1, 0.2, len(table))  # a variance of 5 times the mean
    drawn = jl.impute("y ~ x", table, review="is_match", family="poisson", m=2).tables[0]
    fresh = drawn["y"][drawn["is_match"] == 0]
    assert fresh.var() / fresh.mean() == pytest.approx(5, rel=0.25)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_cost_keeps_its_range_its_zeros_and_its_means_in_the_gaussian_family(link):
    random, n = np.random.default_rng(0), 8000
    x, true = random.integers(0, 2, n), random.random(n) < 0.8
    y = random.lognormal(x, 0.7) * (random.random(n) < 0.7)
    table = pd.DataFrame({"x": x, "y": np.where(true, y, random.permutation(y))})
    review = np.where(np.arange(n) < 1000, true, np.nan)
    imputed = jl.impute("y ~ x", table, review=review, family="gaussian", link=link, m=10)
    new = pd.concat(imputed.tables).query("is_match == 0")
    assert new["y"].isin(table["y"]).all() and not imputed.warnings
    assert (new["y"] == 0).mean() == pytest.approx(0.3, abs=0.03)
    assert np.allclose(new.groupby("x")["y"].mean(), [y[x == 0].mean(), y[x == 1].mean()], rtol=0.1)
