import json

import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import binomtest, hypergeom
from statsmodels.stats.inter_rater import aggregate_raters, fleiss_kappa

import jaxlink as jl
from jaxlink.cli.main import main


def linked(n=20_000, false_share=0.08, seed=0, cuts=(0.5, 1.5, 2.5), reviews=100):
    random = np.random.default_rng(seed)
    true = random.random(n) >= false_share
    score = random.normal(2.5 * true)
    table = pd.DataFrame({"s": score, "true": true, "band": np.digitize(score, cuts)})
    table["sex"] = random.choice(["f", "m"], n)
    return table.assign(is_match=np.where(table.groupby("band").cumcount() < reviews, true, np.nan))


TABLE = linked()
BANDED = {"review": "is_match", "review_strata": "band", "score": "s"}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 400), st.floats(0, 1), st.sampled_from([0.05, 0.2]))
def test_a_simple_review_of_a_vast_file_has_the_limits_of_clopper_and_pearson(size, share, alpha):
    true = round(share * size)
    table = {"is_match": [1, 0, np.nan], "count": [true, size - true, 10**12]}
    found = jl.audit(table, review="is_match", weights="count", alpha=alpha)
    exact = binomtest(true, size).proportion_ci(1 - alpha)
    assert found.precision == pytest.approx(true / size)
    assert found.precision_interval == pytest.approx((exact.low, exact.high), abs=1e-6)


def test_a_whole_review_leaves_no_doubt():
    found = jl.audit(TABLE, review="true")
    assert found.precision_interval == pytest.approx([TABLE["true"].mean()] * 2)


@pytest.mark.parametrize("reviews", [20, 50, 90])
def test_the_limits_hold_for_a_finite_file_with_any_number_of_false_links(reviews):
    def limits(found):
        table = {"is_match": [0, 1, np.nan], "count": [found, reviews - found, 100 - reviews]}
        return jl.audit(table, review="is_match", weights="count").precision_interval

    found, false = np.arange(reviews + 1), np.arange(101)[:, None]
    lower, upper = np.round(100 * np.transpose(list(map(limits, found))), 6)
    covers = (lower <= 100 - false) & (100 - false <= upper)
    assert np.sum(hypergeom.pmf(found, 100, false, reviews) * covers, axis=1).min() >= 0.95


def banded_limits(sizes, false, reviews):
    """Of the number of false links, from those found in each band."""
    counts = [(own, reviews - own, size - reviews) for size, own in zip(sizes, false, strict=True)]
    table = {
        "seen": [0, 1, np.nan] * len(sizes),
        "band": np.repeat(sizes, 3),
        "n": np.ravel(counts),
    }
    found = jl.audit(table, review="seen", review_strata="band", weights="n")
    return sum(sizes) * (1 - np.array(found.precision_interval[::-1]))


def test_a_large_banded_review_has_the_limits_of_a_stratified_sample():
    sizes, shares, reviews = np.array([20_000, 30_000, 90_000]), np.array([0.9, 0.5, 0.05]), 5000
    error = np.sqrt(np.sum(sizes * (sizes - reviews) * shares * (1 - shares) / (reviews - 1)))
    limits = banded_limits(sizes, np.round(shares * reviews), reviews)
    assert (limits - sizes @ shares) / error == pytest.approx([-1.96, 1.96], rel=0.04)


@pytest.mark.parametrize("hidden", [0, 50, 110, 125, 140, 200])
def test_the_limits_hold_for_false_links_in_a_lightly_reviewed_band(hidden):
    sizes, found = [60, 2000], np.arange(15)
    chances = hypergeom.pmf(found, 2000, hidden, 50)
    lower, upper = np.transpose([banded_limits(sizes, [50, own], 50) for own in found])
    assert chances @ ((lower <= 60 + hidden + 1e-6) & (60 + hidden <= upper + 1e-6)) >= 0.95


def test_probabilities_are_held_against_the_chance_of_a_true_link():
    found = jl.audit(
        {"true": [1] * 93 + [0] * 7, "p": [0.95] * 100}, review="true", probability="p"
    )
    exact, row = binomtest(93, 100).proportion_ci(), found.calibration.iloc[0]
    assert (row["lower"], row["upper"]) == pytest.approx((exact.low, exact.high))
    assert (row["precision"], row["verdict"]) == (0.93, "within the limits")


