"""A subgroup keeps the whole file's review design, and the whole file's strangers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_fit, cohort, design, exchanged, linked, logistic

import jaxlink as jl

TABLE = linked(n=3000).assign(band=lambda t: 1 * (t["score"] > 1.5))
LINKS = jl.Linkage(TABLE, review="is_match")


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(-0.5, 0.5), st.booleans())
@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_a_review_stands_for_the_links_that_it_was_drawn_from(cut, is_banded):
    links = jl.Linkage(LINKS, review_strata="band" if is_banded else None).where(f"a > {cut:f}")
    strata = TABLE["band"] * is_banded
    chance = TABLE["is_match"].notna().groupby(strata).transform("mean")
    counts = TABLE["is_match"].fillna(0) / chance * (TABLE["a"] > round(cut, 6))
    beta, cov = logistic(design(TABLE), TABLE["y"].to_numpy(), counts.to_numpy())
    fit = jl.fit("y ~ a + b", links, method="reviewed")
    assert np.allclose(fit.params, beta) and np.allclose(fit.cov_params(), cov)
    assert fit.nobs == len(links.table) == len(fit.predict())


def test_the_default_takes_the_whole_files_share():
    fit = jl.fit("y ~ a", LINKS.where("b == 1").where(TABLE["a"] < 2))
    share, part = TABLE["is_match"].notna().mean(), TABLE.query("b == 1 and a < 2")
    assert_same_fit(fit, jl.fit("y ~ a", part, review="is_match", review_prob=share))
    assert fit.match_probabilities().notna().equals(TABLE.index.to_series().isin(part.index))


def test_what_lies_outside_may_be_blank_or_another_category():
    table = TABLE.assign(kind=np.array(["x", "y", "z"])[TABLE.index % 3])
    table.loc[table["kind"] == "z", "a"], table.loc[:9, "kind"] = np.nan, None
    for options in ({"review": "is_match"}, {"mismatch_rate": 0.2}):
        fit = jl.fit("y ~ a + kind", table, where="kind != 'z'", **options)
        assert list(fit.params.index) == ["Intercept", "a", "kind[T.y]"] and not fit.dropped
        assert fit.nobs == table["kind"].isin(["x", "y"]).sum()
        assert "10 rows lack a value that the subgroup needs" in " ".join(fit.notes)
        assert ("Subgroup", "kind != 'z'") in fit.summary().facts


def test_a_stratum_with_no_review_in_the_subgroup_has_its_chance_from_the_rest():
    table = TABLE.assign(zone=TABLE.index // 100)
    inside = ~((table["zone"] == 0) & table["is_match"].notna())
    options = {"review": "is_match", "review_strata": "zone"}
    with pytest.raises(jl.JaxlinkError, match="No link of stratum"):
        jl.audit(table[inside], **options)
    assert jl.audit(table, where=inside, **options).nobs == inside.sum()


def test_who_is_in_a_subgroup_may_not_depend_on_the_link():
    deaths = jl.Linkage(cohort(), review="is_match", linked="linked", if_unlinked={"died": 0})
    for condition in ("died == 1", "time < 3"):
        with pytest.raises(jl.JaxlinkError, match="would depend on which links are true"):
            jl.tabulate("x2", deaths.where(condition))
    with pytest.raises(jl.JaxlinkError, match="which a false link may have brought"):
        jl.tabulate("b", "y", TABLE, mismatch_rate=0.2, where="y == 1")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"method": "chambers"}),
        pytest.param("y ~ x", {"method": "mixture"}, marks=pytest.mark.slow),
        pytest.param("Surv(time, event) ~ x", {"method": "chambers"}, marks=pytest.mark.slow),
        pytest.param("Surv(time, event) ~ x", {"method": "mixture"}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:Every row is an event")
def test_false_links_bring_responses_from_outside_the_subgroup(formula, options):
    table, truth = exchanged()
    wanted = jl.fit(formula, truth, method="naive").params
    fit = jl.fit(formula, table, mismatch_rate=0.25, where="inside", **options)
    assert (abs(fit.params - wanted) < 3 * fit.bse).all() and fit.nobs == len(truth)
    cut = jl.fit(formula, table[table["inside"]], mismatch_rate=0.25, **options)
    if (fit.family, fit.method) != ("cox", "mixture"):  # which these strangers hardly mislead
        assert (abs(cut.params - wanted) > 4 * cut.bse).any()
    assert_same_fit(fit.naive, cut.naive, rtol=1e-6)  # Which times tie depends on all of them.


def test_a_subgroup_at_a_stated_rate_is_the_closed_form():
    table = exchanged(3000)[0]
    inside, y = table["inside"].to_numpy(), table["size"].to_numpy()
    mean = (y[inside].mean() - 0.25 * y.mean()) / 0.75
    effects = (inside * (y - y[inside].mean()) / inside.mean() - 0.25 * (y - y.mean())) / 0.75
    links = jl.Linkage(table, mismatch_rate=0.25, where="inside")
    found = jl.sensitivity("size ~ 1", links, family="gaussian").table.iloc[-1]
    assert (found["coef"], found["se"]) == pytest.approx((mean, effects.std() / 3000**0.5))
    share = (table["y"][inside].mean() - 0.25 * table["y"].mean()) / 0.75
    assert jl.tabulate("y", links).params.iloc[1, 0] == pytest.approx(share)


# Fitted on past the time when strangers swamp the risk set, these diverge or have vast errors.
@pytest.mark.parametrize("seed", [6, 7, 9])
def test_a_subgroup_that_dies_before_its_strangers_has_a_hazard_ratio(seed):
    table, _ = exchanged(6000, seed)
    table = table.assign(event=table["time"] < 3, time=np.minimum(table["time"], 3))
    fit = jl.fit("Surv(time, event) ~ x", table, where="inside", mismatch_rate=0.26)
    assert abs(fit.params["x"] - 0.8) < 3 * fit.bse["x"] < 0.4


def test_labels_that_a_condition_takes_as_one_are_named():
    table = TABLE.assign(town=np.resize(["Ely", "ely", "Rye"], len(TABLE)))
    with pytest.warns(jl.JaxlinkWarning, match="'ely'"):
        jl.fit("y ~ a", table, review="is_match", where="town == 'Ely'")
