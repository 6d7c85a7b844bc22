"""Cox's regression and Kaplan-Meier curves, against R's survival package and plain NumPy."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxlink as jl
from jaxlink.cli.main import main
from jaxlink.model.arrays import links_from_arrays
from jaxlink.model.cox import COX
from jaxlink.model.partial_likelihood import RiskSets
from jaxlink.model.times import monotone_likelihood

FORMULA = "Surv(time, status) ~ x1 + x2"
slow = pytest.mark.slow


def cohort(n=3000, seed=0, false_share=0.2):
    random = np.random.default_rng(seed)
    x1, x2, true = random.normal(size=n), random.binomial(1, 0.4, n), random.random(n) > false_share
    event, end = (
        (random.exponential(size=n) / np.exp(0.7 * x1 - 0.5 * x2)) ** (1 / 1.5),
        random.uniform(0, 2.5, n),
    )
    source = np.where(true, np.arange(n), random.permutation(n))
    table = pd.DataFrame(
        {"time": np.minimum(event, end)[source], "status": (event < end)[source] * 1}
    )
    table = table.assign(
        x1=x1, x2=x2, true=true, s=random.normal(2.5 * true), site=random.choice(list("abc"), n)
    )
    return table.assign(is_match=np.where(random.random(n) < 0.15, true, np.nan))


TABLE = cohort()


def reference(shared, name, prefix):
    table = pd.read_csv(shared / "data" / "survival" / f"{name}.csv")
    table["review"] = table["is_match"].where(table["audited"] == 1)
    fits = json.loads((shared / "reference" / f"{name}.json").read_text())["fits"]
    found = [fit for fit in fits if fit["id"].startswith(prefix)]
    assert found
    for fit in found:
        rows, options, response = table, {"method": "naive"}, "Surv(time, status)"
        if "/true_links" in fit["id"]:
            rows = rows[rows["is_match"] == 1]
        if "truncation" in fit["id"]:
            rows, response = rows.query("time > entry"), "Surv(entry, time, status)"
        if "before_permutation" in fit["id"]:
            response = "Surv(time_true, status_true)"
        if "weights" in fit["id"]:
            options["sampling_weights"] = "weight"
        if "reviewed" in fit["id"]:
            options = {"method": "reviewed", "review": "review", "review_prob": "review_prob"}
        yield fit, rows, response, options


def close(found, expected):
    return np.allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "prefix"),
    [
        ("surv_b", "coxph/all/efron/strata_weights_truncation"),
        pytest.param("surv_a", "coxph/", marks=slow),
        pytest.param("surv_b", "coxph/", marks=slow),
    ],
)
def test_cox_fits_are_those_of_r(shared, name, prefix):
    for expected, rows, response, options in reference(shared, name, prefix):
        formula = f"{response} ~ x1 + x2" + " + strata(stratum)" * ("strata" in expected["id"])
        fit = jl.fit(formula, rows, ties=expected["id"].split("/")[2], **options)
        assert close(fit.params, expected["coef"]), expected["id"]
        assert close(fit.bse, expected["se_robust"]), expected["id"]
        if hazard := expected.get("cumhaz_at_x0"):
            curve = fit.predict_survival({"x1": [0], "x2": [0]}, hazard["times"])
            assert close(-np.log(curve["survival"]), hazard["value"]), expected["id"]


@slow
def test_real_data_with_age_as_the_time(shared):
    table = pd.read_csv(shared / "data" / "survival" / "flchain.csv")
    for expected in json.loads((shared / "reference" / "coxph_flchain.json").read_text()):
        formula = expected["call"].removeprefix("coxph(").split(", data")[0].split(", subset")[0]
        rows = table[table["futime"] > 0] if "subset" in expected["call"] else table
        ties = "efron" if "efron" in expected["call"] else "breslow"
        fit = jl.fit(formula, rows, method="naive", ties=ties)
        assert close(fit.params, expected["coef"]) and close(fit.bse, expected["se_robust"])


@slow
@pytest.mark.parametrize("name", ["surv_a", "surv_b"])
def test_curves_are_those_of_r(shared, name):
    for expected, rows, response, options in reference(shared, name, "kaplan_meier/"):
        found = jl.kaplan_meier(
            f"{response} ~ x2", rows, times=expected["times"][:4], **options
        ).table
        assert found["group"].tolist() == expected["group"]
        assert close(found["survival"], expected["survival"]) and close(found["se"], expected["se"])


@slow
@pytest.mark.filterwarnings("ignore:An audit found no false link")
@pytest.mark.parametrize("name", ["surv_a", "surv_b"])
def test_chambers_matches_an_independent_calculation(shared, name):
    peers = [each for each in reference(shared, name, "postlink/ele/") if "tight" in each[0]["id"]]
    # postlink's coefficients hold only on untied times, and its errors nowhere.
    for expected, rows, _, _ in [
        *reference(shared, name, "numpy/ele/"),
        *peers * (name == "surv_a"),
    ]:
        stated, code = (
            expected["options"],
            rows["block"] - 1 if "blocks" in expected["id"] else 0 * rows["block"],
        )
        options = {"mismatch_rate": np.array(stated["m.rate"])[code], "block": code}
        if "audit.size" in stated:
            options["audit_size"] = np.array(stated["audit.size"])[code]
        fit = jl.fit(FORMULA, rows, method="chambers", ties="breslow", **options)
        assert close(fit.params, expected["coef"]), expected["id"]
        assert "postlink" in expected["id"] or close(fit.bse, expected["se"]), expected["id"]


def test_chambers_refuses_times_exchanged_between_strata():
    with pytest.raises(jl.JaxlinkError, match="within one stratum"):
        jl.fit(f"{FORMULA} + strata(site)", TABLE, mismatch_rate=0.1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([2, 5, 1000]))
@pytest.mark.slow
def test_the_estimate_solves_efrons_equation_written_as_a_loop(seed, steps):
    table = cohort(60, seed)
    table["time"] = np.ceil(table["time"] * steps)
    table["entry"] = np.floor(table["time"] * np.random.default_rng(seed).random(60) / 2)
    table["count"] = 1 + (table.index < 4)
    formula = "Surv(entry, time, status) ~ x1 + strata(x2)"
    beta = jl.fit(formula, table, method="naive", weights="count").params["x1"]
    assert abs(efrons_score(table.loc[table.index.repeat(table["count"])], beta)) < 1e-7


def efrons_score(rows, beta):
    total = 0
    for (group, time), died in rows.query("status == 1").groupby(["x2", "time"])["x1"]:
        x = rows["x1"][(rows["x2"] == group) & (rows["entry"] < time) & (rows["time"] >= time)]
        for gone in np.arange(len(died)) / len(died):
            r = np.append(np.exp(beta * x), -gone * np.exp(beta * died))
            total += died.mean() - np.average(np.append(x, died), weights=r)
    return total


@pytest.mark.parametrize(("times", "are_few"), [(7, True), (1000, True), (1001, False)])
def test_a_long_file_has_room_for_each_of_its_times(times, are_few):
    rows = np.random.default_rng(0).permutation(32_000)
    time, strata = 1.0 + rows % times, rows // times % 2
    arrays = {"x": np.ones((1, 32_000)), "y": np.stack([time, 1 + 0 * time]), "strata": strata}
    arrays["order"] = COX.row_order(arrays)
    model = COX.sized_for(arrays)
    with jax.enable_x64(True):
        links = links_from_arrays(arrays, rows_last=True)
        found = jax.jit(lambda each: model.arrange(each).at_risk(each.frequency))(links)
    later = pd.Series(time).groupby(strata).rank(method="max", ascending=False)
    assert model.has_few_times == are_few and np.array_equal(found, later)


@slow
def test_a_long_file_with_few_times_is_fitted_like_any_other():
    table = cohort(21_000).assign(time=lambda t: np.ceil(30 * t["time"]))
    table["entry"] = np.floor(table["time"] * np.random.default_rng(1).random(len(table)) / 2)
    fit = jl.fit("Surv(entry, time, status) ~ x1 + strata(x2)", table, method="naive")
    assert abs(efrons_score(table, fit.params["x1"])) < 1e-6
    x, y = (table[names].to_numpy()[None] for names in (["x1"], ["entry", "time", "status"]))
    batch = jl.fit_batch(x, y, "naive", family="cox", strata=table["x2"].to_numpy())
    assert np.allclose(batch.bse, fit.bse, rtol=1e-10, atol=0)


@pytest.mark.slow
def test_the_default_corrects_and_leaves_out_no_event():
    fit = jl.fit(FORMULA, TABLE, review="is_match", score="s")
    assert (abs(fit.params - [0.7, -0.5]) < 2.5 * fit.bse).all() and fit.naive.params["x1"] < 0.58
    assert "hazard ratio" in str(fit) and f"{TABLE['status'].sum():,}" in str(fit)
    assert "left out" not in " ".join(fit.notes)
    curve = fit.predict_survival({"x1": [0.5], "x2": [1]}, [0.5, 1, 9])
    truth = np.exp(-(np.array([0.5, 1]) ** 1.5) * np.exp(0.35 - 0.5))
    assert (abs(curve["survival"][:2] - truth) < 2.5 * curve["se"][:2]).all()
    assert np.isnan(curve["survival"][2])


@slow
@pytest.mark.parametrize(("late", "when"), [([8], "time 8"), ([8, 9], "times from 8 to 9")])
def test_it_counts_the_events_with_too_few_at_risk(late, when):
    """The last links at risk are reviewed and false, so the corrected risk set is empty."""
    false = TABLE[TABLE["is_match"] == 0][: len(late)].assign(time=late, status=1)
    early = TABLE.assign(status=TABLE["status"] * (TABLE["time"] < 1.5))
    table = pd.concat([early, false], ignore_index=True)
    said = f"left out {len(late)} of the {table['status'].sum():,} events, at {when}:"
    assert any(said in note for note in jl.fit(FORMULA, table, review="is_match").notes)


@slow
@pytest.mark.filterwarnings("ignore:The regression is not the same")  # Copies overstate the test.
@pytest.mark.parametrize("counted", [False, True])
def test_what_is_said_of_each_link_follows_the_tables_rows(counted):
    """The kernel gets them sorted by time."""
    table = TABLE.assign(count=1 + counted * (TABLE.index % 3))
    options = {"review": "is_match", "score": "s"}
    fit = jl.fit(FORMULA, table, **options, **({"weights": "count"} if counted else {}))
    in_order = table.loc[table.index.repeat(table["count"])].sort_values("time")
    other = jl.fit(FORMULA, in_order.reset_index(drop=True), **options)
    assert close(fit.params, other.params) and close(fit.bse, other.bse)
    assert close(fit.match_probabilities()[in_order.index], other.match_probabilities())


@slow
def test_a_plan_follows_the_tables_rows():
    in_order = TABLE.sort_values("time")
    one, other = (
        jl.plan(FORMULA, rows.reset_index(drop=True), review="is_match", budget=300)
        for rows in (TABLE, in_order)
    )
    assert close(one.links["review_prob"][in_order.index], other.links["review_prob"])


@pytest.mark.parametrize("copied", [0, 3])
def test_padding_does_not_decide_which_times_are_tied(copied):
    time = np.array([1, 1 + 2e-7, 1 + 1e-6, 100])
    with jax.enable_x64(True):
        risk = RiskSets.of(np.append(time, time[[copied] * 96]), None, None, None, places=100)
    assert risk.place[:4].tolist() == [0, 0, 1, 2]


@slow
def test_with_every_link_reviewed_it_is_the_fit_to_the_true_links():
    rounded = TABLE.assign(time=TABLE["time"].round(1))
    for fitted in (jl.fit, jl.kaplan_meier):
        formula = "Surv(time, status) ~ x2"
        one, other = (
            fitted(formula, rounded, review="true", stands_for="true links"),
            fitted(formula, rounded[rounded["true"]], method="naive"),
        )
        if fitted is jl.fit:
            assert close(one.params, other.params) and close(one.bse, other.bse)
        else:
            assert close(*(each.at([0.5, 1, 2])[["survival", "se"]] for each in (one, other)))


@slow
def test_compare_plan_and_batches():
    found = jl.compare(FORMULA, TABLE, review="is_match")
    assert (
        set(found.skipped) == {"chipperfield", "optimal"} and "not cox" in found.skipped["optimal"]
    )
    for name in ("reviewed", "augmented", "mixture", "chambers"):
        assert (abs(found.fits[name].params - [0.7, -0.5]) < 3 * found.fits[name].bse).all()
    plan = jl.plan(FORMULA, TABLE, review="is_match", budgets=[0, 300])
    assert plan.curve["se"][0] == pytest.approx(found.fits["augmented"].bse["x1"], rel=0.25)
    assert jl.plan(FORMULA, TABLE, mismatch_rate=0.2, score="s", budget=300).bse["x1"] < 0.06
    tables = [TABLE, TABLE.assign(time=TABLE["time"].mask(TABLE.index == 3))]
    x, y, review = (
        np.stack([t[c] for t in tables]) for c in (["x1", "x2"], ["time", "status"], "is_match")
    )
    fits = jl.fit_batch(x, y, family="cox", review=review)
    assert close(fits.params[0], found.fits["augmented"].params) and not fits.converged[1]


@slow
def test_the_commands(tmp_path, capsys):
    links, new, out = (str(tmp_path / name) for name in ("links.csv", "new.csv", "out.csv"))
    TABLE.to_csv(links, index=False)
    TABLE[["x1", "site"]][:2].to_csv(new, index=False)
    flags = ["--review", "is_match", "--out", out]
    assert (
        main(
            [
                "kaplan-meier",
                links,
                "Surv(time, status) ~ 1",
                *flags,
                "--plot",
                str(tmp_path / "a.png"),
            ]
        )
        == 0
    )
    assert pd.read_csv(out)["survival"].iloc[0] > 0.99 and (tmp_path / "a.png").exists()
    formula = "Surv(time, status) ~ x1 + strata(site)"
    assert main(["fit", links, formula, *flags, "--predict", new, "--times", "0.5", "1"]) == 0
    assert pd.read_csv(out)["predicted_time"].tolist() == [0.5, 1, 0.5, 1]


@slow
def test_every_option_at_once():
    table = (
        cohort(8000, seed=1).assign(entry=0.05, shift=lambda t: 0.2 * t["x1"]).query("time > entry")
    )
    table = table.assign(top=table["s"] > 3, home=table.index // 2)
    table["is_match"] = table["is_match"].mask(table["top"])
    options = {"safe": "top", "score": "s", "reviewer_accuracy": (1, 0.999), "cluster": "home"}
    formula = "Surv(entry, time, status) ~ x1 + x2 + strata(site) + offset(shift)"
    fit = jl.fit(formula, table, review="is_match", **options)
    assert (abs(fit.params - [0.5, -0.5]) < 2.5 * fit.bse).all() and fit.bse["x1"] < 0.04
    assert any("If 1% of the safe links were false" in note for note in fit.notes)


@slow
def test_an_offset_and_clusters_of_copies():
    plain = jl.fit(FORMULA, TABLE, method="naive", ties="breslow")
    twice = TABLE.loc[TABLE.index.repeat(2)].reset_index()
    fit = jl.fit(
        f"{FORMULA} + offset(x1 / 4)", twice, method="naive", ties="breslow", cluster="index"
    )
    assert close(fit.params, plain.params - [0.25, 0]) and close(fit.bse, plain.bse)


@pytest.mark.slow
def test_a_fit_fails_exactly_where_the_likelihood_is_monotone():
    random = np.random.default_rng(0)
    x, status = random.normal(size=(300, 9, 3)), random.random((300, 9)) < 0.6
    time = np.ceil(20 * random.exponential(size=(300, 9)) / np.exp(x.sum(axis=2)))
    fits = jl.fit_batch(x, np.dstack([time, status]), "naive", family="cox")
    assert 0.1 < fits.converged.mean() < 0.9
    for rows, times, ended, converged in zip(x, time, status, fits.converged, strict=True):
        event, other = np.nonzero(ended[:, None] & (times[:, None] <= times))
        if np.linalg.matrix_rank(np.vstack([leads := rows[event] - rows[other], [0, 0, 0]])) == 3:
            best = linprog(-leads.sum(axis=0), -leads, np.zeros(len(leads)), bounds=(-1, 1))
            named = monotone_likelihood(rows, np.stack([times, ended]), list("abc"))
            assert converged == (best.fun > -1e-7) == (named is None)


def test_a_stratum_with_no_event_is_noted():
    table = TABLE.assign(status=TABLE["status"] * (TABLE["site"] != "b"))
    fit = jl.fit("Surv(time, status) ~ x1 + strata(site)", table, method="naive")
    assert "There is no event in 1 of the strata: 'site=b'." in fit.notes


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        (FORMULA, {"time": TABLE["time"] - 0.1}, {}, "time of at least 0, but row"),
        ("Surv(x2, time, status) ~ x1", {}, {}, "later than its entry, but row"),
        (FORMULA, {"status": TABLE["status"] + 1}, {}, r"Surv\(time, status == 2\)"),
        (FORMULA, {"status": 0}, {}, "no events"),
        (FORMULA, {"status": TABLE["status"] * TABLE["x2"]}, {}, "monotone.*'x2'"),
        (FORMULA, {"x2": TABLE["time"] - TABLE["x1"]}, {}, "monotone: a mix of 'x1', 'x2'"),
        (FORMULA, {"x2": 3}, {}, "'x2' is constant"),
        (FORMULA, {}, {"ties": "exact"}, "Unknown ties"),
        (FORMULA, {}, {"link": "log"}, "cox model has no link"),
        (FORMULA, {}, {"method": "chipperfield", "review": "is_match"}, "not cox"),
        (FORMULA + " + strata(site)", {}, {"method": "mixture"}, "cannot use strata"),
        ("Surv(time, status) ~ 1", {}, {}, "use kaplan_meier"),
        ("Surv(time) ~ x1", {}, {}, r"Surv\(time, status\)"),
        ("status ~ x1 + strata(site)", {}, {}, "survival model"),
        ("status ~ x1", {}, {"ties": "efron"}, "binomial model has no ties"),
    ],
)
def test_refusals(formula, changes, options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.fit(formula, TABLE.assign(**changes), **{"method": "naive"} | options)
