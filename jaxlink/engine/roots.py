"""Roots that can be differentiated, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.equations import Equations
from jaxlink.engine.linalg import invert
from jaxlink.engine.newton import MAX_STEPS, Root, newton
from jaxlink.engine.status import Status


def find_root(
    equations: Equations, start: Array, *, max_steps: int = MAX_STEPS, fallback: bool = False
) -> Root:
    """Solve the equations from the caller's `start`. The root is in the system's own coordinates.

    With `fallback`, a search that Newton cannot finish is handed to optax and then tried again.
    """

    def search(_: object, first: Array) -> tuple[Array, tuple[Array, ...]]:
        root = newton(equations.evaluate, first, max_steps)
        if fallback:
            root = _rescued(equations, first, root, max_steps)
        # custom_root can carry only floats beside the solution.
        return root.params, (root.jacobian, root.inverse, 1.0 * root.status, 1.0 * root.steps)

    params, (jacobian, inverse, status, steps) = lax.custom_root(
        equations.total, equations.to_own(start), search, _solve_linear, has_aux=True
    )
    # The search's own Jacobian serves as the value; these lines run only under differentiation.
    moving = equations.evaluate(params).jacobian
    jacobian, inverse = (
        _with_tangent_of(jacobian, moving),
        _with_tangent_of(inverse, invert(moving)),
    )
    return Root(params, jacobian, inverse, status.astype(jnp.int32), steps.astype(jnp.int32))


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


def _rescued(equations: Equations, start: Array, root: Root, max_steps: int) -> Root:
    from jaxlink.engine.minimise import approach_root

    def retry() -> Root:
        second = newton(equations.evaluate, approach_root(equations, start), max_steps)
        second = second._replace(steps=root.steps + second.steps)
        solved = second.status == Status.CONVERGED
        return jax.tree.map(lambda new, old: jnp.where(solved, new, old), second, root)

    return lax.cond(can_be_rescued(root.status), retry, lambda: root)


def can_be_rescued(status: Array) -> Array:
    """Whether another search might succeed where Newton's ended this way."""
    gave_up = (status == Status.STALLED) | (status == Status.NO_CONVERGENCE)
    return gave_up | (status == Status.SINGULAR)


def _solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
    return invert(jax.jacfwd(linear)(jnp.zeros_like(target))) @ target


@jax.custom_jvp
def _with_tangent_of(value: Array, twin: Array) -> Array:
    return value


@_with_tangent_of.defjvp
def _tangent_of_twin(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return _with_tangent_of(*primals), tangents[1]
