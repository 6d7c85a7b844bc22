"""Whatever makes a fit quicker leaves its numbers as they were."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import logistic

import jaxlink as jl
from jaxlink.engine.index import Index, Likelihood
from jaxlink.engine.psi.problem import Problem
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import map_blocks, sum_blocks
from jaxlink.methods.estimator import run_estimator
from jaxlink.methods.registry import method_from
from jaxlink.model.arrays import links_from_arrays
from jaxlink.model.glm import BINOMIAL
from jaxlink.simulation.study import replicates


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _head_starts_on_short_data():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxlink.engine.index._FEWEST_FOR_FLOAT32", 500)
        yield


@jax.jit
def with_and_without(x, y, counts=None):
    equations = BINOMIAL.equations(links_from_arrays({"x": x, "y": y}, family=BINOMIAL), counts)
    # Any lower limit on the steps turns the head start off.
    return [find_root(equations, jnp.zeros(x.shape[1]), max_steps=most) for most in (100, 99)]


def drawn(seed, n, p, level):
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), random.normal(size=(n, p - 2)), random.random(n) < 0.02])
    return x, 1.0 * (random.logistic(size=n) < level + x[:, 1:] @ random.normal(0, 0.5, p - 1))


@pytest.mark.parametrize(("n", "p"), [(700, 3), (30_001, 12)])
@pytest.mark.slow
def test_a_head_start_leaves_newtons_method_one_step(n, p):
    x, y = drawn(0, n, p, 0)
    quick, plain = with_and_without(x, y)
    assert quick.steps == 1 and plain.steps > 3
    assert np.allclose(quick.params[1:], logistic(x, y)[0][1:], rtol=0, atol=1e-11)
    assert np.allclose(np.diag(quick.inverse), np.diag(plain.inverse), rtol=1e-6, atol=0)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-6, 0))
def test_a_head_start_changes_no_outcome_on_hard_data(seed, level):
    with jax.enable_x64(True):
        quick, plain = with_and_without(*drawn(seed, 700, 3, level))
    assert quick.status == plain.status
    assert plain.status or np.allclose(quick.params, plain.params, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_a_head_start_does_not_take_a_slope_towards_separation_for_a_root():
    """Newton's method alone fails on these: their rare group has hardly any weight."""
    rare = jl.Normal(1, binary=(0.03,))
    scenario = jl.Scenario(n=600, beta=(-4.5, 2, 1), covariates=rare, review_rate=0.08)
    status = jl.simulate(scenario, ["chipperfield"], reps=462, seed=3).results[0].status
    assert status[[300, 417, 461]].all() and np.mean(status == 0) > 0.6


def roots_of(psi, data):
    problem = Problem(psi, np.zeros(3), data, jnp.ones(len(data["y"])))
    return [find_root(problem.equations, problem.start, max_steps=most) for most in (100, 99)]


def wave(eta, row):
    return jnp.sin(row["y"] - eta)


@pytest.mark.parametrize(
    "psi", [jl.linear_index(wave), lambda theta, row: row["x"] * wave(row["x"] @ theta, row)]
)
@pytest.mark.slow
def test_of_many_roots_a_head_start_finds_newtons_own(psi):
    random = np.random.default_rng(0)
    x = np.dstack([np.ones((500, 700)), random.normal(size=(500, 700, 2))])
    y = x @ [1, 0.5, -1] * random.uniform(0, 2, (500, 1)) + random.standard_t(2, (500, 700))
    quick, plain = jax.lax.map(partial(roots_of, psi), {"x": x, "y": y})
    solved = plain.status == 0
    assert np.array_equal(quick.status == 0, solved) and np.mean(quick.steps <= 2) > 0.2
    assert np.allclose(quick.params[solved], plain.params[solved], rtol=0, atol=1e-10)


@pytest.mark.parametrize("weight", 10.0 ** -np.arange(8))
def test_a_head_start_changes_no_variance_where_a_group_has_hardly_any_weight(weight):
    x, y = drawn(0, 700, 3, 0)
    quick, plain = with_and_without(x, y, weight ** x[:, 2])
    assert plain.status == 0 and np.allclose(quick.inverse, plain.inverse, rtol=1e-6, atol=0)


def by_a_loop(eta):
    """In float32 this would never end."""
    one = jax.lax.stop_gradient(0 * eta + 1)
    return eta * jax.lax.while_loop(lambda value: value <= 1, lambda value: value + 1e-12, one)


