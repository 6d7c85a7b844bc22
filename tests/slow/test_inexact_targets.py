"""The claims in docs/methods.md on formulas that are not exact. Run with -s."""

import numpy as np
import pytest
from inexact import (
    COX,
    CURVE,
    GAUSSIAN,
    INTERACTION,
    WITH_AND_WITHOUT,
    Design,
    measured,
    score_rising_with_x,
)
from test_score_targets import italian_links

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")]

REPS, CUTS = 1000, (0.5, 1.5, 2.5)


def many_covariates(random, n):
    """Twelve correlated numbers and seven dummies, of which the rarest has a twentieth."""
    numbers = 0.8 * random.normal(size=(12, n)) + 0.6 * random.normal(size=n)
    return np.vstack([numbers, random.random((7, n)) < np.linspace(0.05, 0.5, 7)[:, None]])


def skewed_covariates(random, n):
    return np.array([random.lognormal(0, 0.5, n) - 1, random.binomial(1, 0.2, n)])


def stepped_score(true, x, noise):
    return np.digitize(score_rising_with_x(true, x, noise), (0.5, 1.5, 2.5, 3.5))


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
STATED = {
    "interaction": INTERACTION,
    "curve": CURVE,
    "gaussian": GAUSSIAN,
    "large and banded": INTERACTION.but(n=200_000, reviews=1000, cuts=CUTS),
    "cox": COX,
    "exact": CURVE.but(index=lambda x: -1 + 0.7 * x[0] + 0.5 * x[1]),
}
FURTHER = {
    "wide": WIDE,
    "hazards that cross": COX.but(n=10_000, shape=lambda x: 0.8 + x[1], score=score_rising_with_x),
    "a score that rises with x": CURVE.but(score=score_rising_with_x),
    "the same, banded": CURVE.but(score=score_rising_with_x, cuts=CUTS),
    "the same, in five steps": CURVE.but(score=stepped_score),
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


def shown(name, figures):
    print(f"\n{name}")
    for label, each in figures.items():
        errors, coverage = each["error"][:3].round(4).tolist(), each["coverage"]
        print(
            f"  {label:11} error {errors}, bias up to {each['bias'].abs().max():.2f}, coverage "
            f"{coverage.min():.3f} to {coverage.max():.3f}, failed {each['failed'].max():.3f}"
        )
    return figures


def assert_sound(figures):
    for label in WITH_AND_WITHOUT:
        assert figures[label]["coverage"].min() >= 0.92
        assert figures[label]["bias"].abs().max() < 0.25


BEYOND_IT = pytest.mark.xfail(strict=True, reason="A few links at extreme x decide the slope.")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[BEYOND_IT] * (n == "poisson, skewed")) for n in STATED | FURTHER],
)
def test_the_default_estimates_what_the_true_links_would(name):
    design = (STATED | FURTHER)[name]
    methods = dict(WITH_AND_WITHOUT)
    if name in STATED:
        methods |= {"naive": ("naive", "score"), "efficient": ("augmented:efficient",)}
    figures = shown(name, measured(design.draw, design.family, methods, REPS))
    assert_sound(figures)
    if name in ("interaction", "curve", "gaussian"):
        assert (figures["score"]["error"] <= 1.35 * figures["true links"]["error"]).all()


def italian_survey(folder):
    """Not working in 2010, on age in decades and sex."""
    x, y, true, score = italian_links(folder)

    def draw(random):
        rows = random.integers(len(y), size=40_000)
        review = np.where(np.arange(len(rows)) < 1000, true[rows], np.nan)
        drawn = {"x": x[:, [0, 2, 3]], "y": y, "true": true, "score": score}
        return {name: values[rows] for name, values in drawn.items()} | {"review": review}

    return draw


def test_weights_that_promise_little_lose_nothing_on_real_people(shared):
    methods = WITH_AND_WITHOUT | {
        "naive": ("naive", "score"),
        "efficient": ("augmented:efficient",),
        "unweighted": ("augmented:unweighted",),
    }
    draw = italian_survey(shared / "data" / "italy")
    figures = shown("Italy", measured(draw, "binomial", methods, REPS))
    assert_sound(figures)
    assert (figures["score"]["error"] <= 1.1 * figures["unweighted"]["error"]).all()
