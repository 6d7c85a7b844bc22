"""A threshold in a user's function falls where NumPy puts it, on every route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlink as jl
from jaxlink.runtime.rounding import rounding_as_numpy

X = np.arange(1, 401)
BELOW = np.mean(X / 100 <= 0.35)
TIES = {
    "quotient": lambda x, _: x / 100 <= 0.35,
    "two quotients": lambda x, _: x / 10 / 10 <= 0.07,
    "two products": lambda x, _: x * 0.1 * 0.7 > x * 0.07,
    "two sums": lambda x, _: x + 0.1 + 0.2 == x + 0.3,
    "product and sum": lambda x, _: x * 0.1 - x / 10 == 0,
    "floor": lambda x, xp: xp.floor(x * 0.7 / 0.7),
    "integer": lambda x, _: (x * 49 / 49).astype(int),
    "round": lambda x, xp: xp.round(x / 100, 1) <= 0.3,
    "root": lambda x, xp: x / xp.sqrt(x) >= xp.sqrt(x),
    "bands": lambda x, xp: xp.digitize(x / 100, np.arange(400) / 100),
}


def share_below(share, x):
    return (x / 100 <= 0.35) - share


@pytest.mark.parametrize("name", TIES)
@pytest.mark.parametrize("kind", [int, float])
def test_compiled_steps_round_as_numpys(name, kind):
    function = rounding_as_numpy(lambda x: TIES[name](x, jnp))
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(function))(X.astype(kind))
    np.testing.assert_array_equal(found, TIES[name](X, np))


def test_so_do_those_in_a_loop_or_a_branch():
    def count(x):
        def step(_, carried):
            return carried + lax.cond(x > 0, lambda: x / 100, lambda: 0.0)

        return lax.fori_loop(0, 1, step, 0.0) <= 0.35

    with jax.enable_x64(True):
        assert np.mean(np.asarray(jax.jit(jax.vmap(rounding_as_numpy(count)))(X))) == BELOW


def test_a_smooth_function_is_left_as_it_is():
    def smooth(x):
        return jnp.exp(x / 100) - 1

    assert str(jax.make_jaxpr(rounding_as_numpy(smooth))(1.0)) == str(jax.make_jaxpr(smooth)(1.0))


@pytest.mark.parametrize("when", ["never", "always"])
def test_every_entry_point_gives_numpys_share(when, monkeypatch):
    monkeypatch.setenv("JAXLINK_COMPILE", when)
    index = jl.linear_index(share_below, lambda x: jnp.ones(1))
    found = [
        jl.solve(share_below, 0.0, X).params,
        jl.solve(index, np.zeros(1), X).params[0],
        jl.solve_batch(share_below, 0.0, np.stack([X, X])).params[1],
    ]
    assert found == pytest.approx([BELOW] * 3)


def test_resamples_solve_the_equation_of_their_estimate():
    assert jl.bootstrap(
        share_below, 0.0, np.tile([30, 35], 50), reps=4
    ).replicates == pytest.approx(1)


def test_a_threshold_on_a_parameter_keeps_its_derivative():
    def huber(centre, x):
        scaled = (x - centre) / 100
        return jnp.where(jnp.abs(scaled) <= 1, scaled, jnp.sign(scaled))

    found, scores = jl.solve(huber, 150.0, X), np.clip((X - 200.5) / 100, -1, 1)
    assert [found.params, found.bse] == pytest.approx([200.5, np.sqrt(scores @ scores) / 2])
