"""The claims in docs/explanation/accuracy.md against a perfect linkage. Run with -s."""

import jax
import numpy as np
import pandas as pd
import pytest
from inexact import (
    BROUGHT,
    COX,
    CRUDE,
    CURVE,
    EXACT,
    GAUSSIAN,
    INTERACTION,
    MEAN,
    REPS,
    SEED,
    WITH_AND_WITHOUT,
    Design,
    as_table,
    assert_sound,
    by_its_limits,
    measured,
    score_rising_with_x,
    shown,
)
from test_score_targets import italian_links

import jaxlink as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")]

CUTS = (0.5, 1.5, 2.5)
REVIEW = {"review": "is_match", "score": "score"}


def many_covariates(random, n):
    """Twelve correlated numbers and seven dummies, of which the rarest has a twentieth."""
    numbers = 0.8 * random.normal(size=(12, n)) + 0.6 * random.normal(size=n)
    return np.vstack([numbers, random.random((7, n)) < np.linspace(0.05, 0.5, 7)[:, None]])


def skewed_covariates(random, n):
    return np.array([random.lognormal(0, 0.5, n) - 1, random.binomial(1, 0.2, n)])


def score_with_a_low_tail(true, x, noise):
    """Where x2 is 1, a tenth of the true links score as false ones do, as if names had changed."""
    has_changed = (x[1] == 1) & (np.arange(len(true)) % 10 == 0)
    return 3 * (true & ~has_changed) + noise


WIDE = Design(
    lambda x: -1 + np.resize([0.3, -0.2, 0.1], len(x)) @ x - 0.2 * x[0] ** 2 + 0.4 * x[1] * x[-1],
    lambda x: -2.8 + 0.6 * x[0] + 0.8 * x[-1],
    covariates=many_covariates,
    n=20_000,
    score=lambda true, x, noise: true * (3 + 0.4 * x[0] - 0.5 * x[-1]) + noise,
)
# With the error of the first slope that an independent prototype in NumPy had.
STATED = {
    "exact": (EXACT, 0.028),
    "interaction": (INTERACTION, 0.022),
    "curve": (CURVE, 0.025),
    "gaussian": (GAUSSIAN, 0.012),
    "crude": (CRUDE, 0.047),
    "mean": (MEAN, 0.032),
    "brought": (BROUGHT, 0.013),
    "a mild drift with the score": (EXACT.but(more_slope=lambda u: 0.05 * u), 0.028),
    "a strong drift": (EXACT.but(more_slope=lambda u: 0.15 * u), 0.029),
    "the lowest tenth": (EXACT.but(more_slope=lambda u: -0.5 * (u < -1.2816)), 0.027),
}
FURTHER = {
    "cox": COX,
    "wide": WIDE,
    "hazards that cross": COX.but(n=10_000, shape=lambda x: 0.8 + x[1], score=score_rising_with_x),
    "a score that rises with x": CURVE.but(score=score_rising_with_x),
    "the same, banded": CURVE.but(score=score_rising_with_x, cuts=CUTS),
    "the same, with safe links": CURVE.but(score=score_rising_with_x, safe_above=3),
    "a low tail of scores": INTERACTION.but(score=score_with_a_low_tail),
    "poisson, skewed": Design(
        lambda x: 0.5 + np.tanh(x[0]) + 0.4 * x[1],
        lambda x: -2.4 + 0.7 * x[0],
        "poisson",
        n=20_000,
        covariates=skewed_covariates,
        score=score_rising_with_x,
    ),
    "gamma, small": INTERACTION.but(family="gamma", n=3000, reviews=300),
}


@pytest.mark.parametrize("name", STATED)
def test_the_default_gives_what_a_perfect_linkage_would(name):
    design, prototype = STATED[name]
    methods = {"naive": ("naive", "score", "link_predictors"), "default": (None,)}
    methods["weighted"] = ("augmented:weighted",)
    figures = shown(name, measured(design.draw, design.options, methods))["default"]
    assert_sound(figures)
    assert figures["error"].iloc[min(1, len(figures) - 1)] <= 1.1 * prototype


MISSED = {
    "wide": "Held-out predictions with twenty coefficients make some limits too wide.",
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.xfail(n in MISSED, reason=MISSED.get(n, ""), strict=True))
        for n in FURTHER
    ],
)
def test_on_further_designs_with_a_score_and_without(name):
    design = FURTHER[name]
    figures = shown(name, measured(design.draw, design.options, WITH_AND_WITHOUT))
    for label in WITH_AND_WITHOUT:
        assert_sound(figures[label], most=0.99)


def logistic(beta, row):
    x = jax.numpy.array([1, row["x1"], row["x2"]])
    return x * (row["y"] - jax.nn.sigmoid(x @ beta))


def corrected(table):
    if "is_match" not in table:
        return jl.solve(logistic, np.zeros(3), dict(table))
    return jl.correct(logistic, np.zeros(3), table, brings="y", **REVIEW)


def by(analysis, *arguments, brings, **options):
    def analysed(table):
        known = REVIEW | {"brings": brings} if "is_match" in table else {}
        return analysis(*arguments, table, **options, **known)

    return analysed


