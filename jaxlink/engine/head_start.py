"""Cheap steps towards a root, so that Newton's method has only to confirm it.

They count only if the equations are well conditioned, and each step is much shorter than the last
and one that Newton's method would accept. Otherwise the search starts where it would have, so a
hard data set ends as it would without them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.linalg import inflation, invert_roughly, times
from jaxlink.engine.newton import Evaluation, has_helped

_MOST_STEPS = 30
_CONTRACTION = 0.8
# Newton's tolerance grows with both, until where it stops depends on where it started.
_MOST_INFLATION, _MOST_SCALE = 1e3, 100
# A step must pass the test for one this much longer, so that rounding cannot have decided it.
_MARGIN = 1.1
# In an index. A last step this short leaves the Jacobian right to seven digits.
_LEEWAY = 1e-7
FEWEST_ROWS = 500  # with fewer, the small steps around a sum cost more than the sum


class Shortcut(NamedTuple):
    """A cheaper form of some equations, to follow until a step is no longer than `within`.

    With `total`, only the first step needs `evaluate`, and the others are Broyden's. Those take
    another path than Newton's, so they are for equations that have one root.
    """

    evaluate: Callable[[Array], Evaluation]
    within: float
    total: Callable[[Array], Array] | None = None
    per_index: Array | None = None  # how far each parameter moves to change its index by 1
    exact_total: Callable[[Array], Array] | None = None  # for a last step, after rough ones


class _Progress(NamedTuple):
    params: Array
    step: Array  # the one that led here
    size: Array  # of that step
    last: Array  # and of the one before it
    scale: Array
    steps: Array
    inverse: Array


def narrowed(values: Any) -> Any:
    """With float32 for float64."""
    return jax.tree.map(lambda a: a.astype(jnp.float32) if a.dtype == jnp.float64 else a, values)


def head_start(shortcut: Shortcut, start: Array) -> tuple[Array, Array, Array]:
    """A point that is all but the root, or else `start`; with Newton's `leeway` and `scale`."""
    far = jnp.full((), 1e30, start.dtype)
    zero = jnp.zeros_like(start)
    progress = _Progress(
        params=start,
        step=zero,
        size=far,
        last=2 * far,
        scale=far + zero,
        steps=jnp.int32(0),
        inverse=jnp.diag(zero),
    )

    def advance(old: _Progress) -> _Progress:
        if shortcut.total is None:
            return _newton(shortcut.evaluate, old)
        return _broyden(shortcut.total, old)

    def goes_on(now: _Progress) -> Array:
        shrinks = now.size < _CONTRACTION * now.last
        return (now.size > shortcut.within) & shrinks & (now.steps < _MOST_STEPS)

    first = progress if shortcut.total is None else _newton(shortcut.evaluate, progress)
    found = lax.while_loop(goes_on, advance, first)
    has_arrived, leeway = found.size <= shortcut.within, zero
    if shortcut.exact_total is not None:
        step = -times(found.inverse, shortcut.exact_total(found.params))
        found = _taken(found, step, found.inverse)
        has_arrived &= found.size <= shortcut.within
    if (unit := shortcut.per_index) is not None:
        spread, reached = (jnp.max(jnp.abs(each) / unit) for each in (found.scale, found.params))
        has_arrived &= spread <= _MOST_SCALE * (1 + reached)
        leeway = jnp.where(has_arrived, _LEEWAY * unit, 0)
    scale = jnp.where(has_arrived, found.scale, jnp.inf)
    return jnp.where(has_arrived, found.params, start), leeway, scale


def _newton(evaluate: Callable[[Array], Evaluation], old: _Progress) -> _Progress:
    total, jacobian, spread = (part.astype(old.params.dtype) for part in evaluate(old.params)[:3])
    inverse = invert_roughly(jacobian)
    # As in Newton's own search, the scale may only shrink: under separation it would hide any step.
    scale = jnp.minimum(old.scale, times(jnp.abs(inverse), spread))
    new = _taken(old._replace(scale=scale), -times(inverse, total), inverse)
    left, unit = times(old.inverse, total), jnp.abs(old.params - old.step) + old.scale
    is_sound = (old.steps == 0) | has_helped(old.step, left, new.step, unit, _MARGIN)
    is_sound &= jnp.all(inflation(jacobian, inverse) < _MOST_INFLATION)
    return new._replace(size=jnp.where(is_sound, new.size, jnp.nan))


def _broyden(total: Callable[[Array], Array], old: _Progress) -> _Progress:
    """With the rank-one change after which the inverse explains the last step."""
    unchanged, along = -times(old.inverse, total(old.params)), old.step / old.scale**2
    along /= jnp.sum(along * (old.step - unchanged))
    inverse = old.inverse + jnp.outer(unchanged, times(old.inverse.T, along))
    return _taken(old, unchanged * (1 + jnp.sum(along * unchanged)), inverse)


def _taken(old: _Progress, step: Array, inverse: Array) -> _Progress:
    size = jnp.max(jnp.abs(step) / old.scale)
    return _Progress(
        params=old.params + step,
        step=step,
        size=size,
        last=old.size,
        scale=old.scale,
        steps=old.steps + 1,
        inverse=inverse,
    )
