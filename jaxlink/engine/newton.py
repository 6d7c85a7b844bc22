"""The one Newton driver: damped, bounded, and blind to units and to the number of rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.linalg import invert, is_regular, times
from jaxlink.engine.status import Status

MAX_STEPS = 100
_SHORTEST_STEP = 1e-12
_RUNNING = -1


class Evaluation(NamedTuple):
    """The summed equations at one point."""

    total: Array
    jacobian: Array
    spread: Array  # the size each equation would have if its rows did not cancel
    objective: Array | None = None  # given when `total` is the gradient of something to maximise


class Root(NamedTuple):
    params: Array  # the last point reached, whatever the status
    jacobian: Array
    inverse: Array
    status: Array
    steps: Array


class _Point(NamedTuple):
    params: Array
    jacobian: Array
    inverse: Array
    step: Array
    scale: Array
    objective: Array


class _Search(NamedTuple):
    point: _Point
    length: Array
    status: Array
    steps: Array


def tolerance(dtype: jnp.dtype) -> float:
    """The largest final step, relative to a parameter's size plus its spread in one row."""
    return 1e-9 if dtype == jnp.float64 else 1e-5


def newton(
    evaluate: Callable[[Array], Evaluation], start: Array, max_steps: int = MAX_STEPS
) -> Root:
    """Find a zero of `evaluate(params).total`, in at most `max_steps` evaluations.

    The start is treated as the first trial point, so `evaluate` is traced and compiled once.
    """

    def try_step(search: _Search) -> _Search:
        old, length, is_first = search.point, search.length, search.steps == 0
        params = old.params + length * old.step
        evaluation = evaluate(params)
        new, regular, converged = _examine(params, evaluation, old.scale)
        finite = jnp.all(jnp.isfinite(evaluation.jacobian) & jnp.isfinite(evaluation.total)[None])
        improved = _improves(old, new, evaluation, length)
        accepted = is_first | (finite & regular & (improved | converged))
        status = _first_that_holds(
            (is_first & ~finite, Status.NOT_FINITE),
            (is_first & ~regular, Status.SINGULAR),
            (accepted & converged, Status.CONVERGED),
            (~accepted & (length < _SHORTEST_STEP), Status.STALLED),
            (search.steps + 1 >= max_steps, Status.NO_CONVERGENCE),
        )
        return _Search(
            point=jax.tree.map(lambda kept, tried: jnp.where(accepted, tried, kept), old, new),
            length=jnp.where(accepted, 1, length * jnp.where(length > 0.1, 0.5, 0.1)),
            status=status,
            steps=search.steps + 1,
        )

    zeros, square = jnp.zeros_like(start), jnp.zeros(2 * start.shape, start.dtype)
    nowhere = _Point(start, square, square, zeros, zeros + jnp.inf, zeros[0])
    first = _Search(nowhere, zeros[0] + 1, jnp.int32(_RUNNING), jnp.int32(0))
    point, _, status, steps = lax.while_loop(lambda s: s.status == _RUNNING, try_step, first)
    params = jnp.where(status == Status.CONVERGED, point.params + point.step, point.params)
    return Root(params, point.jacobian, point.inverse, status, steps)


def _examine(params: Array, evaluation: Evaluation, scale: Array) -> tuple[_Point, Array, Array]:
    """The Newton step from a point, whether it can be taken, and whether it is negligible."""
    total, jacobian, spread, objective = evaluation
    if objective is None:
        inverse, at_peak, objective = invert(jacobian), jnp.asarray(True), jnp.zeros_like(total[0])
    else:
        inverse, at_peak = _uphill_inverse(jacobian)
    step = -times(inverse, total)
    # The scale may only shrink. Under separation it would otherwise grow until any step passed.
    scale = jnp.minimum(scale, times(jnp.abs(inverse), spread))
    rounding = times(jnp.abs(inverse), times(jnp.abs(jacobian), jnp.abs(params)))
    allowed = tolerance(params.dtype) * (jnp.abs(params) + scale)
    allowed += 4 * jnp.finfo(params.dtype).eps * rounding
    converged = at_peak & jnp.all(jnp.abs(step) <= allowed)
    point = _Point(params, jacobian, inverse, step, scale, objective)
    return point, is_regular(jacobian, inverse), converged


def _improves(old: _Point, new: _Point, evaluation: Evaluation, length: Array) -> Array:
    eps, tiny = jnp.finfo(length.dtype).eps, jnp.finfo(length.dtype).tiny
    if evaluation.objective is not None:
        return new.objective >= old.objective - 64 * eps * jnp.abs(old.objective)

    def size(step: Array) -> Array:
        return jnp.sum((step / (jnp.abs(old.params) + old.scale + tiny)) ** 2)

    # Deuflhard's test measures what is left of the equations by the step that would remove it.
    # The second bound keeps the search off plateaus, where the next step would explode.
    left, before = size(times(old.inverse, evaluation.total)), size(old.step)
    return (left <= (1 - length / 4) * before) & (size(new.step) <= 25 * before)


def _uphill_inverse(hessian: Array) -> tuple[Array, Array]:
    """The inverse Hessian with every curvature made negative, so that saddles repel."""
    unit = lax.rsqrt(jnp.abs(jnp.diag(hessian)))
    units = jnp.outer(unit, unit)
    curvatures, directions = jnp.linalg.eigh(hessian * units)
    inverse = -(directions / jnp.abs(curvatures)[None, :]) @ directions.T
    return inverse * units, jnp.all(curvatures < 0)


def _first_that_holds(*cases: tuple[Array, Status]) -> Array:
    status = jnp.int32(_RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status