def by_a_callback(eta):
    result = jax.ShapeDtypeStruct((), np.float64)
    nothing = jax.lax.stop_gradient(eta)
    return eta + jax.pure_callback(np.zeros_like, result, nothing, vmap_method="expand_dims")


def insisting(eta):
    assert eta.dtype == np.float64
    return eta


def beside_a_nan(eta):
    return jnp.where(eta < 1e9, eta, jnp.sqrt(eta - 1e9))


@pytest.mark.parametrize("same", [by_a_loop, insisting, beside_a_nan])
@pytest.mark.parametrize("is_index", [True, False])
@pytest.mark.slow
def test_a_function_that_a_head_start_cannot_run_is_solved_without(same, is_index):
    index = jl.linear_index(lambda eta, row: row["y"] - jax.nn.sigmoid(same(eta)))
    psi, (x, y) = index if is_index else partial(index), drawn(0, 700, 3, 0)
    found = jl.solve_batch(psi, np.zeros(3), {"x": x[None], "y": y[None]})
    assert np.allclose(found.params[0], logistic(x, y)[0])


@pytest.mark.parametrize(("same", "is_narrowed"), [(by_a_callback, False), (jnp.positive, True)])
def test_code_outside_jax_is_never_handed_float32(same, is_narrowed):
    x, y = drawn(0, 700, 3, 0)
    psi = jl.linear_index(lambda eta, row: row["y"] - same(eta))
    assert ("f32" in str(jax.make_jaxpr(partial(roots_of, psi))({"x": x, "y": y}))) == is_narrowed


@pytest.mark.parametrize("length", [100, 2**17 + 2**14, 140_001])
def test_blocks_reach_every_row_once(length):
    values, weights = np.split(np.random.default_rng(0).random((4, length)), [3])
    assert np.allclose(sum_blocks(jnp.matmul, values, weights[0]), values @ weights[0], rtol=1e-12)
    assert np.array_equal(
        map_blocks(lambda block: block[0] + block[2], values), values[0] + values[2]
    )


@pytest.mark.parametrize("score", [None, jl.Score()])
@pytest.mark.slow
def test_gathering_the_review_changes_nothing(score):
    links = replicates.draw_replicate(
        jl.Scenario.design("B", n=450, review_rate=0.25, score=score), 0, 0
    )
    fit = jax.jit(lambda links: run_estimator(jl.Augmented(), links).estimate)
    whole, gathered = fit(links), fit(replace(links, most_reviewed=192))
    assert np.allclose(gathered.params, whole.params, rtol=1e-10) and whole.status == 0
    assert np.allclose(gathered.cov, whole.cov, rtol=1e-8, atol=0)
    assert score or fit(replace(links, most_reviewed=64)).status == jl.Status.INVALID_DATA


@pytest.mark.slow
def test_a_likelihood_in_indices_has_the_derivatives_of_the_whole():
    x, z, (y, weights) = np.random.default_rng(0).random((3, 2, 50))
    params, penalty = jnp.linspace(-1, 1, 6), jnp.arange(6.0)

    def loglik(indices, theta):
        return jnp.sin(indices[0] * theta[2] + y) * jnp.exp(indices[1]) - theta[5] ** 2 * theta[2]

    def rows(theta):
        return loglik([theta[:2] @ x, theta[3:5] @ z], theta)

    def whole(theta):
        return rows(theta) @ weights - penalty @ theta**2 / 2

    equations = Likelihood(loglik, [Index(0, x), Index(3, z)], weights, penalty)
    total, hessian, _, objective = jax.jit(equations.evaluate)(params)
    assert np.allclose(total, jax.grad(whole)(params)) and np.isclose(objective, whole(params))
    assert np.allclose(hessian, jax.jit(jax.hessian(whole))(params))
    assert np.allclose(jax.jit(equations.scores)(params), jax.jit(jax.jacfwd(rows))(params).T)


@pytest.mark.parametrize(("first", "second"), [("naive", "augmented"), ("chipperfield", "optimal")])
def test_methods_in_a_study_share_their_first_step(first, second):
    def searches(*names):
        methods = tuple(map(method_from, names))
        kernel, static, *arguments = replicates._call(jl.Scenario.design("B"), methods, 0, 0, True)
        return str(kernel.trace(*static, *arguments).jaxpr).count("name=search")

    assert searches(first, second) == searches(second) > searches(first) > 0
