"""Matrices of rows by totals, on the host: sparse if there are many totals, and dense if few."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from jaxlink.engine.factored import Factored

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


def scaled(matrix: ByRows, by_row: np.ndarray) -> ByRows:
    if isinstance(matrix, np.ndarray):
        return matrix * by_row[:, None]
    matrix = sparse.csr_array(matrix)
    data = matrix.data * np.repeat(by_row, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def gram(matrix: ByRows, weights: np.ndarray) -> np.ndarray:
    found = matrix.T @ scaled(matrix, weights)
    return found if isinstance(found, np.ndarray) else found.toarray()


class Sparse(NamedTuple):
    """The rows' effects on many totals: each row's few of its own, and some that all rows have.

    Those would fill every column, so they are kept as a few dense columns times `mixing`.
    """

    own: ByRows  # rows by totals
    shared: np.ndarray  # a few columns by rows
    mixing: np.ndarray  # those columns by totals

    @staticmethod
    def of(own: ByRows) -> "Sparse":
        rows, totals = own.shape
        own = own if isinstance(own, np.ndarray) else quickest_form(own)
        return Sparse(own, np.zeros((0, rows)), np.zeros((0, totals)))

    def combining(self, basis: Factored, coefficients: np.ndarray) -> "Sparse":
        if isinstance(self.own, np.ndarray):
            return Sparse.of((coefficients.T @ basis.dense()).T)
        return Sparse(sparse.csr_array(self.own.shape), np.asarray(basis.dense()), coefficients)

    def times(self, factor: np.ndarray) -> "Sparse":
        return Sparse(scaled(self.own, factor), self.shared * factor, self.mixing)

    def plus(self, other: "Sparse") -> "Sparse":
        own = self.own + other.own
        if self.mixing is other.mixing:
            return Sparse(own, self.shared + other.shared, self.mixing)
        if not (len(self.mixing) and len(other.mixing)):
            return (self if len(self.mixing) else other)._replace(own=own)
        shared = np.vstack([self.shared, other.shared])
        return Sparse(own, shared, np.vstack([self.mixing, other.mixing]))

    def along(self, slopes: np.ndarray) -> np.ndarray:
        """Each row's effect on the sum of the totals that has these slopes."""
        return self.own @ slopes + (self.mixing @ slopes) @ self.shared

    def gram(self, weights: np.ndarray) -> np.ndarray:
        if not len(self.mixing):
            return gram(self.own, weights)
        weighted = self.shared * weights
        half = weighted @ self.own + (weighted @ self.shared.T) @ self.mixing / 2
        crossed = self.mixing.T @ half
        return gram(self.own, weights) + crossed + crossed.T

    def against(self, other: Factored, weights: np.ndarray) -> np.ndarray:
        weighted = other.dense() * weights
        return np.asarray(weighted @ self.own + (weighted @ self.shared.T) @ self.mixing)

    def by_group(self, group: np.ndarray, weights: np.ndarray) -> "Sparse":
        """With a row for each group, which holds its Σ w c."""
        sums = sums_by(group, weights)
        return Sparse(sums @ self.own, (sums @ self.shared.T).T, self.mixing)

    def taken(self, rows: np.ndarray) -> "Sparse":
        return Sparse(self.own[rows], self.shared[:, rows], self.mixing)

    def gram_of_groups(self, group: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.by_group(group, weights).gram(np.ones(group.max() + 1))


def side_by_side(parts: list[Sparse]) -> Sparse:
    """The effects on all their totals, one part's after another's."""
    if len(parts) == 1:
        return parts[0]
    own = quickest_form(sparse.hstack([sparse.csr_array(part.own) for part in parts]))
    mixing = sparse.block_diag([part.mixing for part in parts]).toarray()
    return Sparse(own, np.vstack([part.shared for part in parts]), mixing)
