import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import design, linked, logistic

import jaxlink as jl

TABLE = linked(n=200)
X, Y = design(TABLE), TABLE["y"].to_numpy()


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def test_gradient_of_an_estimate_and_its_error_in_the_data():
    psi = jl.linear_index(lambda eta, row: row[1] - jax.nn.sigmoid(eta), design=0)

    def z_score(x):
        solution = jl.solve(psi, jnp.zeros(3), (x, Y))
        return solution.params[1] / solution.bse[1]

    def in_numpy(x):
        beta, cov = logistic(x, Y)
        return beta[1] / cov[1, 1] ** 0.5

    direction = np.random.default_rng(0).normal(size=X.shape) * [0, 1, 1]
    expected = (in_numpy(X + 1e-6 * direction) - in_numpy(X - 1e-6 * direction)) / 2e-6
    assert_allclose(np.sum(jax.jit(jax.grad(z_score))(X) * direction), expected, rtol=1e-6)


@pytest.mark.slow
def test_second_derivative_in_a_value_that_psi_closes_over():
    def cube_root(a):
        return jl.solve(lambda t, row: a * row - t**3, 1.0, np.ones(3)).params

    first, second = jax.jit(jax.value_and_grad(jax.grad(cube_root)))(8.0)
    assert_allclose((first, second), (1 / 12, -1 / 144))


@pytest.mark.slow
def test_gradient_of_a_built_in_method_in_an_assumed_error_rate():
    def slope(rate):
        return jl.fit_batch(X[None], Y[None], "chambers:ratio", mismatch_rate=rate).params[0, 1]

    value_and_grad = jax.jit(jax.value_and_grad(slope))
    expected = (value_and_grad(0.1 + 1e-5)[0] - value_and_grad(0.1 - 1e-5)[0]) / 2e-5
    assert expected > 0
    assert_allclose(value_and_grad(0.1)[1], expected, rtol=1e-6)
