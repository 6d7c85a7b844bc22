"""Textbook M-estimation problems, against delicatessen and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_robust_regression
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import jaxlink as jl

N = 300
random = np.random.default_rng(0)
X = np.column_stack([np.ones(N), random.normal(size=(N, 2))])
Y = X @ [1.0, 2.0, -1.0] + random.standard_t(4, N)
GROUP = random.integers(0, 25, N)


def least_squares(beta, row):
    x, y = row
    return x * (y - x @ beta)


def delicatessen(psi, start):
    peer = MEstimator(lambda theta: psi(theta), init=start)
    peer.estimate(solver="lm", tolerance=1e-13, deriv_method="capprox", dx=1e-6)
    return peer


def assert_agrees(solution, params, cov):
    assert_allclose(np.hstack(jax.tree.leaves(solution.params)), params, rtol=1e-7)
    assert_allclose(solution.cov, cov, rtol=1e-5, atol=1e-10)


def test_ratio_stacked_and_by_the_delta_method():
    top, bottom = Y + 5, X[:, 1] + 3
    peer = delicatessen(
        lambda t: np.array([top - t[0], bottom - t[1], np.full(N, t[0] - t[2] * t[1])]), [1, 1, 1]
    )
    solution = jl.solve(
        lambda t, row: (row[0] - t[0], row[1] - t[1], t[0] - t[2] * t[1]), np.ones(3), (top, bottom)
    )
    assert_agrees(solution, peer.theta, peer.variance)
    assert_agrees(solution.delta(lambda t: t[0] / t[1]), peer.theta[2], peer.variance[2, 2])


def test_huber_regression():
    start = np.linalg.lstsq(X, Y)[0]
    peer = delicatessen(lambda t: ee_robust_regression(t, X, Y, model="linear", k=1.345), start)
    huber = jl.linear_index(lambda eta, row: jnp.clip(row[1] - eta, -1.345, 1.345), design=0)
    assert_agrees(jl.solve(huber, np.zeros(3), (X, Y)), peer.theta, peer.variance)


def test_inverse_probability_weighted_mean_with_named_parameters():
    seen = 1.0 * (np.random.default_rng(1).random(N) < expit(X @ [0.5, 0.8, 0]))

    def stacked(t):
        chance = expit(X @ t[:3])
        return np.vstack([X.T * (seen - chance), seen / chance * (Y - t[3])])

    def chance(theta, row):
        return jax.nn.sigmoid(row["x"] @ theta["gamma"])

    psi = jl.stack(
        propensity=lambda theta, row: row["x"] * (row["seen"] - chance(theta, row)),
        mean=lambda theta, row: row["seen"] / chance(theta, row) * (row["y"] - theta["mean"]),
    )
    solution = jl.solve(psi, {"gamma": np.zeros(3), "mean": 0.0}, {"x": X, "y": Y, "seen": seen})
    peer = delicatessen(stacked, np.zeros(4))
    assert_agrees(solution, peer.theta, peer.variance)
    assert solution.names == ("gamma[0]", "gamma[1]", "gamma[2]", "mean")
    assert_allclose(
        [limit["mean"] for limit in solution.conf_int()], peer.confidence_intervals()[3]
    )


@pytest.mark.parametrize("small_sample", [False, True])
def test_clustered_least_squares(small_sample):
    options = {"groups": GROUP, "use_correction": small_sample}
    peer = sm.OLS(Y, X).fit(cov_type="cluster", cov_kwds=options)
    names = np.char.add("clinic ", GROUP.astype(str))
    solution = jl.solve(
        least_squares, np.zeros(3), (X, Y), clusters=names, small_sample=small_sample
    )
    assert_agrees(solution, peer.params, peer.cov_params())


def test_sampling_weights_with_a_small_sample_correction_and_a_wald_test():
    weights = 1.0 + GROUP
    peer = sm.WLS(Y, X, weights).fit(cov_type="HC1")
    solution = jl.solve(
        least_squares, np.zeros(3), (X, Y), sampling_weights=weights, small_sample=True
    )
    assert_agrees(solution, peer.params, peer.cov_params())
    test = solution.wald(lambda beta: beta[1:] - jnp.array([2, -1]))
    expected = peer.wald_test("x1 = 2, x2 = -1", scalar=True)
    assert_allclose(test, (expected.statistic, 2, expected.pvalue), rtol=1e-7)
    with pytest.raises(jl.JaxlinkError, match="redundant"):
        solution.wald(lambda beta: (beta[1], 2 * beta[1]))


def test_sandwich_at_a_poisson_estimate_from_elsewhere():
    counts = np.random.default_rng(2).poisson(np.exp(X @ [0.5, 0.4, -0.3]))
    peer = sm.Poisson(counts, X).fit(cov_type="HC0", disp=0, tol=1e-12)

    def psi(beta, row):
        return row[0] * (row[1] - jnp.exp(row[0] @ beta))

    assert_agrees(jl.sandwich_at(psi, peer.params, (X, counts)), peer.params, peer.cov_params())
    assert_allclose(jl.sandwich_at(psi, peer.params + 0.1, (X, counts)).params, peer.params + 0.1)


def test_two_step_gmm_with_its_j_test():
    random = np.random.default_rng(3)
    z, shock = np.column_stack([np.ones(N), random.normal(size=(N, 3))]), random.normal(size=N)
    x = np.column_stack([np.ones(N), z[:, 1:].sum(axis=1) + shock])
    y = x @ [1.0, 2.0] + shock * (1 + abs(z[:, 1]))
    model = LinearIVGMM(y, x, z)
    peer = model.fit(
        maxiter=2, inv_weights=np.eye(4), has_optimal_weights=False, wargs={"centered": False}
    )

    def psi(beta, row):
        return row["z"] * (row["y"] - row["x"] @ beta)

    solution = jl.gmm(psi, np.zeros(2), {"x": x, "y": y, "z": z})
    assert_agrees(solution, peer.params, peer.cov_params())
    statistic = peer.jtest()[0]
    assert_allclose(solution.j_test, (statistic, 2, stats.chi2.sf(statistic, 2)), rtol=1e-7)
    with pytest.raises(jl.JaxlinkError, match=r"jl\.gmm"):
        jl.solve(psi, np.zeros(2), {"x": x, "y": y, "z": z})


@pytest.mark.parametrize("clusters", [None, GROUP])
def test_bootstrap_of_a_mean_has_the_sandwich_spread(clusters):
    def psi(mean, y):
        return y - mean

    y = Y + 2 * np.sin(GROUP)
    result = jl.bootstrap(psi, 0.0, y, reps=2000, clusters=clusters)
    assert result.failed == 0
    assert_allclose(result.bse, result.solution.bse, rtol=0.06)
    assert_allclose(result.conf_int(), result.solution.conf_int(), atol=0.3 * result.bse)
    fewer = jl.bootstrap(psi, 0.0, y, reps=70, clusters=clusters)
    assert np.array_equal(fewer.replicates, result.replicates[:70])
