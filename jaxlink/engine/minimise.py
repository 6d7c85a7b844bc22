"""Minimisation by optax, for where Newton's method stalls."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxlink.engine.newton import Evaluation
from jaxlink.engine.rows import ratio_or

_MAX_STEPS = 200


def minimise(loss: Callable[[Array], Array], start: Array) -> Array:
    """Run L-BFGS until the loss stops falling, for a bounded number of steps."""
    solver = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def descend(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        params, state, steps, _ = carry
        value, grad = value_and_grad(params, state=state)
        update, state = solver.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        fell = optax.tree.get(state, "value") < value
        return jnp.where(fell, params + update, params), state, steps + 1, fell

    first = (start, solver.init(start), jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda carry: carry[3] & (carry[2] < _MAX_STEPS), descend, first)[0]


def approach_root(evaluate: Callable[[Array], Evaluation], start: Array) -> Array:
    """Climb the objective, or without one shrink the equations, each in units of its own size."""
    first = evaluate(start)
    if first.objective is not None:
        return minimise(lambda params: -jnp.asarray(evaluate(params).objective), start)
    per_unit = ratio_or(jnp.ones_like(first.spread), first.spread, 1)
    return minimise(lambda params: jnp.sum((evaluate(params).total * per_unit) ** 2), start)