def test_links_with_no_score_are_reported_apart():
    table = TABLE.assign(s=expit(TABLE["s"]).mask(TABLE.index % 100 == 7))
    found = jl.audit(table, **BANDED, bands=2, thresholds=[0])
    assert found.bands[["band", "links"]].iloc[-1].tolist() == ["(missing)", 200]
    assert (found.nobs, found.thresholds["links"][0]) == (20_000, 19_800)
    assert found.calibration["linker_says"][0] == pytest.approx(table["s"].mean())


def test_bands_groups_and_thresholds():
    found = jl.audit(TABLE, by=["sex"], thresholds=[0.5, 1.5], **BANDED)
    shares, sizes = TABLE.groupby("band")["is_match"].mean(), TABLE.groupby("band").size()
    assert found.precision == pytest.approx(np.average(shares, weights=sizes))
    assert np.allclose(found.bands["precision"], shares)
    last = found.thresholds.iloc[-1]
    assert last["links"] == sizes[2:].sum()
    assert last["precision"] == pytest.approx(np.average(shares[2:], weights=sizes[2:]))
    assert last["true_links_lost"] == round(shares[:2] @ sizes[:2])
    truth = TABLE.groupby("sex")["true"].mean().to_numpy()
    assert np.all((found.groups["lower"] < truth) & (truth < found.groups["upper"]))


def test_a_score_in_steps_is_cut_between_them():
    steps = np.array([-1.017269782, 2.4, 5.925244724, np.inf])[TABLE["band"]]
    found = jl.audit(TABLE, **BANDED | {"score": steps}, bands=4).bands
    assert found["band"].tolist()[:2] == ["under 2", "2 to under 6"] and found["links"].min() > 0


def test_hopeful_probabilities_are_found_out():
    odds = np.log(0.92 / 0.08) + 2.5 * TABLE["s"] - 2.5**2 / 2
    honest = jl.audit(TABLE.assign(match_probability=expit(odds)), **BANDED).calibration
    hopeful = jl.audit(TABLE.assign(q=expit(odds + 3)), probability="q", **BANDED).calibration
    assert set(honest["verdict"]) == {"within the limits"}
    assert hopeful["verdict"].tolist()[:3] == ["too hopeful"] * 3


def test_agreement_is_that_of_fleiss():
    random = np.random.default_rng(1)
    names = ["a", "b", "c"]
    table = TABLE.assign(
        **{n: abs(TABLE["is_match"] - (random.random(len(TABLE)) < 0.1)) for n in names}
    )
    found = jl.audit(table, **BANDED | {"review": names}).agreement
    assert found.kappa == pytest.approx(fleiss_kappa(aggregate_raters(table[names].dropna())[0]))


def test_safe_links_and_reviewer_errors():
    unseen = TABLE.assign(is_match=TABLE["is_match"].mask(TABLE["band"] == 3))
    found = jl.audit(unseen, safe=unseen["band"] == 3, reviewer_accuracy=(1, 0.9), **BANDED)
    shares = (TABLE.groupby("band")["is_match"].mean() - 0.1) / 0.9
    assert np.allclose(found.bands["precision"], [*shares[:3], 1])
    assert any("assumed true" in note for note in found.notes)