# In each, x1 predicts both a false link and the response, and the analysis does not name it.
SURVIVAL = COX.but(false_log_odds=lambda x: -2.2 + 0.8 * x[0] + 0.5 * x[1], n=10_000)
TIMES = ["time", "status"]
ESTIMANDS = {
    "a crude hazard ratio": (SURVIVAL, by(jl.fit, "Surv(time, status) ~ x2", brings=TIMES)),
    "curves": (
        SURVIVAL,
        by(jl.kaplan_meier, "Surv(time, status) ~ x2", brings=TIMES, times=[0.3, 0.8, 1.4]),
    ),
    "a table": (
        CRUDE.but(terms=None, n=10_000),
        by(jl.tabulate, "x2", "y", brings="y"),
    ),
    "quantiles": (
        GAUSSIAN.but(n=10_000),
        by(jl.quantile, "y", brings="y", shares=[0.1, 0.5, 0.9]),
    ),
    "correct": (CURVE.but(n=10_000), corrected),
}


@pytest.mark.parametrize("name", ESTIMANDS)
def test_other_estimands(name):
    design, analyse = ESTIMANDS[name]

    def both(random):
        drawn = design.draw(random)
        return analyse(as_table(drawn)), analyse(as_table(drawn, "perfect_")).params

    assert_sound(by_its_limits(name, both))


def resampled(x, y, true, score, n, reviews):
    def draw(random):
        rows = random.integers(len(y), size=n)
        review = np.where(np.arange(n) < reviews, true[rows], np.nan)
        return {"x": x[rows], "y": y[rows], "score": score[rows], "review": review}

    return draw


def on_real_people(name, draw, target):
    methods = {"naive": ("naive", "score")} | WITH_AND_WITHOUT
    figures = shown(name, measured(draw, {}, methods, target=target))
    return pd.concat(figures[label] for label in WITH_AND_WITHOUT)


def test_on_the_health_file_against_its_true_responses(shared):
    folder = shared / "data" / "health"
    links = pd.read_csv(folder / "links.csv").merge(pd.read_csv(folder / "truth.csv"))
    x = links.assign(one=1)[["one", "chronic", "limited", "free_care"]].to_numpy(float)
    y, true, score, truth = links[
        ["frequent_visits", "true_match", "match_weight", "true_frequent_visits"]
    ].T.to_numpy(float)
    target = jl.fit_batch(x[None], truth[None], "naive").params[0]
    draw = resampled(x, y, true, score, len(y), 525)
    assert on_real_people("Health", draw, target)["coverage"].between(0.92, 0.98).all()
    # In this one file, even a review of every link misses by up to 0.4 of these standard errors.
    reviewed = jl.fit_batch(x[None], y[None], review=true[None]).params[0]
    assert_sound(on_real_people("Health, against a review of every link", draw, reviewed))


def test_on_the_italian_survey_against_a_review_of_every_link(shared):
    """Not working in 2010, on age in decades and sex. A fifth of the records have no partner."""
    x, y, true, score = italian_links(shared / "data" / "italy")
    x = x[:, [0, 2, 3]]
    target = jl.fit_batch(x[None], y[None], review=true[None]).params[0]
    figures = on_real_people("Italy", resampled(x, y, true, score, 40_000, 1000), target)
    assert figures["coverage"].between(0.92, 0.98).all()
    if figures["bias"].abs().max() >= 0.25:
        pytest.xfail("With no score, one coefficient's bias is a quarter of its standard error.")


def test_a_pilot_and_an_aimed_review_come_near_a_perfect_linkage():
    perfect, predicted = [], []

    def aimed(random):
        drawn = EXACT.but(reviews=150).draw(random)
        options = {"budget": 350, "budgets": [], "seed": int(random.integers(2**31))}
        plan = jl.plan("y ~ x1 + x2", as_table(drawn), term="x1", **REVIEW, **options)
        is_seen = (drawn["review"] >= 0) | (plan.links["to_review"] == 1)
        table = plan.links.assign(is_match=np.where(is_seen, drawn["true"], np.nan))
        perfect.append(jl.fit("y ~ x1 + x2", as_table(drawn, "perfect_"), method="naive").params)
        predicted.append(plan.bse["x1"])
        return jl.fit("y ~ x1 + x2", table, **REVIEW)

    figures = by_its_limits("aimed", aimed, np.array([-1, 0.7, 0.5]))
    least = np.std(perfect, axis=0)[1]
    print(f"  predicted {np.mean(predicted):.4f}, and a perfect linkage has {least:.4f}")
    assert_sound(figures)
    assert figures["error"][1] <= 1.5 * least
    assert np.mean(predicted) == pytest.approx(figures["error"][1], rel=0.15)


@pytest.mark.parametrize(("false_log_odds", "pays"), [(-5.3, False), (-1.7, True)])
def test_a_fit_says_when_correcting_does_not_pay(false_log_odds, pays):
    """With 0.5% or 15% of the links false, 300 reviews and no score."""
    design = INTERACTION.but(false_log_odds=lambda x: false_log_odds + 0 * x[0], reviews=300)
    random, found = np.random.default_rng(SEED), []
    for _ in range(REPS // 5):
        links = design.draw(random)
        table = as_table(links)
        fit = jl.fit("y ~ x1 + x2", table, review="is_match")
        true = jl.fit("y ~ x1 + x2", as_table(links, "perfect_"), method="naive")
        is_noted = any("costs more" in note and "x1" in note for note in fit.summary().notes)
        found.append([true.params["x1"], fit.params["x1"], fit.naive.params["x1"], is_noted])
    true, corrected, naive, noted = np.transpose(found)
    corrected, naive = (np.mean((each - true.mean()) ** 2) ** 0.5 for each in (corrected, naive))
    print(f"\nerror {corrected:.4f} against the naive {naive:.4f}: noted in {noted.mean():.2f}")
    assert (corrected < naive) == pays
    assert noted.mean() < 0.2 if pays else noted.mean() > 0.5
