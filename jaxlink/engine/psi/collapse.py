"""Collapse discrete data to distinct rows and their counts, so that cost does not depend on n."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxlink.engine.psi.arguments import as_arrays, leading_shape


def collapse(data: Any) -> tuple[Any, np.ndarray]:
    """Reduce data to its distinct rows, which makes discrete data much quicker to fit.

    Args:
        data: As for `solve`.

    Returns:
        The distinct rows, and their counts to give to `solve` as `weights`.

    Examples:
        >>> jl.collapse([0, 1, 1, 0, 1])
        (array([0, 1]), array([2, 3]))
    """
    data = as_arrays(data, "data")
    (rows,) = leading_shape(data, axes=1)
    columns = [column for leaf in jax.tree.leaves(data) for column in leaf.reshape(rows, -1).T]
    codes = row_codes(columns, rows, limit=rows)
    assert codes is not None
    return jax.tree.map(lambda leaf: leaf[representatives(codes)], data), np.bincount(codes)


def row_codes(columns: Iterable[np.ndarray], rows: int, limit: int) -> np.ndarray | None:
    """A code from 0 for each distinct row, or None as soon as there are more than `limit`."""
    columns = list(columns)
    # A continuous column shows itself in its first rows, which spares sorting all of any column.
    if any(len(np.unique(column[: limit + 1])) > limit for column in columns):
        return None
    codes, count = np.zeros(rows, np.int64), 1
    for column in columns:
        own, own_count = _dense_codes(column)
        codes, count = _dense_codes(codes * own_count + own) if own_count > 1 else (codes, count)
        if count > limit:
            return None
    return codes


def representatives(codes: np.ndarray) -> np.ndarray:
    """For each code, the position of one row that has it."""
    positions = np.empty(codes.max() + 1, np.int64)
    positions[codes] = np.arange(len(codes))
    return positions


def _dense_codes(column: np.ndarray) -> tuple[np.ndarray, int]:
    values = np.unique(column)
    return np.searchsorted(values, column), len(values)
