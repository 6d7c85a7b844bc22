import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from postlink_reference import assert_agrees
from scipy.optimize import brentq, minimize
from scipy.special import expit
from support import DATA, assert_same_fit, design, linked, logistic

import jaxlink as jl

SYNTH = pd.read_csv(DATA / "synth_a.csv")
REFERENCE = json.loads((DATA / "postlink_synth_a.json").read_text())
TRUTH = np.array([-0.5, 1, -0.5])


def fit(table, method=None, **options):
    return jl.fit("y ~ a + b", table, method=method, **options)


@pytest.mark.parametrize("reference", REFERENCE["fits"], ids=lambda fit: fit["id"])
def test_agrees_with_postlink(reference):
    assert_agrees(reference, SYNTH)


def test_augmented_is_the_default_and_solves_its_own_equation():
    table = linked()
    own = fit(table, jl.Augmented(stands_for="true links"), review="is_match", review_prob=0.2)
    pi, review = own.match_probabilities(use_review=False).to_numpy(), table["is_match"].to_numpy()
    weight = pi + np.nan_to_num(review - pi) / 0.2
    beta, cov = logistic(design(table), table["y"].to_numpy(), weight)
    assert_allclose(own.params, beta, rtol=1e-9)
    assert np.all((own.bse > np.diag(cov) ** 0.5) & (own.bse < 1.1 * np.diag(cov) ** 0.5))
    assert fit(table, review="is_match").method == "augmented"


@pytest.mark.slow
def test_augmented_has_no_large_sample_bias_where_the_models_fail():
    hard = jl.Scenario.design("H")
    assert_allclose(jl.expectations("augmented", hard).bias, 0, atol=1e-9)
    assert abs(jl.expectations("chipperfield", hard).bias[1]) > 0.1


def test_a_linkers_score_sharpens_augmented():
    table = linked()
    with_score = fit(table, review="is_match", prior_model="~ score")
    assert with_score.bse["a"] < 0.92 * fit(table, review="is_match").bse["a"]


def test_mixture_with_a_review_maximises_the_likelihood():
    table = linked()
    x, y, review = design(table), table["y"].to_numpy(), table["is_match"].to_numpy()

    def joint(theta):
        prior, sign = expit(x @ theta[3:6]), 2 * y - 1
        return prior * expit(sign * (x @ theta[:3])), (1 - prior) * expit(sign * theta[6])

    def loss(theta):
        true, false = joint(theta)
        return -np.log(true * (review != 0) + false * (review != 1)).sum()

    best = minimize(loss, np.r_[TRUTH, 1, 0, 0, 0], method="BFGS").x
    own = fit(table, "mixture", review="is_match")
    assert_allclose(own.params, best[:3], atol=1e-4)
    true, false = joint(best)
    posterior = np.where(review >= 0, review, true / (true + false))
    assert_allclose(own.match_probabilities(), posterior, atol=1e-3)
    assert own.model_test.df == 3 and own.model_test.pvalue > 0.01


def test_mixture_warns_when_the_review_contradicts_it():
    table, random = linked(), np.random.default_rng(0)
    true = random.random(2000) < expit(2.5 - 1.2 * table["a"] ** 2)
    mean = expit(np.where(true, design(table) @ TRUTH, -0.3 - 0.8 * table["a"]))
    table["y"], table["is_match"] = random.random(2000) < mean, true + 0 * table["is_match"]
    with pytest.warns(jl.JaxlinkWarning, match="contradict"):
        fit(table, "mixture", review="is_match")


@pytest.mark.slow
def test_mixture_holds_a_known_rate_exactly():
    table = linked()
    plain = fit(table, "mixture", mismatch_rate=0.2)
    # With one rate and a binary response, the mixture is a regression with a floor and a ceiling.
    x, y = design(table), table["y"].to_numpy()

    def loss(beta):
        mean = 0.8 * expit(x @ beta) + 0.2 * y.mean()
        return -np.log(np.where(y == 1, mean, 1 - mean)).sum()

    assert_allclose(plain.params, minimize(loss, TRUTH).x, atol=1e-4)
    scored = fit(table, "mixture", mismatch_rate=0.2, prior_model="~ score")
    assert scored.false_link_rate == pytest.approx(0.2, abs=1e-9)

    def scored_loss(theta):
        tilt = theta[3] * table["score"].to_numpy()
        prior = expit(tilt + brentq(lambda level: expit(tilt + level).mean() - 0.8, -50, 50))
        mean = prior * expit(x @ theta[:3]) + (1 - prior) * y.mean()
        return -np.log(np.where(y == 1, mean, 1 - mean)).sum()

    assert_allclose(scored.params, minimize(scored_loss, np.r_[TRUTH, 1]).x[:3], atol=1e-4)


def test_a_mixture_that_the_data_do_not_identify_is_refused():
    with pytest.raises(jl.JaxlinkError, match="do not identify"):
        jl.fit("y ~ b", linked(), method="mixture")


@pytest.mark.slow
def test_chambers_takes_rates_and_audit_sizes_from_a_review():
    table = SYNTH.assign(review=SYNTH["is_match"].where(SYNTH["audited"] == 1))
    options = {"method": "chambers", "family": "gaussian", "block": "block"}
    formula = "y_gaussian ~ x1 + x2"
    audited = jl.fit(
        formula, table, mismatch_rate="m_rate_audit", audit_size="audit_size", **options
    )
    assert_same_fit(
        jl.fit(formula, table, review="review", review_strata="block", **options), audited
    )
    census = table.groupby("block")["block"].transform("size")
    assert_same_fit(
        jl.fit(formula, table, mismatch_rate="m_rate", audit_size=census, **options),
        jl.fit(formula, table, mismatch_rate="m_rate", **options),
    )


def test_chambers_with_one_link_in_each_block_is_the_ordinary_fit():
    table = linked()
    own = fit(table, "chambers", mismatch_rate=0.3, block=np.arange(2000))
    assert_same_fit(own, sm.Logit(table["y"], design(table)).fit(disp=0, tol=1e-12))


@pytest.mark.parametrize(
    ("family", "peer"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
@pytest.mark.slow
def test_other_families(family, peer):
    table = SYNTH.assign(review=SYNTH["is_match"].where(SYNTH["audited"] == 1))
    formula = f"y_{family} ~ x1 + x2"
    own = jl.fit(formula, table, review="review", review_strata="block", family=family)
    assert_same_fit(
        own.naive,
        sm.GLM.from_formula(formula, table, family=peer).fit(cov_type="HC0", tol=1e-13),
        1e-6,
    )
    truth = REFERENCE["truth"][family]
    assert np.all(abs(own.params - truth) < 3 * own.bse)
    assert abs(own.naive.params["x1"] - truth[1]) > 4 * own.naive.bse["x1"]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("reviewed", {}),
        ("augmented", {}),
        ("chipperfield", {}),
        ("optimal", {"match_prob": "pi0,pi1"}),
        ("mixture", {}),
    ],
)
@pytest.mark.slow
def test_a_review_aimed_at_doubtful_links_is_corrected_for(method, options):
    table = linked(n=200_000, discrete=True)
    table["p"] = np.where(table["score"] < 1, 0.6, 0.05)
    table["is_match"] = table["truth"].where(np.random.default_rng(1).random(200_000) < table["p"])
    own = fit(table, method, review="is_match", review_prob="p", **options)
    assert np.all(abs(own.params - TRUTH) < 3 * own.bse) and own.bse.max() < 0.05
    assert own.false_link_rate == pytest.approx(1 - table["truth"].mean(), abs=0.005)
