"""Seeded checks that intervals cover a perfect linkage's answer, small enough for every run of CI.

Each bound is about three Monte Carlo errors from 0.95, or from no bias. The figures in the manual
come from the longer checks in tests/slow.
"""

import pytest
from inexact import BROUGHT, COX, GAUSSIAN, MEAN, WITH_AND_WITHOUT, measured, score_rising_with_x

import jaxlink as jl

pytestmark = pytest.mark.slow


def assert_sound(figures):
    assert figures["coverage"].between(0.92, 0.985).all(), figures
    assert figures["bias"].abs().max() < 0.25, figures


def test_a_formula_that_misses_a_curve_with_a_score_that_rises_with_x():
    design = GAUSSIAN.but(n=16_000, score=score_rising_with_x)
    figures = measured(design.draw, design.options, WITH_AND_WITHOUT, reps=600)
    assert_sound(figures["score"])
    assert_sound(figures["no score"])
    assert (figures["score"]["error"] < figures["no score"]["error"]).all()


@pytest.mark.parametrize(
    "design",
    [MEAN, BROUGHT, GAUSSIAN.but(more_slope=lambda noise: 0.15 * noise)],
    ids=["a mean", "a brought covariate", "a slope that drifts with the score"],
)
def test_where_the_true_links_would_give_another_answer(design):
    methods = {"default": (None,), "earlier": ("augmented:weighted:true-links", "link_predictors")}
    figures = measured(design.but(n=10_000).draw, design.options, methods, reps=600)
    assert_sound(figures["default"])
    assert figures["earlier"]["coverage"].min() < 0.8


def test_coxs_regression_without_its_interaction():
    design = COX.but(n=6000, reviews=200, score=score_rising_with_x)
    assert_sound(
        measured(design.draw, design.options, {"score": ("augmented",)}, reps=600)["score"]
    )


def test_a_review_that_finds_few_false_links():
    """With about four, the intervals are wide by design, so there is no upper bound."""
    scenario = jl.Scenario.design("B", n=8000, match_rate=0.95, review_rate=jl.Bands(80))
    summary = jl.simulate(scenario, ["augmented", "augmented:weighted"], reps=1500).summary()
    assert summary["coverage"].min() >= 0.93, summary[["method", "coverage"]]
