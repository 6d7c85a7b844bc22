"""Operations that read or write at places which are known only when the program runs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from jaxlink.runtime.host.program import Like, Operation, Rule, fresh, require

Axes = Sequence[int]
_MODES = (
    GatherScatterMode.CLIP,
    GatherScatterMode.FILL_OR_DROP,
    GatherScatterMode.PROMISE_IN_BOUNDS,
)
_SECONDS_A_PLACE = 2e-9


def _window(shape: Axes, sizes: Axes) -> Callable[[Sequence[Any]], tuple[slice, ...]]:
    """From its starts, a window of these sizes. One that would pass an end is moved back."""
    limits = [(size, whole - size) for whole, size in zip(shape, sizes, strict=True)]

    def at(starts: Sequence[Any]) -> tuple[slice, ...]:
        parts = []
        for start, (size, last) in zip(starts, limits, strict=True):
            first = last and min(max(int(start), 0), last)
            parts.append(slice(first, first + size))
        return tuple(parts)

    return at


def _dynamic_slice(x: Like, *starts: Like, slice_sizes: Axes) -> Operation:
    window = _window(x.shape, slice_sizes)
    return Operation(lambda a, *at: a[window(at)])


def _dynamic_update_slice(x: Like, update: Like, *starts: Like) -> Operation:
    window = _window(x.shape, update.shape)

    def in_place(spare: np.ndarray, _: Any, new: Any, *at: Any) -> np.ndarray:
        spare[window(at)] = new
        return spare

    def on_a_copy(a: Any, *rest: Any) -> np.ndarray:
        return in_place(np.array(a, order="C"), a, *rest)

    return Operation(on_a_copy, True, in_place, (0,))


class _Windows(NamedTuple):
    """XLA's gather and scatter: an array of windows into an operand, each from its own start."""

    shape: Axes  # of the operand
    sizes: Axes  # of a window, on each of the operand's axes
    dropped: Axes  # the operand's axes that the windows leave out
    window_axes: Axes  # where the others lie in the array of windows
    started: Axes  # the operand's axis for each number of a start
    paired: dict[int, int]  # the operand's axes that run beside an axis of the starts

    def places(self, starts: np.ndarray) -> tuple[tuple[np.ndarray, ...], Any]:
        """An index for each of the operand's axes, and which windows had to be moved to fit."""
        rank = starts.ndim - 1 + len(self.window_axes)
        start_axes = [axis for axis in range(rank) if axis not in self.window_axes]
        kept = [axis for axis in range(len(self.shape)) if axis not in self.dropped]
        starts = np.expand_dims(starts, tuple(self.window_axes))

        def counting(size: int, axis: int) -> np.ndarray:
            return np.arange(size).reshape([-1 if each == axis else 1 for each in range(rank)])

        places, was_moved = [], None
        for axis, (whole, size) in enumerate(zip(self.shape, self.sizes, strict=True)):
            place: Any = np.zeros([1] * rank, int)
            if axis in self.paired:
                place = counting(whole, start_axes[self.paired[axis]])
            elif axis in self.started:
                place = given = starts[..., self.started.index(axis)]
                if given.min() < 0 or given.max() > whole - size:
                    place = np.clip(given.astype(int), 0, whole - size)
                    was_moved = (place != given) | (False if was_moved is None else was_moved)
            if axis in kept:
                place = place + counting(size, self.window_axes[kept.index(axis)])
            places.append(place)
        return tuple(places), was_moved


def _gather(
    x: Like,
    starts: Like,
    *,
    dimension_numbers: Any,
    slice_sizes: Axes,
    mode: GatherScatterMode,
    fill_value: Any,
) -> Operation:
    numbers = dimension_numbers
    require(mode in _MODES and numbers.start_index_map and 0 not in (*x.shape, *starts.shape))
    batched = numbers.operand_batching_dims
    windows = _Windows(
        x.shape,
        sizes=slice_sizes,
        dropped=(*numbers.collapsed_slice_dims, *batched),
        window_axes=numbers.offset_dims,
        started=numbers.start_index_map,
        paired=dict(zip(batched, numbers.start_indices_batching_dims, strict=True)),
    )

    def gather(a: np.ndarray, at: np.ndarray) -> Any:
        places, was_moved = windows.places(at)
        found = a.take(places[0]) if a.ndim == 1 else a[places]
        if was_moved is None or mode != GatherScatterMode.FILL_OR_DROP:
            return found
        return np.where(was_moved, np.asarray(fill_value, x.dtype), found)

    return fresh(gather, _SECONDS_A_PLACE * math.prod((*starts.shape[:-1], *slice_sizes)))


def _scatter(ufunc: np.ufunc | None) -> Rule:
    """With no `ufunc`, the updates replace what is there."""

    def rule(
        x: Like,
        starts: Like,
        updates: Like,
        *,
        dimension_numbers: Any,
        mode: GatherScatterMode,
        update_jaxpr: Any,
        update_consts: Any,
    ) -> Operation:
        numbers = dimension_numbers
        require(mode in _MODES and numbers.scatter_dims_to_operand_dims)
        require(0 not in (*x.shape, *updates.shape) and (ufunc or update_jaxpr is None))
        batched = numbers.operand_batching_dims
        dropped = (*numbers.inserted_window_dims, *batched)
        sizes = (updates.shape[axis] for axis in numbers.update_window_dims)
        windows = _Windows(
            x.shape,
            sizes=[1 if axis in dropped else next(sizes) for axis in range(len(x.shape))],
            dropped=dropped,
            window_axes=numbers.update_window_dims,
            started=numbers.scatter_dims_to_operand_dims,
            paired=dict(zip(batched, numbers.scatter_indices_batching_dims, strict=True)),
        )

        def scatter(a: np.ndarray, at: np.ndarray, new: np.ndarray) -> np.ndarray:
            places, was_moved = windows.places(at)
            flat = places[0]
            for size, place in zip(x.shape[1:], places[1:], strict=True):
                flat = flat.astype(int) * size + place
            flat, new = flat.ravel(), new.ravel()
            if was_moved is not None and mode != GatherScatterMode.CLIP:
                stays = ~np.broadcast_to(was_moved, updates.shape).ravel()
                flat, new = flat[stays], new[stays]
            found = a.flatten()
            if ufunc is None:
                found[flat] = new
            else:
                ufunc.at(found, flat, new)
            return found.reshape(x.shape)

        return fresh(scatter, _SECONDS_A_PLACE * math.prod(updates.shape))

    return rule


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-max": _scatter(np.maximum),
    "scatter-min": _scatter(np.minimum),
}
