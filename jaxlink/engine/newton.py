"""The one Newton driver: damped, bounded, and blind to units and to the number of rows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.linalg import invert, is_regular, times
from jaxlink.engine.status import Status
from jaxlink.runtime.calls import unbatched
from jaxlink.runtime.compiling import reused

MAX_STEPS = 100
_SHORTEST_STEP = 1e-12
# After this many steps a search is drifting off, as under separation. Rounding alone then decides
# whether it gets stuck or runs out of steps, so both have one status.
_LONG_SEARCH = 32
_RUNNING = -1


class Evaluation(NamedTuple):
    """The summed equations at one point."""

    total: Array
    jacobian: Array
    spread: Array  # the size each equation would have if its rows did not cancel
    objective: Array | None = None  # given when `total` is the gradient of something to maximise


class Root(NamedTuple):
    params: Array  # meaningless unless the status is CONVERGED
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
    point: _Point  # the best so far
    trial: Array  # where to look next
    length: Array
    status: Array
    steps: Array


def tolerance(dtype: jnp.dtype) -> float:
    """The largest final step, relative to a parameter's size plus its spread in one row."""
    return 1e-9 if dtype == jnp.float64 else 1e-5


def newton(
    evaluate: Callable[[Array], Evaluation],
    start: Array,
    max_steps: int = MAX_STEPS,
    leeway: Array | float = 0.0,
    scale: Array | float = jnp.inf,
) -> Root:
    """Find a zero of `evaluate(params).total`, in at most `max_steps` evaluations.

    The start is treated as the first trial point, so `evaluate` is traced and compiled once.
    A step within `leeway` counts as negligible too. `scale` is that of any earlier steps.
    """

    def try_step(search: _Search) -> _Search:
        evaluation = evaluate(search.trial)
        if evaluation.objective is None:
            inverse, at_peak = invert(evaluation.jacobian), jnp.asarray(True)
        else:
            inverse, at_peak = _uphill_inverse(evaluation.jacobian)
        return _advance(search, evaluation, inverse, at_peak, max_steps, leeway)

    def filled(value: float, axes: int) -> Array:
        return lax.full(axes * start.shape, value, start.dtype)

    zero = filled(0, 1)
    nowhere = _Point(
        params=start,
        jacobian=filled(0, 2),
        inverse=filled(0, 2),
        step=zero,
        scale=zero + scale,
        objective=filled(0, 0),
    )
    first = _Search(nowhere, start, filled(1, 0), jnp.int32(_RUNNING), jnp.int32(0))
    point, trial, _, status, steps = lax.while_loop(lambda s: s.status == _RUNNING, try_step, first)
    # On convergence the last step is taken too, which squares the error that remains.
    return Root(trial, point.jacobian, point.inverse, status, steps)


@reused
def _advance(
    search: _Search,
    evaluation: Evaluation,
    inverse: Array,
    at_peak: Array,
    max_steps: int,
    leeway: Array | float,
) -> _Search:
    """Accept the trial point or shorten the step, and say whether the search is over."""
    old, length, is_first = search.point, search.length, search.steps == 0
    new, negligible = _examine(search.trial, evaluation, inverse, old.scale, leeway)
    converged, regular = negligible & at_peak, is_regular(evaluation.jacobian, inverse)
    finite = jnp.all(jnp.isfinite(evaluation.jacobian) & jnp.isfinite(evaluation.total)[None])
    improved = _improves(old, new, evaluation, length)
    accepted = is_first | (finite & regular & (improved | converged))
    is_stuck = ~accepted & (length < _SHORTEST_STEP)
    status = _first_that_holds(
        (is_first & ~finite, Status.NOT_FINITE),
        (is_first & ~regular, Status.SINGULAR),
        (accepted & converged, Status.CONVERGED),
        (is_stuck & (search.steps < _LONG_SEARCH), Status.STALLED),
        (is_stuck | (search.steps + 1 >= max_steps), Status.NO_CONVERGENCE),
    )
    point = jax.tree.map(partial(lax.select, accepted), new, old)
    length = jnp.where(accepted, 1, length * jnp.where(length > 0.1, 0.5, 0.1))
    return _Search(point, point.params + length * point.step, length, status, search.steps + 1)


def _examine(
    params: Array, evaluation: Evaluation, inverse: Array, scale: Array, leeway: Array | float
) -> tuple[_Point, Array]:
    """The Newton step from a point, and whether it is negligible."""
    total, jacobian, spread, objective = evaluation
    step = -times(inverse, total)
    # The scale may only shrink. Under separation it would otherwise grow until any step passed.
    scale = jnp.minimum(scale, times(jnp.abs(inverse), spread))
    rounding = times(jnp.abs(inverse), times(jnp.abs(jacobian), jnp.abs(params)))
    allowed = tolerance(params.dtype) * (jnp.abs(params) + scale)
    allowed += 4 * jnp.finfo(params.dtype).eps * rounding
    height = jnp.zeros((), params.dtype) if objective is None else objective
    point = _Point(params, jacobian, inverse, step, scale, objective=height)
    return point, jnp.all(jnp.abs(step) <= jnp.maximum(allowed, leeway))


def _improves(old: _Point, new: _Point, evaluation: Evaluation, length: Array) -> Array:
    if evaluation.objective is not None:
        eps = jnp.finfo(length.dtype).eps
        return new.objective >= old.objective - 64 * eps * jnp.abs(old.objective)
    left = times(old.inverse, evaluation.total)
    return has_helped(old.step, left, new.step, jnp.abs(old.params) + old.scale, length)


def has_helped(step: Array, left: Array, following: Array, unit: Array, length: Any) -> Array:
    """Deuflhard's test: `left` is what is left of the equations, as a step by the old Jacobian."""

    def size(values: Array) -> Array:
        return jnp.sum((values / (unit + jnp.finfo(unit.dtype).tiny)) ** 2)

    # The second bound keeps the search off plateaus, where the next step would explode.
    return (size(left) <= (1 - length / 4) * size(step)) & (size(following) <= 25 * size(step))


def _uphill_inverse(hessian: Array) -> tuple[Array, Array]:
    """The inverse Hessian with every curvature made negative, so that saddles repel."""
    unit = lax.rsqrt(jnp.abs(jnp.diag(hessian)))
    units = jnp.outer(unit, unit)
    curvatures, directions = unbatched(jnp.linalg.eigh)(hessian * units)
    inverse = -(directions / jnp.abs(curvatures)[None, :]) @ directions.T
    return inverse * units, jnp.all(curvatures < 0)


def _first_that_holds(*cases: tuple[Array, Status]) -> Array:
    status = jnp.int32(_RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status
