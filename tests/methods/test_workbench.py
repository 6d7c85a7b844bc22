import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit
from support import assert_same_fit, design, linked

import jaxlink as jl
from jaxlink.runtime.precision import to_host
from jaxlink.simulation.scenario.expectations import cell_table

E = jl.Scenario.design("E")


def paper_h(eta, link):
    weight = jnp.where(link.reviewed, link.matched, link.match_prob)
    return weight * (link.response - jax.nn.sigmoid(eta))


def influence_h(eta, link):
    correction = link.reviewed / link.review_prob * (link.matched - link.match_prob)
    return (link.match_prob + correction) * (link.response - jax.nn.sigmoid(eta))


def weighted(a):
    return lambda beta, link: a(link.x @ beta, link) * link.x * paper_h(link.x @ beta, link)


def typical(eta, link):
    mu = jax.lax.stop_gradient(jax.nn.sigmoid(eta))
    return (1 - mu) * link.match_prob1 + mu * link.match_prob0


SCORE = weighted(lambda eta, link: 1)


@pytest.mark.parametrize(
    ("method", "variances"),
    [
        ("chipperfield:known", (6.092923, 4.017919)),
        ("optimal:known", (5.976278, 3.631205)),
        ("chipperfield", (32.381363, 30.317655)),
        ("optimal", (35.830660, 42.960668)),
        (jl.optimal_weights(influence_h), (30.708487, 26.721767)),
        ("reviewed", (84.827810, 64.088043)),
    ],
)
def test_exact_variances_of_design_e(method, variances):
    exact = jl.expectations(method, E)
    assert exact.is_unbiased and exact.method == "enumeration"
    assert_allclose(np.diag(exact.variance), variances, atol=1e-6, rtol=0)


def test_score_identity_gap_of_design_e():
    exact = jl.expectations(SCORE, E)
    gap = [[0.032881, 0.017881], [0.017881, 0.057775]]
    assert_allclose(exact.score_identity_gap, gap, atol=1e-6, rtol=0)
    assert_allclose(exact.standardised.score_identity_gap, 0, atol=1e-12)
    assert_allclose(exact.standardised.outer, exact.information)


def test_gap_with_a_null_slope_has_the_papers_closed_form():
    scenario, phi = E.replace(beta=(0.3, 0), match_rate=0.7, review_rate=0.2), expit(0.3)
    expected = 0.8 * phi * (1 - phi) * (0.7 - 0.7**2) * np.diag([1, 2])
    assert_allclose(jl.expectations(SCORE, scenario).score_identity_gap, expected, atol=1e-12)


def test_a_biased_idea_is_caught():
    naive = jl.expectations(lambda beta, link: link.x * link.residual(link.x @ beta), E)
    assert not naive.is_unbiased and not jl.expectations("naive", E).is_unbiased
    with pytest.raises(jl.JaxlinkError, match="mean zero"):
        naive.dominates(jl.expectations(SCORE, E))


def test_dominance_and_the_constant_matrix_criterion():
    best = jl.expectations(weighted(lambda eta, link: 1 / (0.1 + 0.9 * typical(eta, link))), E)
    plain = jl.expectations(SCORE, E)
    odd = jl.expectations(weighted(lambda eta, link: 1 + link.x[1] ** 2), E)
    assert best.dominates(plain) and best.dominates(odd) and not plain.dominates(best)
    assert best.is_optimal_among(plain, odd) and not plain.is_optimal_among(best, odd)
    assert_allclose(best.criterion(odd), -np.eye(2), atol=1e-12)


@pytest.mark.parametrize(
    ("h", "closed_form"),
    [(paper_h, lambda t: 1 / (0.1 + 0.9 * t)), (influence_h, lambda t: 1 / (t + (1 - t) / 0.1))],
)
def test_derived_weights_equal_the_closed_forms(h, closed_form):
    links, beta = cell_table(E.process), E.process.beta
    with jax.enable_x64(True):
        derived = to_host(jax.jit(jl.optimal_weights(h).instruments)(links, beta))
    mu = expit(beta @ links.x)
    expected = -links.x * closed_form((1 - mu) * links.match_prob1 + mu * links.match_prob0)
    assert_allclose(derived[:, 0], expected, atol=1e-12)


@pytest.mark.slow
def test_weights_for_a_vector_moment_find_the_better_combination():
    def parts(eta, link):
        residual = link.residual(eta)
        return (
            jnp.array([link.reviewed * link.matched, ~link.reviewed * link.match_prob]) * residual
        )

    combined = jl.expectations(jl.optimal_weights(parts, match_model="known"), E)
    # The two parts are uncorrelated, so their informations add: λμ(1−μ)(p + (1 − p)/π̄).
    links = cell_table(E.process)
    mu = expit(E.process.beta @ links.x)
    mean_pi = (1 - mu) * links.match_prob1 + mu * links.match_prob0
    per_link = links.frequency * links.match_prob * mu * (1 - mu) * (0.1 + 0.9 / mean_pi)
    assert_allclose(combined.information, (links.x * per_link) @ links.x.T, atol=1e-10)


def reviewed_score(beta, link):
    return link.x * link.review_weight * link.matched * link.residual(link.x @ beta)


@pytest.mark.slow
def test_quadrature_equals_adaptive_integration():
    exact = jl.expectations(reviewed_score, jl.Scenario.design("B"))
    expected = integrate.quad(
        lambda x: stats.norm.pdf(x) * expit(1.5 - x) * expit(x - 0.5) * expit(0.5 - x) * x**2,
        -12,
        12,
    )[0]
    assert exact.method == "quadrature" and exact.error < 1e-8
    assert_allclose(-exact.jacobian[1, 1], expected, rtol=1e-8)


@pytest.mark.slow
def test_monte_carlo_states_its_error():
    exact = jl.expectations(reviewed_score, jl.Scenario(family="gaussian", dispersion=2.0))
    assert exact.method == "Monte Carlo" and exact.is_unbiased and 0 < exact.error < 0.05
    assert_allclose(np.diag(exact.variance), 2 / (0.8 * 0.1), rtol=4 * exact.error)


def test_a_users_estimator_is_first_class():
    own, table = jl.estimator(paper_h), linked(discrete=True)
    built_in = jl.fit("y ~ a + b", table, review="is_match", method="chipperfield")
    fit = jl.fit("y ~ a + b", table, review="is_match", method=own)
    assert fit.method == "paper_h" and fit.match_model == "cells"
    assert_same_fit(fit, built_in)
    fits = jl.fit_batch(design(table)[None], [table["y"]], own, review=[table["is_match"]])
    assert_allclose(fits.bse[0], built_in.bse)
    both = jl.simulate(E.replace(n=50_000), [own, "chipperfield:cells"], reps=20).results[0]
    assert_allclose(both.bse[:, 0], both.bse[:, 1])


def test_a_users_estimator_of_the_wrong_shape_is_refused():
    wrong = jl.estimator(lambda eta, link: link.x * eta, match_model="none")
    with pytest.raises(jl.JaxlinkError, match=r"shape \(3,\) for one link"):
        jl.fit("y ~ a + b", linked(), method=wrong)
