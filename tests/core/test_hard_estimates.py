"""Inputs on which an estimate or its limits could be wrong without a sign of it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxlink as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
ROW = np.arange(600)


@pytest.mark.parametrize("ill", [0, 2, 298, 300])
def test_a_rare_share_has_the_limits_of_clopper_and_pearson(ill):
    table = pd.DataFrame({"g": ROW // 300, "y": 1 * ((ill > ROW) | (ROW >= 450))})
    exact = stats.binomtest(ill, 300).proportion_ci()
    found = [jl.mean("y", table, by="g").conf_int().iloc[0]]
    found.append(jl.tabulate("g", "y", table).row_shares.conf_int().iloc[1])
    found += [jl.total("y", table, by="g").conf_int().iloc[0] / 300] if ill < 150 else []
    assert np.allclose(found, exact, rtol=0.02, atol=1e-9)


def test_a_group_in_one_cluster_has_no_limits():
    table = pd.DataFrame({"y": np.cos(ROW) + 2, "area": ROW // 10, "isle": ROW < 10, "e": ROW % 2})
    for found in (
        jl.mean("y", table, by="isle", cluster="area"),
        jl.quantile("y", table, by="isle", cluster="area"),
        jl.kaplan_meier("Surv(y, e) ~ isle", table, times=[2], cluster="area"),
    ):
        assert np.array_equal(found.conf_int().isna(), [[False, False], [True, True]])
        assert "lies in one cluster" in " ".join(found.notes) and np.isnan(found.bse.iloc[1])


def test_declared_categories_give_shares_and_durations_are_refused():
    found = jl.mean("k", {"k": pd.Categorical(ROW % 6 // 4 + 1)})
    assert found.params.to_dict() == pytest.approx({"k=1": 2 / 3, "k=2": 1 / 3})
    stays = pd.to_timedelta(ROW % 9, "D")
    for cells in (stays, stays.astype(str), stays.to_pytimedelta(), pd.Timestamp(0) + stays):
        with pytest.raises(jl.JaxlinkError, match="dates or durations"):
            jl.total("stay", {"stay": cells})


def exchanged(seed, *, with_lookalikes, n=6000):
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    own, alike = 1 * (random.random((2, n)) < expit(4 * x))
    y = np.where(random.random(n) < 0.3, alike if with_lookalikes else own[::-1], own)
    return pd.DataFrame({"x": x, "high": x > 0.8, "y": y, "band": np.round(8 * x), "t": 1})


AT_A_RATE = [
    lambda t, **known: jl.fit("y ~ x", t, **known),
    lambda t, **known: jl.fit("y ~ x", t, family="poisson", **known),
    lambda t, **known: jl.tabulate("high", "y", t, **known),
    lambda t, **known: jl.kaplan_meier("Surv(t, y) ~ high", t, **known),
]


@pytest.mark.parametrize("analyse", AT_A_RATE)
def test_a_rate_is_refused_just_where_false_links_cannot_be_strangers(analyse):
    with pytest.raises(jl.JaxlinkError, match="look alike"):
        analyse(exchanged(0, with_lookalikes=True), mismatch_rate=0.3)
    for seed in range(5):
        analyse(exchanged(seed, with_lookalikes=False), mismatch_rate=0.3)


def test_blocks_mend_lookalikes_and_sensitivity_gives_no_absurd_fit():
    table = exchanged(0, with_lookalikes=True)
    assert jl.fit("y ~ x", table, mismatch_rate=0.3, block="band").params["x"] == pytest.approx(
        4, abs=0.3
    )
    found = jl.sensitivity("y ~ x", table, mismatch_rate=[0, 0.3])
    assert list(found.table.query("term == 'x'")["coef"].isna()) == [False, True]


def cohort(**options):
    table = jl.example_cohort().table.assign(missed=lambda t: 0.05 + 0.2 * t["smoker"])
    links = jl.Linkage(table.assign(other=table["is_match"]), **options)
    return links.follow_up("entered", "died_on", "2020-12-31", birth="born")


def test_a_cohort_is_not_corrected_by_half():
    both = cohort(mismatch_rate=0.1, missed_rate="missed")
    for analyse in (jl.rates, lambda links: jl.kaplan_meier("Surv(time, event) ~ 1", links)):
        with pytest.raises(jl.JaxlinkError, match="sensitivity takes both"):
            analyse(both)
    with pytest.raises(jl.JaxlinkError, match="cancel a true event"):
        jl.rates(cohort(review="is_match").also(review="other"))


def test_a_rate_exchanges_no_deaths_with_survivors():
    curves = partial(jl.kaplan_meier, "Surv(time, event) ~ smoker", times=[10])
    for analyse in (curves, partial(jl.tabulate, "smoker", "event")):
        found = analyse(cohort(mismatch_rate=0.18))
        assert np.allclose(found.params, analyse(cohort()).params)
        assert "not corrected" in found.summary().title


def test_the_methods_say_that_a_rate_varied():
    text = jl.rates(cohort(review="is_match", missed_rate="missed")).methods_text()
    assert "between 5.0% and 25.0%" in text


def test_an_audit_compares_only_what_the_link_does_not_make():
    followed = cohort(review="is_match")
    for found in (jl.audit(followed), jl.audit(followed.table, review="is_match", linked="linked")):
        compared = {name.split()[0] for name in found.balance["variable"]}
        assert {"smoker", "entry_age"} <= compared and not compared & {"time", "event", "outcome"}


def test_a_curve_does_not_start_on_two_reviewed_people():
    entry, exit_ = np.where(ROW < 40, 0, 2), np.where(ROW == 0, 1, 5 + ROW % 3)
    is_reviewed = (ROW < 2) | ((ROW >= 40) & (ROW % 3 == 0))
    table = {"a": entry, "b": exit_, "e": 1 * (exit_ != 7), "m": np.where(is_reviewed, 1, np.nan)}
    with pytest.raises(jl.JaxlinkError, match="few reviewed links"):
        jl.kaplan_meier("Surv(a, b, e) ~ 1", table, review="m", method="reviewed")


def test_a_table_with_a_row_in_one_cluster_has_no_test():
    table = jl.example_links().assign(clinic=np.arange(5000) % 12)
    table["region"] = np.select([table["clinic"] == 0, table["clinic"] < 6], ["a", "b"], "c")
    found = jl.tabulate("region", "admitted", table, review="is_match", cluster="clinic")
    assert np.isnan(found.test.pvalue) and "independence: none is possible" in str(found)
