"""Survival curves as tables and plots, against the product-limit formula written as a loop."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from statsmodels.duration.hazard_regression import PHReg

import jaxlink as jl
from jaxlink.survival import kernels

slow = pytest.mark.slow
BY_ARM = "Surv(time, status) ~ arm"
STRATIFIED = "Surv(time, status) ~ x + strata(arm)"


def followed(n=800, seed=0):
    random = np.random.default_rng(seed)
    x, arm, true = random.normal(size=n), random.integers(1, 3, n), random.random(n) < 0.85
    death, end = random.exponential(4 / np.exp(0.6 * x * true) / arm), random.uniform(2, 9, n)
    table = pd.DataFrame({"time": np.minimum(death, end), "status": 1 * (death < end)})
    return table.assign(x=x, arm=arm, seen=np.where(random.random(n) < 0.3, true, np.nan))


TABLE = followed()


def product_limit(rows):
    """Each event time, with survival and Greenwood's standard error."""
    found, survival, total = [], 1, 0
    for time, died in rows["time"][rows["status"] == 1].value_counts().sort_index().items():
        at_risk = np.sum((rows["time"] >= time) & (rows.get("entry", -1) < time))
        survival *= 1 - died / at_risk
        total += died / (at_risk * max(at_risk - died, 1))
        found.append((time, survival, survival * total**0.5))
    return np.array(found)


def curves_of(table, formula=BY_ARM, **options):
    return jl.kaplan_meier(formula, table, **{"method": "naive"} | options)


def test_the_table_holds_every_event_time_and_the_summary_a_few():
    curves = curves_of(TABLE)
    expected = np.vstack([product_limit(rows) for _, rows in TABLE.groupby("arm")])
    assert len(expected) > 500 and np.allclose(curves.table[["time", "survival", "se"]], expected)
    assert len(str(curves).splitlines()) < 30


def test_the_plot_has_every_step_and_every_label():
    table = TABLE.rename(columns={"arm": "_$arm$"})
    figure = jl.survival_plot(curves_of(table, "Surv(time, status) ~ `_$arm$`"))
    drawn = np.transpose(figure.axes[0].lines[0].get_data())
    first_arm = TABLE.query("arm == 1")
    kernels = product_limit(first_arm)[:, :2]
    end_of_follow_up = [first_arm["time"].max(), kernels[-1, 1]]
    assert np.allclose(drawn, [[0, 1], *kernels, end_of_follow_up])
    assert [t.get_text() for t in figure.legends[0].get_texts()] == [r"_\$arm\$=1", r"_\$arm\$=2"]


def test_times_that_differ_by_rounding_are_one_time():
    tenths = np.ceil(TABLE["time"]).astype(int)
    table = TABLE.assign(time=np.where(TABLE.index % 2, tenths * 0.1, tenths / 10))
    assert table["time"].nunique() > tenths.nunique()
    expected = np.vstack([product_limit(rows) for _, rows in table.round(6).groupby("arm")])
    assert np.allclose(curves_of(table).table[["time", "survival", "se"]], expected)


def test_a_group_with_no_event_stays_at_one():
    curves = curves_of(TABLE.assign(status=TABLE["status"] * (TABLE["arm"] == 2)))
    last = TABLE.query("arm == 1")["time"].max()
    assert curves.table.iloc[0].tolist() == ["arm=1", last, 1, 0, 1, 1]
    assert np.array_equal(jl.survival_plot(curves).axes[0].lines[0].get_data(), [[0, last], [1, 1]])


def test_nested_groups_have_a_curve_each():
    found = curves_of(TABLE.assign(site=TABLE["arm"] + 10), f"{BY_ARM} + site").table
    assert found["group"].unique().tolist() == ["arm=1, site=11", "arm=2, site=12"]
    assert np.array_equal(found["survival"], curves_of(TABLE).table["survival"])


@slow
def test_errors_between_the_exact_ones_are_near_them(monkeypatch):
    exact = curves_of(TABLE, method="augmented", review="seen")
    monkeypatch.setattr(kernels, "_MOST_WORK", 0)
    found = curves_of(TABLE, method="augmented", review="seen")
    assert ["interpolated" in " ".join(each.notes) for each in (exact, found)] == [False, True]
    assert np.allclose(found.table["survival"], exact.table["survival"], equal_nan=True)
    assert np.allclose(found.table["se"], exact.table["se"], rtol=0.1, equal_nan=True)


