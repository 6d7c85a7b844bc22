"""Designs that were chosen to hurt, under default settings. Run with -s."""

import numpy as np
import pandas as pd
import pytest
from inexact import EXACT, REPS, Design, as_table, assert_sound, by_its_limits
from populations import three_files
from scipy.special import expit

import jaxlink as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")]
FORMULA, BETA = "y ~ x1 + x2", np.array([-1, 0.7, 0.5])
SMALL = EXACT.but(n=10_000)


def linked(random, y, reviewed=0.1, **columns):
    """A tenth of the links are false."""
    true = random.random(len(y)) < 0.9
    review = np.where(random.random(len(y)) < reviewed, true, np.nan)
    return pd.DataFrame({"y": np.where(true, y, random.permutation(y)), "m": review, **columns})


@pytest.mark.parametrize("known", ["mismatch_rate", "safe"])
def test_a_review_with_more_that_is_known(known):
    """False links bring another slope, which no model of strangers expects."""

    def fitted(random):
        x = random.normal(size=5000)
        true = random.random(5000) < expit(2 - 1.2 * x)
        y = random.random(5000) < np.where(true, expit(x - 0.5), expit(-0.5 - 0.5 * x))
        safe = true & (random.random(5000) < 0.3) & (known == "safe")
        review = np.where((np.arange(5000) < 500) & ~safe, true, np.nan)
        more = {known: safe if known == "safe" else 1 - true.mean()}
        return jl.fit("y ~ x", {"x": x, "y": y}, review=review, **more)

    assert_sound(by_its_limits(known, fitted, np.array([-0.5, 1])))


@pytest.mark.parametrize(("clusters", "spread"), [(12, 0), (40, 0.8)])
def test_few_clusters(clusters, spread):
    """Of lognormal sizes, with their own effects and their own level of x."""

    def fitted(random):
        sizes = np.ceil(70 * random.lognormal(0, spread, clusters)).astype(int)
        site = np.arange(clusters).repeat(sizes)
        x = random.normal(size=clusters)[site] + 0.5 * random.normal(size=len(site))
        y = 0.5 * x + 0.7 * random.normal(size=clusters)[site] + random.normal(size=len(site))
        table = linked(random, y, 0.2, x=x, site=site)
        return jl.fit("y ~ x", table, family="gaussian", review="m", cluster="site")

    assert_sound(by_its_limits(f"{clusters} clusters", fitted, np.array([0, 0.5]), reps=REPS // 2))


@pytest.mark.parametrize("clusters", [8, 40])
def test_a_survey_and_a_domain_within_four_of_its_clusters(clusters):
    def mean(random):
        psu = np.arange(clusters).repeat(100)
        y = random.normal(size=clusters)[psu] + random.normal(size=len(psu))
        table = linked(random, y, 0.2, psu=psu, stratum=psu * 4 // clusters, inside=psu < 4)
        design = {"cluster": "psu", "sampling_strata": "stratum"}
        return jl.mean("y", table, review="m", by="inside" if clusters > 8 else None, **design)

    assert_sound(by_its_limits(f"a survey of {clusters} clusters", mean, 0))


def test_chances_that_are_in_the_table_and_not_named():
    def fitted(random):
        drawn = SMALL.draw(random)
        chance = np.where(drawn["score"] < 1.5, 0.2, 0.025)
        review = np.where(random.random(SMALL.n) < chance, drawn["true"], np.nan)
        table = as_table(drawn).assign(is_match=review, review_prob=chance)
        return jl.fit(FORMULA, table, review="is_match")

    assert_sound(by_its_limits("review_prob", fitted, BETA))


def test_unsure_answers_that_are_mostly_false():
    """Half of the false links, and 1% of the true ones, are answered as unsure."""

    def fitted(random):
        drawn = SMALL.draw(random)
        is_unsure = random.random(SMALL.n) < np.where(drawn["true"], 0.01, 0.5)
        review = np.where(is_unsure & (drawn["review"] >= 0), 0.5, drawn["review"])
        table = as_table(drawn).assign(is_match=review)
        return jl.fit(FORMULA, table, review="is_match", unsure=0.5)

    assert by_its_limits("unsure", fitted, BETA, reps=REPS // 2)["coverage"].min() >= 0.92


@pytest.mark.xfail(
    strict=True, reason="A few links decide the slope: a perfect linkage covers 0.73."
)
def test_poisson_with_a_very_skewed_covariate():
    design = Design(
        lambda x: 0.5 + 0.4 * np.log1p(x[0]) + 0.4 * x[1],
        lambda x: -2.2 + 0 * x[0],
        "poisson",
        n=4000,
        covariates=lambda random, n: np.array([random.lognormal(0, 1, n), random.random(n) < 0.5]),
    )

    def both(random):
        drawn, model = design.draw(random), {"family": "poisson"}
        perfect = jl.fit(FORMULA, as_table(drawn, "perfect_"), method="naive", **model)
        fit = jl.fit(FORMULA, as_table(drawn), review="is_match", score="score", **model)
        return fit, perfect.params

    assert by_its_limits("poisson", both)["coverage"].min() >= 0.92


def test_one_false_link_in_a_hundred_and_no_score_is_not_too_wide():
    design = SMALL.but(false_log_odds=lambda x: -4.6 + 0 * x[0], n=20_000)

    def fitted(random):
        return jl.fit(
            FORMULA, as_table(design.draw(random)).drop(columns="score"), review="is_match"
        )

    figures = by_its_limits("1% false", fitted, BETA)
    assert figures["coverage"].min() >= 0.92 and figures["width"].max() <= 1.3


def test_three_files_with_separate_reviews_are_not_too_wide():
    def fitted(random):
        links = jl.Linkage(three_files(random), review="y_ok", score="y_weight", brings="y")
        links = links.also(review="z_ok", score="z_weight", brings="z")
        return jl.fit("y ~ x + z", links, family="gaussian")

    figures = by_its_limits("three files", fitted, np.array([0, 1, 2]))
    assert figures["coverage"].min() >= 0.92 and figures["width"].max() <= 1.3
