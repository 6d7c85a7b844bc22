import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, design, linked, logistic

import jaxlink as jl
from jaxlink.engine.equations import RowEquations
from jaxlink.engine.linalg import invert
from jaxlink.engine.roots import find_root


def residual(eta, row):
    return row["y"] - jax.nn.sigmoid(eta)


def logit(beta, row):
    return row["x"] * residual(row["x"] @ beta, row)


ROUTES = pytest.mark.parametrize(
    "psi", [logit, jl.linear_index(residual)], ids=["general", "index"]
)
START = np.zeros(3)


def rows(seed=0, n=400, **options):
    table = linked(seed, n, **options)
    return {"x": design(table), "y": table["y"].to_numpy()}


def batch_of(datasets):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *datasets)


@ROUTES
def test_equals_numpy(psi):
    data = rows()
    solution, (beta, cov) = jl.solve(psi, START, data), logistic(**data)
    assert solution.converged and solution.params.dtype == np.float64
    assert_allclose(solution.params, beta, rtol=1e-12)
    assert_allclose(solution.cov, cov, rtol=1e-8, atol=1e-10)
    response = np.linalg.inv(solution.bread)
    assert_allclose(response @ solution.meat @ response.T / 400, cov, rtol=1e-8, atol=1e-10)
    assert_allclose(solution.influence.T @ solution.influence / 400**2, cov, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("n", [16_385, 20_001, 40_000])
def test_jitted_equals_numpy_at_sizes_that_one_jax_release_miscomputes(n):
    data = rows(1, n)
    beta, cov = logistic(**data)
    with jax.enable_x64(True):
        # Under the caller's jit the rows are not padded, so these exact lengths are compiled.
        def solved(data):
            equations = RowEquations(logit, jax.tree.map(jnp.transpose, data), jnp.ones(n))
            whole = jax.vmap(logit, (None, 0))(beta / 2, data).sum(axis=0)
            return find_root(equations, jnp.zeros(3)).params, whole

        params, total = jax.jit(solved, compiler_options={"xla_backend_optimization_level": 3})(
            data
        )
    assert_allclose(params, beta, rtol=1e-10)
    assert_allclose(total, data["x"].T @ (data["y"] - 1 / (1 + np.exp(-data["x"] @ beta / 2))))
    assert_allclose(
        jl.solve(jl.linear_index(residual), START, data).cov, cov, rtol=1e-7, atol=1e-10
    )


@ROUTES
@settings(deadline=None, derandomize=True, max_examples=15)
@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(-6, 9))
def test_units_and_sample_size_change_nothing(psi, first, second, copies):
    data, units = rows(), 10.0 ** np.array([0, first, second])
    plain = jl.solve(psi, START, data)
    scaled = jl.solve(psi, START, {**data, "x": data["x"] * units}, weights=10.0**copies)
    assert_allclose(scaled.params * units, plain.params, rtol=1e-10)
    assert_allclose(scaled.bse * units * 10 ** (copies / 2), plain.bse, rtol=1e-7)
    assert scaled.steps == plain.steps


@ROUTES
@pytest.mark.parametrize("start", [4.0, -8.0])
def test_damping_recovers_from_a_far_start(psi, start):
    assert_same_fit(jl.solve(psi, START + start, rows()), jl.solve(psi, START, rows()))


@ROUTES
def test_counts_equal_rows(psi):
    data = rows(discrete=True)
    cells, counts = jl.collapse(data)
    assert len(counts) == 12
    assert_same_fit(jl.solve(psi, START, cells, weights=counts), jl.solve(psi, START, data))


@ROUTES
def test_one_separated_data_set_leaves_the_other_seven_alone(psi):
    datasets = [rows(seed) for seed in range(8)]
    datasets[3]["y"] = 1.0 * (datasets[3]["x"][:, 1] > 0)
    solutions = jl.solve_batch(psi, START, batch_of(datasets))
    assert solutions.converged.tolist() == [lane != 3 for lane in range(8)]
    assert np.isnan(solutions.params[3]).all() and np.isnan(solutions.bse[3]).all()
    for lane in np.flatnonzero(solutions.converged):
        alone = jl.solve(psi, START, datasets[lane])
        assert_allclose(solutions.params[lane], alone.params, rtol=1e-10)
        assert_allclose(solutions.bse[lane], alone.bse, rtol=1e-8)


def no_root(theta, row):
    return theta**2 + 1


@pytest.mark.parametrize("start", [0.0, 1.0, -3.7])
def test_an_equation_with_no_root_gets_a_status(start):
    solution = jl.solve(no_root, start, np.zeros(5))
    assert not solution.converged and np.isnan(solution.params) and solution.steps <= 200