@slow
def test_one_review_among_a_few_early_entrants_does_not_decide_the_curve():
    table = followed(2000).assign(entry=10.0, time=lambda t: t["time"].round(3) + 10.001)
    early = pd.DataFrame({"entry": 0.0, "time": [2.0, 4.0, *[15.0] * 7], "arm": 1, "x": 0.0})
    early = early.assign(status=1 * (early["time"] < 5), seen=[*[np.nan] * 7, 0, 0])
    both, at = pd.concat([table, early], ignore_index=True), [11]
    with pytest.warns(jl.JaxlinkWarning, match="starts on too few links.* up to time 4"):
        found = jl.kaplan_meier("Surv(entry, time, status) ~ 1", both, review="seen", times=at)
    later = jl.kaplan_meier("Surv(entry, time, status) ~ 1", table, review="seen", times=at)
    # Two of the seven early links that may be true have died.
    assert found.table["survival"][0] == pytest.approx(5 / 7 * later.table["survival"][0], abs=0.07)
    with pytest.warns(jl.JaxlinkWarning, match="starts on too few links"):
        naive = curves_of(both, "Surv(entry, time, status) ~ 1")
    assert np.allclose(naive.table["survival"], product_limit(both)[:, 1])
    fit = jl.fit("Surv(entry, time, status) ~ x", both, review="seen")
    with pytest.warns(jl.JaxlinkWarning, match="starts on too few links"):
        assert fit.predict_survival({"x": [0]}, [5])["survival"][0] == pytest.approx(5 / 7, abs=0.1)


@pytest.fixture(scope="module")
def stratified(tmp_path_factory):
    path = tmp_path_factory.mktemp("labelled") / "arms.dta"
    pyreadstat.write_dta(TABLE, path, variable_value_labels={"arm": {1: "usual", 2: "new"}})
    return jl.fit(STRATIFIED, path, method="naive")


def test_a_predicted_curve_has_every_step_of_its_stratum(stratified):
    found = stratified.predict_survival({"x": [1, 1], "arm": [2, "new"]})
    rows, beta = TABLE.query("arm == 2").sort_values("time"), stratified.params["x"]
    hazard = np.cumsum(rows["status"] / np.exp(beta * rows["x"])[::-1].cumsum()[::-1])
    assert len(found) == 2 * TABLE["status"].sum()
    for _, curve in found.groupby("row"):
        died = rows["status"] == 1
        at_events = curve.set_index("time")["survival"][rows["time"][died]]
        assert np.allclose(at_events, np.exp(-np.exp(beta) * hazard[died]))


@pytest.mark.parametrize(
    ("arms", "times", "message"),
    [
        (["new", None], [1], "'arm' is missing in row 2"),
        ([np.nan], [1], "'arm' is missing in row 1"),
        ([1, 3], [1], "no stratum with row 2's 'arm'"),
        ([1], range(10**9), "too many"),
    ],
)
def test_new_rows_that_are_refused(stratified, arms, times, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        stratified.predict_survival(pd.DataFrame({"x": 0, "arm": arms}), times)


def test_a_shift_within_a_stratum_changes_nothing(stratified):
    far = jl.fit(STRATIFIED, TABLE.assign(x=TABLE["x"] + 90 * TABLE["arm"]), method="naive")
    expected = PHReg(TABLE["time"], TABLE[["x"]], TABLE["status"], strata=TABLE["arm"]).fit()
    assert np.allclose(far.params, expected.params) and np.allclose(far.bse, stratified.bse)
    near = stratified.predict_survival({"x": [1, 1], "arm": [1, 2]})
    found = far.predict_survival({"x": [91, 181], "arm": [1, 2]})
    assert np.allclose(found, near, equal_nan=True)


@pytest.mark.parametrize("sign", [1, -1])
def test_hazard_ratios_that_would_overflow_are_against_the_means(stratified, sign):
    years = 2000 + sign * TABLE["x"]
    fit = jl.fit(STRATIFIED, TABLE.assign(x=years), method="naive")
    with pytest.warns(jl.JaxlinkWarning, match="against the means"):
        found = fit.predict({"x": [2001]}, interval=True)
    log_ratio = sign * stratified.params["x"] * (2001 - years.mean())
    assert found["mean"][0] == pytest.approx(np.exp(log_ratio)) and np.isfinite(found).all(
        axis=None
    )
    assert stratified.predict({"x": [0]})[0] == 1


def test_a_forest_plot_of_one_fit(stratified):
    (panel,) = jl.forest_plot(stratified).axes
    assert panel.collections[1].get_offsets()[0, 0] == np.exp(stratified.params["x"])
    for plot in (jl.forest_plot, jl.survival_plot, jl.sensitivity_plot):
        with pytest.raises(jl.JaxlinkError, match="not a DataFrame"):
            plot(TABLE)


def test_frequencies_too_large_to_repeat_are_refused():
    with pytest.raises(jl.JaxlinkError, match="ties='breslow'"):
        jl.fit(STRATIFIED, TABLE.assign(count=10**7), method="naive", weights="count")