def test_a_banded_review_that_is_not_declared_is_warned_of():
    with pytest.warns(jl.JaxlinkWarning, match="review_strata"):
        jl.audit(TABLE, review="is_match", score="s")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a clerical review"),
        ({"review": "is_match", "thresholds": [1]}, "give score"),
        (BANDED | {"bands": [2, 1]}, "scores that rise"),
        (BANDED | {"bands": 10**9}, "bands are too many"),
        (BANDED | {"thresholds": range(10**9)}, "thresholds are too many"),
        (BANDED | {"by": "s"}, "too many"),
        (BANDED | {"probability": "s"}, "between 0 and 1"),
        (BANDED | {"cluster": "sex"}, "audit cannot use cluster"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.audit(TABLE, **options)


def test_the_command_prints_json_and_writes_a_page(tmp_path, capsys):
    TABLE.assign(sex=TABLE["sex"].replace("f", "<b>$f$")).to_csv(
        tmp_path / "links.csv", index=False
    )
    flags = [
        "--review",
        "is_match",
        "--review-strata",
        "band",
        "--score",
        "s",
        "--by",
        "sex",
        "--json",
        "--report",
    ]
    assert main(["audit", str(tmp_path / "links.csv"), *flags, str(tmp_path / "a.html")]) == 0
    assert json.loads(capsys.readouterr().out)["precision"] == jl.audit(TABLE, **BANDED).precision
    page = (tmp_path / "a.html").read_text("utf-8")
    assert page.count("<img") == 3 and "&lt;b&gt;" in page and "<b>$" not in page


def test_linked_and_unlinked_records_are_compared(tmp_path):
    table = support.cohort().assign(
        person_id=lambda t: t.index,
        record=lambda t: t.index + 1,
        sex=lambda t: np.where(t["x1"] > 0, "F", "M"),
    )
    found = jl.audit(table.drop(columns="true"), review="is_match", linked="linked")
    groups, balance = table.groupby("linked")["x1"], found.balance.set_index("variable")
    assert list(balance.index) == ["x1", "x2", "end", "sex = F", "sex = M"]
    expected = groups.mean().diff()[1] / groups.var(ddof=0).mean() ** 0.5
    assert balance.loc["x1", "difference"] == pytest.approx(expected)
    assert (found.nobs, found.unlinked) == (groups.size()[1], groups.size()[0])
    assert found.precision == pytest.approx(table["is_match"].mean())
    unreviewed = jl.audit(table, linked="linked", covariates="x1")
    assert (
        unreviewed.balance.equals(found.balance[:1]) and unreviewed.to_dict()["precision"] is None
    )
    jl.write_report(unreviewed, tmp_path / "audit.html")
    assert "Linked against unlinked" in (tmp_path / "audit.html").read_text("utf-8")


def test_recall_is_the_accepted_share_of_the_true_candidates():
    table = support.linked()
    is_link, seen = table["score"] >= 1, table["is_match"]
    found = jl.audit(table, review="is_match", score="score", accepted=1, thresholds=[1])
    true = seen.groupby(is_link).mean() * is_link.value_counts()
    assert found.recall == pytest.approx(true[True] / true.sum()) == found.thresholds["recall"][0]
    assert found.nobs == is_link.sum() and found.precision == pytest.approx(seen[is_link].mean())
    with pytest.raises(jl.JaxlinkError, match="not accepted too"):
        jl.audit(table.assign(ok=is_link), review=seen.where(is_link), accepted="ok")


def test_the_limits_of_recall_hold_where_nearly_all_was_reviewed():
    """Of 200 accepted pairs 195 are true, and of 20 others 4."""

    def covers(false_seen, lost_seen):
        counts = [180 - false_seen, false_seen, 20, lost_seen, 18 - lost_seen, 2]
        table = {"seen": [1, 0, np.nan] * 2, "ok": [1, 1, 1, 0, 0, 0], "n": counts}
        low, high = jl.audit(table, review="seen", accepted="ok", weights="n").recall_interval
        return low - 1e-9 <= 195 / 199 <= high + 1e-9

    chances = np.outer(hypergeom.pmf(range(6), 200, 5, 180), hypergeom.pmf(range(5), 20, 4, 18))
    assert sum(chance * covers(*seen) for seen, chance in np.ndenumerate(chances)) >= 0.95


@pytest.mark.parametrize("threshold", [-0.5, 1])
def test_the_limits_of_recall_hold(threshold):
    covered = []
    for table in map(support.linked, range(200)):
        found = jl.audit(
            table.assign(ok=table["score"] >= threshold).drop(columns="score"),
            review="is_match",
            accepted="ok",
        )
        recall = (table["score"] >= threshold)[table["truth"] == 1].mean()
        covered.append(found.recall_interval[0] <= recall <= found.recall_interval[1])
    assert np.mean(covered) >= 0.93