def test_optax_takes_over_where_newton_cannot_start():
    # At (0, 0) the Jacobian is singular, but the squared equations still slope.
    def psi(theta, y):
        return jnp.array([theta[0] - y, theta[0] * theta[1] - 2 * y])

    assert_allclose(jl.solve(psi, [0.0, 0.0], [2.0, 4.0]).params, [3, 2])


def test_a_nan_names_its_row_and_equation():
    def psi(theta, y):
        return {"level": y - theta[0], "logged": jnp.log(y) - theta[1]}

    data = np.array([1.0, 2.0, -3.0, 4.0])
    with pytest.raises(jl.JaxlinkError, match=r"row 2 .* equation logged"):
        jl.solve(psi, np.zeros(2), data)
    status = jax.jit(lambda y: jl.solve(psi, jnp.zeros(2), y).status)(data)
    assert status == jl.Status.NOT_FINITE


def test_a_singular_jacobian_names_its_parameters():
    def psi(theta, y):
        both = y - theta["a"] - theta["b"]
        return both, 2 * both, y**2 - theta["c"]

    with pytest.raises(jl.JaxlinkError, match=r"do not determine a, b, and .*psi\[0\], psi\[1\] "):
        jl.solve(psi, {"a": 0.0, "b": 0.0, "c": 0.0}, np.arange(5.0))


@pytest.mark.parametrize(
    ("psi", "data", "options", "message"),
    [
        (lambda t, y: jnp.array([y - t, y]), np.ones(3), {}, "2 equation.* 1 parameter"),
        (no_root, (np.ones(3), np.ones(4)), {}, r"data\[0\] \(3,\), data\[1\] \(4,\)"),
        (no_root, np.array(["a", "b"]), {}, "does not hold numbers"),
        (no_root, np.ones(3), {"weights": [1, -1, 1]}, r"weights\[1\] is -1"),
        (lambda t, y: np.exp(t) - y, np.ones(3), {}, "jax.numpy"),
        (no_root, np.ones(3), {"clusters": ["a", None, "b"]}, "missing label"),
        (no_root, np.ones(3), {"weights": [1, 1]}, "shape"),
        (no_root, np.ones(3), {"clusters": [7, 7, 7]}, "two clusters"),
    ],
)
def test_bad_input_is_named(psi, data, options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.solve(psi, 0.0, data, **options)


def test_under_jit_and_vmap_it_follows_the_callers_precision():
    datasets = batch_of([rows(seed) for seed in range(2)])
    solved = jax.jit(jax.vmap(lambda data: jl.solve(logit, jnp.zeros(3), data)))(datasets)
    assert solved.params.dtype == jnp.float32 and solved.converged.all()
    assert_allclose(solved.params[1], logistic(**rows(1))[0], rtol=1e-4)
    assert_allclose(solved.bse[1], np.diag(logistic(**rows(1))[1]) ** 0.5, rtol=1e-3)


def test_a_similar_size_does_not_compile_again():
    traces = []

    def psi(theta, y):
        traces.append(1)
        return y - theta

    jl.solve(psi, 0.0, np.arange(70_000.0))
    jl.solve_batch(psi, 0.0, np.ones((3, 3000)))
    seen = len(traces)
    assert jl.solve(psi, 0.0, np.arange(70_000.0) + 1).params == pytest.approx(35_000.5)
    assert jl.solve(psi, 0.0, np.arange(69_001.0)).params == pytest.approx(34_500)
    assert_allclose(jl.solve_batch(psi, 0.0, np.full((70, 2990), 2.0)).params, 2)
    assert len(traces) == seen > 0


@pytest.mark.parametrize("size", [1, 2, 5, 20, 46, 70])
def test_inverse_in_wild_units(size):
    random = np.random.default_rng(size)
    core, (left, right) = (
        random.normal(size=(size, size)),
        10.0 ** random.integers(-8, 8, (2, size)),
    )
    core[0, 0] *= size == 1
    with jax.enable_x64(True):
        inverse = np.asarray(invert(jnp.asarray(left[:, None] * core * right)))
    assert_allclose(right[:, None] * inverse * left, np.linalg.inv(core), rtol=1e-6, atol=1e-9)


def test_importing_and_solving_change_no_jax_setting():
    script = """
import jax
before = dict(jax.config.values)
import jaxlink as jl
assert jl.solve(lambda t, y: y - t, 0.0, [1.0, 1e-9]).params == (1 + 1e-9) / 2
assert all(jax.config.values[name] == value for name, value in before.items())
assert jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_narrow_integers_do_not_wrap_and_masks_are_not_dropped():
    def square(theta, y):
        return y**2 - theta

    assert jl.solve(square, 0.0, np.array([20, 30, 70], np.int8)).params == pytest.approx(6200 / 3)
    with pytest.raises(jl.JaxlinkError, match="row 2"):
        jl.solve(square, 0.0, np.ma.array([1.0, 2, -999], mask=[0, 0, 1]))


@pytest.mark.slow
def test_traced_weights_that_are_not_allowed_get_a_status_and_no_gradient():
    def mean(weights):
        solution = jl.solve(lambda theta, y: y - theta, 0.0, np.arange(3.0), weights=weights)
        return solution.params, solution.status

    gradient, status = jax.jit(jax.grad(mean, has_aux=True))(np.array([2.0, -1, 2]))
    assert status == jl.Status.INVALID_DATA and np.isnan(gradient).all()


@pytest.mark.slow
def test_a_function_that_calls_lapack_on_every_row_does_not_deadlock_the_batch():
    script = """
import jax.numpy as jnp, numpy as np, jaxlink as jl
data = np.random.default_rng(0).normal(size=(130, 2000, 6))
found = jl.solve_batch(lambda t, x: jnp.linalg.eigvalsh(jnp.outer(x, x))[-1] - t, 0.0, data)
np.testing.assert_allclose(found.params, (data**2).sum(axis=2).mean(axis=1))
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=240)


