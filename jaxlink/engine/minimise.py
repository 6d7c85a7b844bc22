"""Minimisation by optax, for where Newton's method stalls."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxlink.engine.newton import Evaluation
from jaxlink.engine.rows import ratio_or

_MAX_STEPS = 300
_SHORTEST_STEP = 1e-10


class _Descent(NamedTuple):
    params: Array
    value: Array
    direction: Array
    length: Array
    memory: Any
    steps: Array


def minimise(loss: Callable[[Array], Array], start: Array) -> Array:
    """L-BFGS, halving any step that does not lower the loss, for a bounded number of steps.

    optax's own line searches take many times as long to compile.
    """
    lbfgs = optax.scale_by_lbfgs()

    def descend(old: _Descent) -> _Descent:
        params = old.params - old.length * old.direction
        value, slope = jax.value_and_grad(loss)(params)
        direction, memory = lbfgs.update(slope, old.memory, params)
        # Where the loss is concave the quasi-Newton direction points uphill.
        direction *= jnp.sign(direction @ slope)
        new = _Descent(
            params,
            value,
            direction,
            length=jnp.ones_like(value),
            memory=memory,
            steps=old.steps + 1,
        )
        shorter = old._replace(length=old.length / 2, steps=new.steps)
        return jax.tree.map(partial(jnp.where, value < old.value), new, shorter)

    def goes_on(descent: _Descent) -> Array:
        return (descent.length > _SHORTEST_STEP) & (descent.steps < _MAX_STEPS)

    one = jnp.ones_like(start[0])
    first = _Descent(
        params=start,
        value=one * jnp.inf,
        direction=0 * start,
        length=one,
        memory=lbfgs.init(start),
        steps=jnp.int32(0),
    )
    return lax.while_loop(goes_on, descend, first).params


def approach_root(evaluate: Callable[[Array], Evaluation], start: Array) -> Array:
    """Climb the objective, or without one shrink the equations, each in units of its own size."""
    first = evaluate(start)
    if first.objective is not None:
        return minimise(lambda params: -jnp.asarray(evaluate(params).objective), start)
    per_unit = ratio_or(jnp.ones_like(first.spread), first.spread, 1)
    return minimise(lambda params: jnp.sum((evaluate(params).total * per_unit) ** 2), start)
