"""Estimates under assumed rates, against closed forms."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from matplotlib.figure import Figure
from support import cohort, design, followed_up, linked, logistic, numerical_sandwich

import jaxlink as jl
from jaxlink.assumed_rates.sensitivity import read_grid
from jaxlink.cli.main import main

TABLE, COHORT = linked(), cohort()
ALIVE = {"linked": "linked", "if_unlinked": {"died": 0}}
CENSORED = {"linked": "linked", "if_unlinked": {"died": 0, "time": "end"}}
LINKS = COHORT.dropna(subset="time").drop(columns="linked").assign(site=lambda t: t.index % 50)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("formula", "table", "options"),
    [
        ("y ~ a + b", TABLE, {}),
        ("died ~ x1 + x2", COHORT, ALIVE),
        pytest.param("Surv(time, died) ~ x1 + x2", COHORT, CENSORED, marks=slow),
        pytest.param("Surv(time, died) ~ x1 + strata(x2)", LINKS, {"cluster": "site"}, marks=slow),
        pytest.param(
            "time ~ x1", LINKS, {"family": "gamma", "sampling_weights": "end"}, marks=slow
        ),
    ],
)
def test_at_rates_of_zero_it_is_the_naive_fit(formula, table, options):
    found = jl.sensitivity(formula, table, mismatch_rate=[0, 0.05], missed_rate=[0, 0.1], **options)
    first = found.table.query("mismatch_rate == 0 and missed_rate == 0")
    naive = jl.fit(formula, table, method="naive", **options)
    assert np.allclose(first[["coef", "se"]].T, [naive.params, naive.bse], rtol=1e-8)
    assert len(found.table) == 4 * len(first) and found.table["coef"].notna().all()


def test_strangers_responses_are_taken_out_by_group():
    rates = {"mismatch_rate": {0: [0.1], 1: [0.3]}, "missed_rate": {"0": 0, "1": 0.2}}
    found = jl.sensitivity("y ~ a + b", TABLE, by="b", **rates).table
    x, y, false = design(TABLE), TABLE["y"].to_numpy(), np.where(TABLE["b"], 0.3, 0.1)
    weights = np.where(TABLE["b"], 1.25, 1) / (1 - false)
    stranger = np.average(y, weights=weights)

    def scores(theta):
        residual = y - false * theta[3] - (1 - false) / (1 + np.exp(-x @ theta[:3]))
        return np.column_stack([x * residual[:, None], y - theta[3]]) * weights[:, None]

    theta = np.append(found["coef"], stranger)
    assert np.abs(scores(theta).sum(axis=0)).max() < 1e-7
    assert np.allclose(found["se"] ** 2, np.diag(numerical_sandwich(scores, theta))[:3])


def test_false_links_fall_on_those_with_no_event():
    table = COHORT.assign(false=np.where(COHORT["x2"], 0.2, 0.1))
    found = jl.sensitivity("died ~ x1 + x2", table, mismatch_rate="false", missed_rate=0.1, **ALIVE)
    share = table.groupby("x2")["linked"].transform("mean")
    chance = table["false"] * share / (1 - (1 - table["false"]) * share)
    x = np.column_stack([np.ones(len(table)), table[["x1", "x2"]]])
    events = ((table["linked"] - chance) / (1 - chance) / 0.9).to_numpy()
    assert np.allclose(found.table["coef"], logistic(x, events)[0])


@pytest.mark.parametrize("per_time", [False, True])
def test_false_links_give_back_half_of_a_follow_up(per_time):
    end, is_link = np.tile([1.0, 9.0], 10_000), np.arange(20_000) % 5 < 2
    years = np.where(is_link, 0.4, end)
    table = pd.DataFrame({"end": end, "linked": is_link, "died": 1 * is_link, "years": years})
    outcome = {"linked": "linked", "if_unlinked": {"died": 0, "years": "end"}, "family": "poisson"}
    formula = "died ~ 1 + offset(log(years))"
    found = jl.sensitivity(formula, table, mismatch_rate=0.25, per_time=per_time, **outcome)
    typical_end = np.average(end, weights=end**per_time)
    true_years = years.sum() + 2000 * typical_end / 2
    assert found.table["coef"][0] == pytest.approx(np.log(6000 / true_years), abs=0.005)
    assert "per_time" in found.notes[-2]


@pytest.mark.parametrize("times", [1, pytest.param(70, marks=slow)])
def test_a_row_of_frequencies_gives_back_half_of_a_follow_up_too(times):
    counts = np.array([8000, 12_001]) * times
    table = pd.DataFrame({"linked": [1, 0], "died": [1, 0], "years": [0.4, 9], "n": counts})
    outcome = {"linked": "linked", "if_unlinked": {"died": 0, "years": 9}, "family": "poisson"}
    formula = "died ~ 1 + offset(log(years))"
    found = jl.sensitivity(formula, table, mismatch_rate=0.25, weights="n", **outcome)
    true_years = counts @ table["years"] + 2000 * times * 9 / 2
    assert found.table["coef"][0] == pytest.approx(np.log(6000 * times / true_years), abs=0.002)
    assert f"{counts.sum():,}" in str(found)


@slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, died) ~ x2", CENSORED),
        ("time ~ x2", {"linked": "linked", "if_unlinked": {"time": 0}, "family": "poisson"}),
    ],
)
def test_frequencies_give_what_the_expanded_table_does(formula, options):
    table = COHORT[["x2", "linked", "died"]].assign(time=np.ceil(COHORT["time"]), end=99)
    counted = table.value_counts(dropna=False).reset_index()
    expanded = jl.sensitivity(formula, table, mismatch_rate=0.3, **options).table
    found = jl.sensitivity(formula, counted, mismatch_rate=0.3, weights="count", **options).table
    assert np.allclose(found[["coef", "se"]], expanded[["coef", "se"]], rtol=1e-7)


@slow
@pytest.mark.parametrize("per_time", [False, True])
def test_hazard_ratios_hold_where_follow_up_varies(per_time):
    formula, (table, true, options) = "Surv(time, died) ~ x", followed_up(0, 0, per_time)
    found = jl.sensitivity(formula, table, per_time=per_time, **options).table["coef"][0]
    assert found == pytest.approx(jl.fit(formula, true, method="naive").params["x"], abs=0.005)


def test_the_conclusion_changes_where_a_limit_reaches_zero():
    options = {"by": "x2", "term": "x2", **ALIVE}
    found = jl.sensitivity("died ~ x1 + x2", COHORT, mismatch_rate={0: 0, 1: [0, 0.6]}, **options)
    at = found.tipping.set_index("term")["at"]
    there = jl.sensitivity("died ~ x1 + x2", COHORT, mismatch_rate={0: 0, 1: at["x2"]}, **options)
    assert abs(there.table["lower"].iloc[-1]) < 0.003 and np.isnan(at["x1"])
    assert f"once that rate reaches {at['x2']:.2g}" in str(found)


def test_the_command(tmp_path, capsys):
    COHORT.to_csv(file := str(tmp_path / "cohort.csv"), index=False)
    flags = ["--linked", "linked", "--if-unlinked", "died=0", "--by", "x2", "--json"]
    flags += ["--mismatch-rate", "0=0", "1=0,0.6", "--plot", str(tmp_path / "rates.svg")]
    assert main(["sensitivity", file, "died ~ x1 + x2", *flags]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["table"])
    assert found["mismatch_rate[x2=1]"].unique().tolist() == [0, 0.6]
    assert "<svg" in (tmp_path / "rates.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mismatch_rate": [0, 1]}, "at least 0 and below 1, not 1"),
        ({"missed_rate": "a"}, "row 1 of 'a' holds|row 2 of 'a' holds"),
        ({"mismatch_rate": []}, "a list of rates"),
        ({"mismatch_rate": {0: 0.1}}, "name the groups' column"),
        ({"mismatch_rate": {0: 0.1}, "by": "b"}, "rates for each of the groups"),
        ({"by": "a"}, "the limit is"),
        ({"review": "is_match"}, "cannot use review"),
        ({"per_time": True}, "needs a follow-up that a link ends"),
        ({"term": "c"}, "no term 'c'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.sensitivity("y ~ a + b", TABLE, **options)


@slow
def test_the_order_of_the_rows_changes_nothing():
    one, other = (
        jl.sensitivity("Surv(time, died) ~ x1", table, mismatch_rate=0.3, **CENSORED).table
        for table in (COHORT, COHORT.sample(frac=1, random_state=0))
    )
    assert np.allclose(one[["coef", "se"]], other[["coef", "se"]])


def test_a_path_holds_the_other_rates_at_their_lowest():
    rates = {0: [0.15], 1: [0, 0.4]}
    found = jl.sensitivity("died ~ x1 + x2", COHORT, by="x2", mismatch_rate=rates, **ALIVE)
    path = found.paths.query("rate == 'mismatch_rate[x2=1]' and term == 'x2'")["coef"]
    assert np.allclose(path.iloc[[0, -1]], found.table.query("term == 'x2'")["coef"])


def test_a_labelled_group_has_its_rates_by_its_code(tmp_path):
    labels = {"sex": {1: "male", 2: "female"}}
    pyreadstat.write_dta(
        pd.DataFrame({"sex": [1, 2]}), tmp_path / "t.dta", variable_value_labels=labels
    )
    table = jl.read_table(tmp_path / "t.dta")
    _, rates = (grid := read_grid(table, np.ones(2, bool), "sex", {1: 0.1, "2": 0.2}, 0)).points()
    assert rates[0, 0, grid.cell].tolist() == [0.1, 0.2]


def test_given_axes_hold_one_rate_and_no_more():
    axes, formula = Figure().subplots(), "died ~ x1 + x2"
    jl.sensitivity(formula, COHORT, mismatch_rate=[0, 0.05], **ALIVE).plot(ax=axes)
    assert axes.get_xlabel() == "mismatch_rate"
    assert max(axes.lines[0].get_xdata()) == pytest.approx(0.05)
    both = jl.sensitivity(formula, COHORT, mismatch_rate=[0, 0.05], missed_rate=[0, 0.1], **ALIVE)
    with pytest.raises(jl.JaxlinkError, match="one rate, and 2 vary"):
        both.plot(ax=axes)