def logistic_score(beta, row):
    return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ beta))


def test_a_year_and_its_square_equal_the_centred_fit():
    random = np.random.default_rng(0)
    year = random.integers(2010, 2021, 1500) - 2015.0
    y = 1.0 * (random.random(1500) < 1 / (1 + np.exp(-0.1 * year)))
    beta, cov = logistic(np.vander(year, 3, increasing=True), y)
    data = {"x": np.vander(year + 2015, 3, increasing=True), "y": y}
    shift = np.array([[1, -2015, 2015**2], [0, 1, -2 * 2015], [0, 0, 1]])
    found = jl.solve(logistic_score, np.zeros(3), data)
    np.testing.assert_allclose(found.params, shift @ beta, rtol=1e-6)
    np.testing.assert_allclose(found.cov, shift @ cov @ shift.T, rtol=1e-6)
    mu = 1 / (1 + np.exp(-data["x"] @ found.params))
    np.testing.assert_allclose(found.bread, (data["x"].T * mu * (1 - mu)) @ data["x"] / 1500, 1e-6)
    np.testing.assert_allclose(found.meat, (data["x"].T * (y - mu) ** 2) @ data["x"] / 1500, 1e-6)
    data["x"][:, 2] = 3 * data["x"][:, 1] - 0.1
    with pytest.raises(jl.JaxlinkError, match="singular"):
        jl.solve(logistic_score, np.zeros(3), data)


@pytest.mark.slow
def test_a_year_and_its_square_in_a_batch_and_a_bootstrap():
    random = np.random.default_rng(1)
    x = np.vander(random.integers(2010, 2021, 800) * 1.0, 3, increasing=True)
    data = {"x": x, "y": random.integers(2, size=800)}
    drawn = jl.bootstrap(logistic_score, np.zeros(3), data, reps=200)
    batch = jl.solve_batch(logistic_score, np.zeros(3), jax.tree.map(lambda a: a[None], data))
    np.testing.assert_allclose(batch.params[0], drawn.solution.params, rtol=1e-6)
    assert drawn.failed == 0
    np.testing.assert_allclose(drawn.bse, drawn.solution.bse, rtol=0.2)


def test_float32_products_ask_for_the_highest_precision():
    def slope(x):
        return jl.solve(logistic_score, jnp.zeros(2), {"x": x, "y": jnp.ones(9)}).params[1]

    products = re.findall(
        ".*stablehlo.dot_general.*", jax.jit(jax.grad(slope)).lower(np.ones((9, 2))).as_text()
    )
    assert products and all("HIGHEST" in product for product in products)


def test_a_variance_of_zero_does_not_round_to_a_negative_one():
    """The intercept is the mean of a group with one row, through which the fit passes."""
    x, y = np.ones((50, 40, 2)), np.random.default_rng(0).normal(size=(50, 40))
    x[:, 0, 1] = 0
    psi = jl.linear_index(lambda eta, row: row["y"] - eta)
    errors = jl.solve_batch(psi, np.zeros(2), {"x": x, "y": y}).bse
    assert np.all(errors[:, 0] < 1e-7)
    assert_allclose(errors[:, 1], y[:, 1:].std(axis=1) / 39**0.5)
