"""The claims in the accuracy page on scores and on reviews as they are done. Run with -s."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import jaxlink as jl

pytestmark = pytest.mark.slow

REPS, CUTS = 1000, (0.5, 1.5, 2.5)


def design_l(false_share, reviews, cuts=(), n=40_000, separation=2.5, relatives=0.0, **more):
    return jl.Scenario.design(
        "L",
        n=n,
        match_rate=jl.Curve(logit(1 - false_share) + 0.3, (-0.4, -0.5)),
        score=jl.Score(separation, relatives),
        review_rate=jl.Bands(reviews, cuts),
        **more,
    )


def measured(name, scenario, methods):
    summary = jl.simulate(scenario, methods, reps=REPS, seed=0).summary()
    summary["rmse"] = summary["mse"] ** 0.5
    shown = ["method", "term", "failed", "bias", "bias_mcse", "rmse", "coverage"]
    print(f"\n{name}\n{summary[shown].round(4).to_string(index=False)}")
    return {method: rows.set_index("term") for method, rows in summary.groupby("method")}


# The last figure is the error of a NumPy prototype of the efficient weights.
ROWS = {
    "5%, 300 uniform": (design_l(0.05, 300), 0.020),
    "2%, 300 uniform": (design_l(0.02, 300), 0.019),
    "5%, 300 banded": (design_l(0.05, 300, CUTS), 0.021),
    "10%, 100 banded": (design_l(0.10, 100, CUTS), 0.030),
    "5%, 300 banded, relatives": (design_l(0.05, 300, CUTS, relatives=0.2), 0.032),
    "large": (design_l(0.03, 1000, CUTS, n=300_000), 0.0083),
    "large, relatives": (design_l(0.03, 1000, CUTS, n=300_000, relatives=0.2), 0.013),
}


@pytest.mark.parametrize("row", ROWS)
def test_design_l_with_its_score(row):
    scenario, prototype = ROWS[row]
    found = measured(
        row, scenario, ["naive", "augmented", "augmented:weighted", "augmented:efficient"]
    )
    weighted, efficient = (
        found[f"augmented:{n}"].loc["x1", "rmse"] for n in ("weighted", "efficient")
    )
    # The weights may give up a fifth, so as not to need an exact formula.
    assert efficient <= 1.1 * prototype and weighted <= 1.2 * efficient
    fits = found["augmented"]
    assert fits["coverage"].min() >= 0.93 and not fits["failed"].any()
    if fits["coverage"].max() > 0.985:
        pytest.xfail("With few false links in the review, the limits are too wide.")


@pytest.mark.parametrize("row", ROWS)
def test_design_l_without_its_score(row):
    fits = measured(row, ROWS[row][0], ["augmented:no-score"])["augmented:no-score"]
    assert fits["coverage"].min() >= 0.93


@pytest.mark.parametrize(
    "design", [(0.05, 300), (0.02, 300), (0.05, 300, CUTS), (0.1, 100, CUTS), (0.1, 100)]
)
def test_a_useless_score(design):
    fits = measured(f"useless {design}", design_l(*design, separation=0.0), ["augmented"])
    assert fits["augmented"]["coverage"].min() >= 0.93


def test_reviewers_who_err_at_stated_rates():
    scenario = design_l(0.05, 300, CUTS, reviewer_accuracy=(0.98, 0.9))
    fits = measured("reviewers who err", scenario, ["augmented"])["augmented"]
    assert (fits["bias"].abs() < 3 * fits["bias_mcse"]).all() and fits["coverage"].min() >= 0.93


def drifting_links(random, drift, n=40_000):
    """Design L, banded. Among true links the slope moves by `drift` per unit of score."""
    x1, x2 = random.normal(size=n), random.binomial(1, 0.3, n)
    true = random.random(n) < expit(logit(0.95) + 0.3 - 0.4 * x1 - 0.5 * x2)
    score = random.normal(2.5 * true)
    y = random.binomial(1, expit(-2 + (0.7 + drift * (score - 2.5)) * x1 + 0.5 * x2))
    table = pd.DataFrame({"y": np.where(true, y, np.roll(y, 1)), "x1": x1, "x2": x2, "s": score})
    band = np.digitize(score, CUTS)
    return table.assign(band=band, seen=np.where(table.groupby(band).cumcount() < 75, true, np.nan))


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
@pytest.mark.parametrize(("drift", "least", "most"), [(0, 0.025, 0.075), (0.1, 0.2, 1)])
def test_the_level_and_the_power_of_the_score_test(drift, least, most):
    random, options = np.random.default_rng(0), {"review": "seen", "review_strata": "band"}
    fits = (
        jl.fit("y ~ x1 + x2", drifting_links(random, drift), score="s", **options)
        for _ in range(REPS)
    )
    found = np.array([(f.score_test.pvalue, f.params["x1"], len(f.warnings)) for f in fits])
    p, slope, warned = found.T
    print(f"\ndrift {drift}: at 5% {np.mean(p < 0.05)}, at 0.2% {np.mean(p < 0.002)}, ", end="")
    print(f"slope {slope.mean():.4f}, any warning {np.mean(warned > 0)}")
    assert least <= np.mean(p < 0.05) <= most


def italian_links(folder):
    pairs = pd.read_csv(folder / "predictions.csv").query("match_weight > 0")
    links = jl.join(pairs, folder / "wave2008.csv", folder / "wave2010.csv", best=True)
    partner = pd.read_csv(folder / "truth.csv", index_col=0).iloc[:, 0]
    true = links["unique_id_a"].astype(int).map(partner) == links["unique_id_b"].astype(int)
    terms = [links["not_working_a"], (2008 - links["birth_year"] - 55) / 10, links["sex"] == 2]
    x = np.column_stack([np.ones(len(links)), *terms]).astype(float)
    return x, *(each.to_numpy() for each in (links["not_working_b"], true, links["match_weight"]))


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_a_score_loses_nothing_on_the_italian_survey(shared):
    x, y, true, score = italian_links(shared / "data" / "italy")
    truth = jl.fit_batch(x[None, true], y[None, true], "naive").params[0]
    rows = np.random.default_rng(0).integers(len(y), size=(2 * REPS, len(y)))
    review = np.where(np.arange(len(y)) < 500, true[rows], np.nan)
    errors = []
    for options in ({}, {"score": score[rows]}):
        fits = jl.fit_batch(x[rows], y[rows], review=review, **options)
        error = (fits.params - truth)[fits.converged]
        coverage = np.mean(np.abs(error) < 1.96 * fits.bse[fits.converged], axis=0)
        errors.append(np.sqrt(np.mean(error**2, axis=0)))
        print(f"\n{list(options)} {truth.round(3)} failed {np.sum(~fits.converged)}", end=" ")
        print(f"error {errors[-1].round(3)} coverage {coverage.round(3)}")
    assert coverage.min() >= 0.93 and np.all(errors[1] <= 1.05 * errors[0])


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
@pytest.mark.parametrize("false_share", [0.005, 0.05, 0.3])
@pytest.mark.parametrize(("cuts", "relatives"), [((), 0), (CUTS, 0), (CUTS, 0.2)])
def test_the_interval_for_precision(false_share, cuts, relatives):
    random, n, found = np.random.default_rng(0), 10_000, []
    for _ in range(2 * REPS):
        true = random.random(n) >= false_share
        band = np.digitize(random.normal(2.5 * (true | (random.random(n) < relatives))), cuts)
        seen = pd.Series(band).groupby(band).cumcount() < 300 // (len(cuts) + 1)
        table = {"band": band, "seen": np.where(seen, true, np.nan)}
        audit = jl.audit(table, review="seen", review_strata="band")
        found.append(np.array([true.mean(), *audit.precision_interval]) - audit.precision)
    truth, low, high = np.transpose(found)
    coverage, width = np.mean((low <= truth) & (truth <= high)), np.mean(high - low)
    # How many times as wide as limits, shrunk about the estimate, that would cover 0.95.
    excess = 1 / np.quantile(truth / np.where(truth < 0, low, high + 1e-12), 0.95)
    print(f"\n{false_share} {cuts} {relatives}: coverage {coverage:.3f}", end=", ")
    print(f"width {width:.4f}, {excess:.2f} times the need")
    assert coverage >= 0.94 and excess <= 1.3
