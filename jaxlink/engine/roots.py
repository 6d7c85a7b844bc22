"""Roots that can be differentiated, by the implicit function theorem."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr

from jaxlink.engine.equations import Equations
from jaxlink.engine.head_start import head_start
from jaxlink.engine.linalg import invert
from jaxlink.engine.newton import MAX_STEPS, Evaluation, Root, newton
from jaxlink.engine.status import Status
from jaxlink.runtime.calls import steps_of
from jaxlink.runtime.compiling import compiles_quickly
from jaxlink.runtime.precision import full_precision


def find_root(
    equations: Equations, start: Array, *, max_steps: int = MAX_STEPS, fallback: bool = False
) -> Root:
    """Solve the equations from the caller's `start`. The root is in the system's own coordinates.

    With `fallback`, a search that Newton cannot finish is handed to optax and then tried again.
    """

    start = equations.to_own(start)
    # As a jaxpr, the equations show every value that they close over, and so can be differentiated
    # in all of them. The derivative itself is traced only if someone asks for it.
    traced, shapes = jax.make_jaxpr(equations.evaluate, return_shape=True)(start)
    program, structure = traced.jaxpr, jax.tree.structure(shapes)

    def evaluate(inputs: list[Array], params: Array) -> Evaluation:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program, inputs, params))

    @jax.custom_jvp
    def search(inputs: list[Array], start: Array, ahead: tuple[Array, ...]) -> Root:
        root = newton(partial(evaluate, inputs), ahead[0], max_steps, *ahead[1:])
        return _rescued(partial(evaluate, inputs), start, root, max_steps) if fallback else root

    @search.defjvp
    @full_precision
    def implicit_derivative(primals: Any, tangents: Any) -> tuple[Root, Root]:
        root, inputs, moved = search(*primals), primals[0], tangents[0]
        total = jax.jvp(lambda values: evaluate(values, root.params).total, (inputs,), (moved,))[1]
        params = -root.inverse @ total
        jacobian = jax.jvp(evaluate, (inputs, root.params), (moved, params))[1].jacobian
        constant = np.zeros((), jax.dtypes.float0)
        inverse = -root.inverse @ jacobian @ root.inverse
        return root, Root(params, jacobian, inverse, constant, constant)  # type: ignore[arg-type]

    ahead = _ahead(equations, start) if _may_go_ahead(program, max_steps) else (start,)
    return search([jnp.asarray(value) for value in traced.consts], start, ahead)


def _may_go_ahead(program: Jaxpr, max_steps: int) -> bool:
    # A caller who limits the steps is counting Newton's own.
    if max_steps < MAX_STEPS or compiles_quickly():
        return False
    # In float32 a user's loop might never end, and code outside JAX might fail as it runs.
    return not any(
        name in ("while", "ffi_call") or name.endswith("callback") for name, _ in steps_of(program)
    )


def _ahead(equations: Equations, start: Array) -> tuple[Array, ...]:
    """Any head start, with no derivative: the root's does not depend on the way to it."""
    if shortcut := equations.shortcut():
        # A user's function may refuse float32, or reverse mode, with any error at all.
        with suppress(Exception):
            traced = jax.make_jaxpr(partial(head_start, shortcut))(start)
            inputs = lax.stop_gradient((traced.consts, start))
            return tuple(jax.core.eval_jaxpr(traced.jaxpr, *inputs))
    return (start,)


def root_at(equations: Equations, params: Array) -> Root:
    """Take the caller's `params` as the solution, to get a variance without solving."""
    # One evaluation, which still reports a Jacobian that is singular or not finite.
    own = equations.to_own(params)
    status = newton(equations.evaluate, lax.stop_gradient(own), max_steps=1).status
    jacobian = equations.evaluate(own).jacobian
    status = jnp.where(status == Status.NO_CONVERGENCE, jnp.int32(Status.CONVERGED), status)
    return Root(own, jacobian, invert(jacobian), status, jnp.int32(0))


def iterate(
    update: Callable[[Array], tuple[Array, Array]], start: Array, max_steps: int
) -> tuple[Array, Array]:
    """Repeat `update`, which returns the next point and whether it has settled."""

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return *update(carry[0]), carry[2] + 1

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        point, settled, steps = carry
        return ~settled & (steps < max_steps) & jnp.all(jnp.isfinite(point))

    return lax.while_loop(unsettled, step, (start, jnp.asarray(False), jnp.int32(0)))[:2]


def _rescued(
    evaluate: Callable[[Array], Evaluation], start: Array, root: Root, max_steps: int
) -> Root:
    from jaxlink.engine.minimise import approach_root

    def retry() -> Root:
        second = newton(evaluate, approach_root(evaluate, start), max_steps)
        second = second._replace(steps=root.steps + second.steps)
        solved = second.status == Status.CONVERGED
        return jax.tree.map(lambda new, old: jnp.where(solved, new, old), second, root)

    return lax.cond(can_be_rescued(root.status), retry, lambda: root)


def can_be_rescued(status: Array) -> Array:
    """Whether another search might succeed where Newton's ended this way."""
    gave_up = (status == Status.STALLED) | (status == Status.NO_CONVERGENCE)
    return gave_up | (status == Status.SINGULAR)
