"""The linker's score, and reviews as they are done."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import jaxlink as jl
from jaxlink.methods.augmented.score import standard_score

FORMULA = "y ~ x"


def banded_links(n=6000, seed=0, drift=0.0):
    random = np.random.default_rng(seed)
    x, true = random.normal(size=n), random.random(n) < 0.88
    score = random.normal(2.5 * true)
    y = random.binomial(1, expit(-0.5 + (1 + drift * (score - 2.5)) * x))
    table = pd.DataFrame({"x": x, "y": np.where(true, y, np.roll(y, 1)), "s": score, "true": true})
    table["band"] = np.digitize(score, [0.5, 1.5, 3])
    seen = table.groupby("band").cumcount() < 100
    table["p"] = seen.groupby(table["band"]).transform("mean")
    return table.assign(is_match=np.where(seen, true, np.nan), top=table["band"] == 3)


TABLE = banded_links()
UNSEEN = TABLE.assign(is_match=TABLE["is_match"].mask(TABLE["top"]))
X = sm.add_constant(TABLE[["x"]].to_numpy())


def fit(table=TABLE, **options):
    options = {"review": "is_match", "review_strata": "band", "score": "s", **options}
    return jl.fit(FORMULA, table, **options)


def solves(fitted, counts, table=TABLE):
    """Whether the estimates are a root of Σ counts · x (y − μ)."""
    return np.allclose(X.T @ (counts * (table["y"] - expit(X @ fitted.params))), 0, atol=1e-5)


def test_a_score_sharpens_the_fit_and_a_note_points_to_it():
    plain = fit(TABLE.rename(columns={"s": "match_weight"}), score=None)
    scored = fit()
    assert scored.bse["x"] < 0.7 * plain.bse["x"] and abs(scored.params["x"] - 1) < 0.12
    assert any("'match_weight' looks like the linker's score" in note for note in plain.notes)
    assert plain.score_test is None and scored.score_test.df == 2


@pytest.mark.parametrize("change", [expit, lambda s: 3 * s - 40])
def test_the_scale_of_a_score_does_not_matter(change):
    assert np.allclose(fit(score=change(TABLE["s"])).params, fit().params, atol=1e-8)


@pytest.mark.parametrize(
    "score",
    [TABLE["band"], expit(4 * TABLE["s"]).round(2), TABLE["s"].mask(TABLE["s"] > 4, np.inf)],
    ids=["steps", "rounded probability", "certain matches"],
)
def test_a_coarse_score_serves_too(score):
    assert fit(score=score).bse["x"] < 1.2 * fit().bse["x"]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e12, 1e12) | st.floats(0, 1), min_size=8, max_size=8))
def test_any_score_keeps_its_order_and_stays_finite(values):
    with jax.enable_x64(True):
        z = np.asarray(jax.jit(standard_score)(np.sort(values), np.ones(8)))
    assert np.all(np.diff(z) >= -1e-12) and np.abs(z).max() <= 4


def test_a_rare_step_is_not_lost():
    with jax.enable_x64(True):
        z = jax.jit(standard_score)(np.repeat([3.0, 9.0], [2, 98]), np.ones(100))
    assert z.tolist() == pytest.approx([-4] * 2 + [1 / 7] * 98)


def test_a_slope_that_changes_with_the_score_matters_only_to_the_weights():
    with pytest.warns(jl.JaxlinkWarning, match="not the same among true links at every score"):
        fit(banded_links(drift=0.5), method="augmented:weighted")
    assert not fit(banded_links(drift=0.5)).warnings


@pytest.mark.slow
def test_the_batch_agrees_with_the_table():
    tables = [TABLE, banded_links(seed=1)]
    x = np.stack([sm.add_constant(table[["x"]]) for table in tables])
    y, review, p, s = (np.stack([t[c] for t in tables]) for c in ("y", "is_match", "p", "s"))
    fits = jl.fit_batch(x, y, review=review, review_prob=p, score=s)
    assert np.allclose(fits.params[1], fit(tables[1]).params)
    assert np.allclose(fits.bse[0], fit().bse)
    with pytest.raises(jl.JaxlinkError, match="score must vary between links, but is always 1"):
        jl.fit_batch(x, y, review=review, review_prob=p, score=np.ones_like(s))


def test_the_variance_adds_a_share_of_the_reviews_own_to_the_sandwich():
    fitted = fit(stands_for="true links", score=None)
    pi, mu = fitted.match_probabilities(use_review=False), expit(X @ fitted.params)
    seen, p = TABLE["is_match"].notna(), TABLE["p"]
    counts = pi + seen / p * (TABLE["true"] - pi)
    bread = np.linalg.inv((X.T * (counts * mu * (1 - mu)).to_numpy()) @ X)
    squares = (X @ bread * (TABLE["y"] - mu).to_numpy()[:, None]).T ** 2
    # The held-out residuals are not public, but give the influence values that the engine sums.
    from jaxlink.core import kernel

    influence = kernel.run(fitted._prepared.method, fitted._sample, with_influence=True).influence
    assert solves(fitted, counts)
    variance, false_links = (pi * (1 - pi) * (1 / p - 1)).to_numpy(), (1 - pi)[seen].sum()
    pilot = np.array([1 + 0 * X[:, 1], (X[:, 1] - X[:, 1].mean()) / X[:, 1].std()]) ** 2
    pilot *= (TABLE["y"].to_numpy() - expit(X @ fitted.naive.params)) ** 2
    heaviness = (1 - 3 * pi * (1 - pi)) / p**2 * (pilot / (pilot @ variance)[:, None]).max(axis=0)
    share = np.clip(heaviness / 2, 2 / false_links / (1 + (false_links / 24) ** 4), 1)
    added = fitted.bse**2 - np.sum((influence / len(X)) ** 2, axis=1)
    assert np.allclose(added, squares @ (share * variance), rtol=1e-5, atol=0)


def test_safe_links_count_once_and_the_review_stands_for_the_rest():
    counts = np.where(UNSEEN["top"], 1, UNSEEN["is_match"].fillna(0) / UNSEEN["p"])
    assert solves(fit(UNSEEN, method="reviewed", safe="top", score=None), counts)
    fitted = fit(UNSEEN, safe="top", score=None)
    assert fitted.method == "augmented"
    assert fitted.false_link_rate == pytest.approx(1 - counts.mean())
    assert (fitted.match_probabilities()[UNSEEN["top"]] == 1).all()
    by_chances = fit(
        UNSEEN, safe="top", score=None, review_strata=None, review_prob=UNSEEN["p"] * ~UNSEEN["top"]
    )
    assert np.allclose(by_chances.params, fitted.params)


@pytest.mark.slow
def test_false_links_among_the_safe_ones_would_steepen_the_slope():
    def slope(rate):
        notes = fit(UNSEEN, safe="top", safe_false_rate=rate).notes
        return float(next(n for n in notes if "safe links were false" in n).split()[-1][:-1])

    stated = fit(UNSEEN, safe="top").params["x"]
    assert slope(1e-9) == pytest.approx(stated, abs=1e-3) and stated + 0.03 < slope(0.1)


def test_unsure_counts_as_the_stated_share():
    unsure = TABLE["is_match"].notna() & (TABLE.index % 7 == 0)
    words = TABLE["is_match"].map({1: "yes", 0: "no"}).mask(unsure, "Not sure")
    fitted = fit(review=words, unsure=0.25, method="reviewed", score=None)
    assert solves(fitted, TABLE["is_match"].mask(unsure, 0.25).fillna(0) / TABLE["p"])
    assert "counts as 0.25 of a true link" in " ".join(fitted.notes)


def test_several_reviewers_count_by_their_mean():
    second = TABLE["is_match"].mask(TABLE.index % 10 == 0, 1 - TABLE["is_match"])[:200]
    table = TABLE.assign(second=second)
    fitted = fit(table, review=["is_match", "second"], method="reviewed", score=None)
    assert solves(fitted, table[["is_match", "second"]].mean(axis=1).fillna(0) / TABLE["p"])
    differ = (second != TABLE["is_match"][:200])[second.notna()].mean()
    assert f"differ {differ:.1%}" in " ".join(fitted.notes)
    assert fit(table, review="is_match,second").params.equals(
        fit(table, review=table[["is_match", "second"]]).params
    )


@pytest.mark.slow
def test_known_reviewer_errors_are_undone():
    fitted = fit(reviewer_accuracy=(0.98, 0.9), method="reviewed", score=None)
    assert solves(fitted, ((TABLE["is_match"] - 0.1) / 0.88).fillna(0) / TABLE["p"])
    perfect = fit(reviewer_accuracy="1,1")
    assert np.allclose(perfect.params, fit().params) and np.allclose(perfect.bse, fit().bse)


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_compare_skips_the_methods_that_take_decisions_as_right():
    options = {"review": "is_match", "review_strata": "band", "reviewer_accuracy": (0.98, 0.9)}
    found = jl.compare(FORMULA, TABLE, methods=["naive", "reviewed", "mixture"], **options)
    assert list(found.fits) == ["naive", "reviewed"] and "as right" in found.skipped["mixture"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"score": TABLE["s"].mask(TABLE.index > 4)}, "score .* is missing for 5,995"),
        (TABLE.assign(s=2.5), {}, "score must vary between links, but is always 2.5"),
        (TABLE.assign(s=["high", *TABLE["s"][1:]]), {}, "'high' in row 1"),
        (
            TABLE,
            {"review": None, "review_strata": None, "method": "augmented"},
            "needs a clerical review",
        ),
        (TABLE, {"method": "mixture"}, "mixture cannot use score"),
        (UNSEEN, {}, "No link of stratum '3' was reviewed.* mark them as safe"),
        (UNSEEN, {"review_strata": None, "review_prob": TABLE["p"] * ~TABLE["top"]}, "as safe"),
        (TABLE.assign(top=1).replace({"is_match": {0: 1}}), {"safe": "top"}, "Every link is safe"),
        (TABLE, {"reviewer_accuracy": (0.5, 0.5)}, "add up to more than 1, not 1"),
        (TABLE, {"reviewer_accuracy": (98, 90)}, "at most 1, not 98"),
        (TABLE, {"reviewer_accuracy": 0.9}, "two numbers"),
        (TABLE.replace({"is_match": {0: 0.5}}), {}, "--unsure 0.5"),
        (TABLE, {"unsure": 2}, "between 0 and 1, not 2"),
        (TABLE, {"review": ["is_match", "is_match"]}, "'is_match' twice"),
        (
            TABLE.replace({"is_match": {0: 0.5}}),
            {"unsure": 0.5, "method": "chipperfield", "score": None},
            "only augmented and reviewed",
        ),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        fit(table, **options)


@pytest.mark.parametrize("pilot", [False, True])
def test_a_banded_plan_draws_fixed_numbers_with_the_chances_that_it_states(pilot):
    start = {"review": "first"} if pilot else {"mismatch_rate": 0.12}
    table = TABLE[["x", "y", "s", "true"]].assign(first=TABLE["true"][:150].astype(float))
    plan = jl.plan(FORMULA, table, score="s", budget=400, bands=4, **start)
    links = plan.links
    left = links[150 * pilot :].groupby("band")["to_review"].transform("mean")
    assert links["to_review"].sum() == plan.bands["to_review"].sum() == 400
    assert np.allclose(
        links["review_prob"][150 * pilot :], 0.025 * pilot + (1 - 0.025 * pilot) * left
    )
    assert plan.curve.eval("se <= 1.001 * se_uniform").all()
    assert pilot != any("assumed to rise" in note for note in plan.notes)

    def reported(seed):
        drawn = jl.plan(FORMULA, table, score="s", budget=400, bands=4, seed=seed, **start).links
        review = (
            drawn["true"]
            .astype(float)
            .where((drawn["to_review"] == 1) | (drawn.index < 150 * pilot))
        )
        return jl.fit(FORMULA, drawn, review=review, score="s").bse["x"]

    assert np.median([*map(reported, range(3))]) == pytest.approx(plan.bse["x"], rel=0.25)


@pytest.mark.slow
def test_a_plan_leaves_safe_links_alone_and_takes_cuts():
    options = {"score": "s", "safe": "top", "mismatch_rate": 0.15, "bands": [0.5, 1.5, 3]}
    plan = jl.plan(FORMULA, TABLE.drop(columns="band"), budget=300, **options)
    assert plan.bands["links"].tolist() == np.bincount(TABLE["band"]).tolist()
    assert not plan.links.query("top")[["review_prob", "to_review"]].any(axis=None)


def test_a_plan_says_when_a_review_cannot_beat_the_naive_fit():
    with pytest.warns(jl.JaxlinkWarning, match="too small to improve on the naive"):
        jl.plan(FORMULA, TABLE[TABLE["true"]], mismatch_rate=0.01, budget=60)
    plan = jl.plan(FORMULA, TABLE, mismatch_rate=0.12, budget=600)
    naive = jl.fit(FORMULA, TABLE, method="naive").params["x"]
    truth = jl.fit(FORMULA, TABLE[TABLE["true"]], method="naive").params["x"]
    assert plan.naive_error == pytest.approx(truth - naive, rel=0.3)


def test_the_false_link_rate_counts_safe_links_as_true():
    table = TABLE.assign(
        seen=np.where(~TABLE["top"] & (TABLE.index % 9 == 0), TABLE["true"], np.nan)
    )
    fitted = fit(
        table, review="seen", review_strata=None, safe="top", method="reviewed", score=None
    )
    assert fitted.false_link_rate == pytest.approx(
        (1 - table["seen"].mean()) * (~table["top"]).mean()
    )


@pytest.mark.slow
def test_a_blank_score_in_a_batch_gets_the_median_too():
    score = TABLE["s"].mask(TABLE.index == 7)
    arrays = {"review": TABLE["is_match"], "review_prob": TABLE["p"], "score": score}
    with pytest.warns(jl.JaxlinkWarning, match="missing for 1 links, which get the median"):
        fits = jl.fit_batch(X[None], TABLE["y"].to_numpy()[None], **arrays)
    assert np.allclose(fits.params[0], fit(score=score).params)
