"""Operations that move numbers, or combine them along an axis."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from jaxlink.runtime.host.program import Like, Operation, Rule, fresh, require

Axes = Sequence[int]


@lru_cache(maxsize=4096)
def reshaped(shape: tuple[int, ...]) -> Operation:
    return Operation(methodcaller("reshape", shape))


def _reshape(x: Like, *, new_sizes: Axes, dimensions: Axes | None) -> Operation:
    if dimensions is None:
        return reshaped(tuple(new_sizes))
    return Operation(lambda a: a.transpose(dimensions).reshape(new_sizes))


def _squeeze(x: Like, *, dimensions: Axes) -> Operation:
    return reshaped(tuple(size for axis, size in enumerate(x.shape) if axis not in dimensions))


def _slice(x: Like, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None) -> Operation:
    steps = strides or [1] * len(x.shape)
    return Operation(itemgetter(tuple(map(slice, start_indices, limit_indices, steps))))


def _iota(*, dtype: np.dtype, shape: Axes, dimension: int) -> Operation:
    along = [size if axis == dimension else 1 for axis, size in enumerate(shape)]
    return Operation(
        lambda: np.broadcast_to(np.arange(shape[dimension]).astype(dtype).reshape(along), shape)
    )


def _split(x: Like, *, sizes: Axes, axis: int) -> Operation:
    ends = np.cumsum(sizes)
    parts = [(slice(None),) * axis + (each,) for each in map(slice, ends - sizes, ends)]
    return Operation(lambda a: [a[part] for part in parts])


def _pad(x: Like, value: Like, *, padding_config: Sequence[Axes]) -> Operation:
    shape, filled, kept = [], [], []
    for size, (before, after, between) in zip(x.shape, padding_config, strict=True):
        start, spread = max(before, 0), size + max(size - 1, 0) * between
        shape.append(start + spread + max(after, 0))
        filled.append(slice(start, start + spread, between + 1))
        kept.append(slice(start - before, start + spread + after))

    def padded(a: Any, fill: Any) -> Any:
        whole = np.full(shape, fill, x.dtype)
        whole[tuple(filled)] = a
        return whole[tuple(kept)]

    return fresh(padded)


def _reduction(ufunc: np.ufunc) -> Rule:
    def rule(x: Like, *, axes: Axes) -> Operation:
        require(ufunc.identity is not None or 0 not in x.shape)
        return fresh(partial(ufunc.reduce, axis=tuple(axes), dtype=x.dtype))

    return rule


def _running(ufunc: np.ufunc) -> Rule:
    def rule(x: Like, *, axis: int, reverse: bool) -> Operation:
        order = (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),)

        def running(a: np.ndarray) -> np.ndarray:
            found = np.empty(x.shape, x.dtype)
            ufunc.accumulate(a[order], axis, x.dtype, found[order])
            return found

        return fresh(running)

    return rule


def _place_of(extreme: Callable[..., Any]) -> Rule:
    def rule(x: Like, *, axes: Axes, index_dtype: np.dtype) -> Operation:
        (axis,) = axes
        return fresh(lambda a: extreme(a, axis).astype(index_dtype))

    return rule


def _sort(*operands: Like, dimension: int, is_stable: bool, num_keys: int) -> Operation:
    def sort(*arrays: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(each, order, dimension) for each in arrays]

    return fresh(sort, seconds=1e-7 * np.prod(operands[0].shape))


RULES: dict[str, Rule] = {
    "argmax": _place_of(np.argmax),
    "argmin": _place_of(np.argmin),
    "concatenate": lambda *_, dimension: fresh(lambda *parts: np.concatenate(parts, dimension)),
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
    "cumprod": _running(np.multiply),
    "cumsum": _running(np.add),
    "iota": _iota,
    "pad": _pad,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reshape": _reshape,
    "rev": lambda _, *, dimensions: Operation(partial(np.flip, axis=tuple(dimensions))),
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": _squeeze,
    "stack": lambda *_, axis: fresh(lambda *parts: np.stack(parts, axis)),
    "tile": lambda _, *, reps: fresh(partial(np.tile, reps=reps)),
    "transpose": lambda _, *, permutation: Operation(methodcaller("transpose", permutation)),
    "unstack": lambda _, *, axis: Operation(lambda a: list(np.moveaxis(a, axis, 0))),
}
