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
# Of the last step: Newton's error is then about its square, and Broyden's some tenth of it.
_NEWTON_WITHIN, _EXACT_NEWTON_WITHIN, _BROYDEN_WITHIN = 1e-4, 3e-6, 2e-8


class Shortcut(NamedTuple):
    """A cheaper form of some equations. With `total`, only the first step needs `evaluate`."""

    evaluate: Callable[[Array], Evaluation]
    total: Callable[[Array], Array] | None = None
    is_exact: bool = False  # so that what it saves is the checks between steps


class _Progress(NamedTuple):
    params: Array
    step: Array  # the one that led here
    size: Array  # of that step
    last: Array  # and of the one before it
    steps: Array
    inverse: Array | None = None
    scale: Array | None = None


def head_start(shortcut: Shortcut, start: Array) -> tuple[Array, Array]:
    """A point that is all but the root, or else `start`; and whether it is the first."""
    far = jnp.full((), 1e30, start.dtype)
    progress = _Progress(start, 0 * start, far, 2 * far, jnp.int32(0))
    advance = _newton(shortcut.evaluate)
    within = _EXACT_NEWTON_WITHIN if shortcut.is_exact else _NEWTON_WITHIN
    if shortcut.total is not None:
        progress = _first_step(shortcut.evaluate(start), progress)
        advance, within = _broyden(shortcut.total), _BROYDEN_WITHIN

    def goes_on(now: _Progress) -> Array:
        return (
            (now.size > within) & (now.size < _CONTRACTION * now.last) & (now.steps < _MOST_STEPS)
        )

    found = lax.while_loop(goes_on, advance, progress)
    has_arrived = found.size <= within
    return jnp.where(has_arrived, found.params, start), has_arrived


def _newton(evaluate: Callable[[Array], Evaluation]) -> Callable[[_Progress], _Progress]:
    return lambda old: _first_step(evaluate(old.params), old)._replace(inverse=None, scale=None)


def _first_step(evaluation: Evaluation, old: _Progress) -> _Progress:
    total, jacobian, spread = (part.astype(old.params.dtype) for part in evaluation[:3])
    inverse = invert_roughly(jacobian)
    return _taken(
        old._replace(scale=times(jnp.abs(inverse), spread)), -times(inverse, total), inverse
    )


def _broyden(total: Callable[[Array], Array]) -> Callable[[_Progress], _Progress]:
    def advance(old: _Progress) -> _Progress:
        assert old.inverse is not None and old.scale is not None
        # The rank-one change after which the inverse explains the last step, in units of the scale.
        unchanged, along = -times(old.inverse, total(old.params)), old.step / old.scale**2
        along /= jnp.sum(along * (old.step - unchanged))
        inverse = old.inverse + jnp.outer(unchanged, times(old.inverse.T, along))
        return _taken(old, unchanged * (1 + jnp.sum(along * unchanged)), inverse)

    return advance


def _taken(old: _Progress, step: Array, inverse: Array) -> _Progress:
    assert old.scale is not None
    size = jnp.max(jnp.abs(step) / old.scale)
    return _Progress(old.params + step, step, size, old.size, old.steps + 1, inverse, old.scale)
