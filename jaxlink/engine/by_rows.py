"""Matrices of rows by totals, on the host: sparse if there are many totals, and dense if few."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

ByRows: TypeAlias = np.ndarray | sparse.csr_array
_MOST_DENSE = 4  # totals. So few are quicker dense, and take little more memory.


def by_cell(cells: np.ndarray, values: np.ndarray, count: int) -> sparse.csr_array:
    """A matrix in which each row has its value in its own cell's column."""
    return sparse.csr_array((values, cells, np.arange(len(cells) + 1)), (len(cells), count))


def sums_by(group: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """What adds up each group's rows, with these weights."""
    return by_cell(group, weights, group.max() + 1).T.tocsr()


def quickest_form(matrix: sparse.sparray) -> ByRows:
    matrix = sparse.csr_array(matrix)
    return np.asfortranarray(matrix.toarray()) if matrix.shape[1] <= _MOST_DENSE else matrix


def with_columns(matrix: ByRows, columns: np.ndarray) -> ByRows:
    if isinstance(matrix, np.ndarray):
        return np.vstack([matrix.T, columns]).T
    width, rows = columns.shape
    more = sparse.csr_array((rows, width))
    if columns.any():  # SciPy's own search for the zeros is slow.
        places = np.tile(np.arange(width, dtype=np.int32), rows)
        starts = width * np.arange(rows + 1, dtype=np.int32)
        more = sparse.csr_array((columns.T.ravel(), places, starts), (rows, width))
    return sparse.hstack([matrix, more], "csr")


def scaled(matrix: ByRows, by_row: np.ndarray) -> ByRows:
    if isinstance(matrix, np.ndarray):
        return matrix * by_row[:, None]
    matrix = sparse.csr_array(matrix)
    data = matrix.data * np.repeat(by_row, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def gram(matrix: ByRows, weights: np.ndarray) -> np.ndarray:
    found = matrix.T @ scaled(matrix, weights)
    return found if isinstance(found, np.ndarray) else found.toarray()
