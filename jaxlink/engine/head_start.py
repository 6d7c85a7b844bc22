"""Cheap steps towards a root, so that Newton's method has only to confirm it.

They count only if each is much shorter than the last, as near a regular root. Otherwise the search
starts where it would have, so a hard data set ends as it would without them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.linalg import invert_roughly, times
from jaxlink.engine.newton import Evaluation

_MOST_STEPS = 30
_CONTRACTION = 0.8
# In an index. A last step this short leaves the Jacobian right to seven digits.
_LEEWAY = 1e-7
_LONGEST_LAST_STEP = 1e-3


class Shortcut(NamedTuple):
    """A cheaper form of some equations, to follow until a step is no longer than `within`.

    With `total`, only the first step needs `evaluate`, and the others are Broyden's. Those take
    another path than Newton's, so they are for equations that have one root.
    """

    evaluate: Callable[[Array], Evaluation]
    within: float
    total: Callable[[Array], Array] | None = None
    per_index: Array | None = None  # how far each parameter moves to change its index by 1


class _Progress(NamedTuple):
    params: Array
    step: Array  # the one that led here
    size: Array  # of that step
    last: Array  # and of the one before it
    scale: Array
    steps: Array
    inverse: Array | None = None


def head_start(shortcut: Shortcut, start: Array) -> tuple[Array, Array, Array]:
    """A point that is all but the root, or else `start`; with Newton's `leeway` and `scale`."""
    far = jnp.full((), 1e30, start.dtype)
    progress = _Progress(start, 0 * start, far, 2 * far, far + 0 * start, jnp.int32(0))

    def advance(old: _Progress) -> _Progress:
        if shortcut.total is None:
            return _newton(shortcut.evaluate, old)._replace(inverse=None)
        return _broyden(shortcut.total, old)

    def goes_on(now: _Progress) -> Array:
        shrinks = now.size < _CONTRACTION * now.last
        return (now.size > shortcut.within) & shrinks & (now.steps < _MOST_STEPS)

    first = progress if shortcut.total is None else _newton(shortcut.evaluate, progress)
    found = lax.while_loop(goes_on, advance, first)
    has_arrived, leeway = found.size <= shortcut.within, 0 * start
    if (unit := shortcut.per_index) is not None:
        # Near separation the scale is so large that a step of a whole index looks short.
        moved, reached = (jnp.max(jnp.abs(each) / unit) for each in (found.step, found.params))
        has_arrived &= moved <= _LONGEST_LAST_STEP * (1 + reached)
        leeway = jnp.where(has_arrived, _LEEWAY * unit, 0)
    scale = jnp.where(has_arrived, found.scale, jnp.inf)
    return jnp.where(has_arrived, found.params, start), leeway, scale


def _newton(evaluate: Callable[[Array], Evaluation], old: _Progress) -> _Progress:
    total, jacobian, spread = (part.astype(old.params.dtype) for part in evaluate(old.params)[:3])
    inverse = invert_roughly(jacobian)
    # As in Newton's own search, the scale may only shrink: under separation it would hide any step.
    scale = jnp.minimum(old.scale, times(jnp.abs(inverse), spread))
    return _taken(old._replace(scale=scale), -times(inverse, total), inverse)


def _broyden(total: Callable[[Array], Array], old: _Progress) -> _Progress:
    """With the rank-one change after which the inverse explains the last step."""
    assert old.inverse is not None
    unchanged, along = -times(old.inverse, total(old.params)), old.step / old.scale**2
    along /= jnp.sum(along * (old.step - unchanged))
    inverse = old.inverse + jnp.outer(unchanged, times(old.inverse.T, along))
    return _taken(old, unchanged * (1 + jnp.sum(along * unchanged)), inverse)


def _taken(old: _Progress, step: Array, inverse: Array) -> _Progress:
    size = jnp.max(jnp.abs(step) / old.scale)
    return _Progress(old.params + step, step, size, old.size, old.scale, old.steps + 1, inverse)
