"""Pad data to a few lengths, so that a data set of a similar size reuses a kernel."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

# XLA reads a host array in place only when it starts on this boundary.
_ALIGNMENT = 64


class Lengths:
    """Chooses padded lengths: one that was used before if it is close enough, else a new one."""

    def __init__(self, headroom: float, reuse_within: float, shortest: int = 32) -> None:
        self.headroom, self.reuse_within, self.shortest = headroom, reuse_within, shortest
        self.used: dict[int, set[int]] = {}

    def choose(self, rows: int, kernel: Hashable) -> int:
        """Lengths are remembered by `kernel`, since another kernel's would save no tracing."""
        used = self.used.setdefault(hash(kernel), set())
        close = [length for length in used if rows <= length <= self.reuse_within * rows]
        if close:
            return min(close)
        wanted = max(rows * self.headroom, self.shortest)
        # Sixteen lengths per doubling, so that separate processes tend to choose alike.
        grain = 2 ** max(int(math.log2(wanted)) - 4, 3)
        length = math.ceil(wanted / grain) * grain
        used.add(length)
        return length


# A short fit is dominated by tracing, so it pads generously. Others are dominated by their rows.
_SHORT_FIT = Lengths(headroom=1.5, reuse_within=4, shortest=128)
_MIDDLING_FIT = Lengths(headroom=1.15, reuse_within=4)
_LONG_FIT = Lengths(headroom=1.02, reuse_within=1.5)
batch_length = Lengths(headroom=1.02, reuse_within=1.4).choose


def fit_length(rows: int, kernel: Hashable) -> int:
    """The padded length for a single data set."""
    lengths = _SHORT_FIT if rows < 3000 else _MIDDLING_FIT if rows < 100_000 else _LONG_FIT
    return lengths.choose(rows, kernel)


def aligned_empty(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """An uninitialised array that JAX can use on the CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def pad_rows(values: np.ndarray, length: int, *, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis with copies of the first row, or with `fill`."""
    padded = aligned_empty((length, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    padded[len(values) :] = values[0] if fill is None else fill
    return padded
