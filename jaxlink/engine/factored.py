"""Scores as a design times one number for each row, which would otherwise be another design."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.rows import block_rows, column_sums, group_totals, map_blocks, sum_blocks

# With more columns than this, a matrix product beats storing all p(p+1)/2 column products.
_MOST_PRODUCT_COLUMNS = 8
# With no more columns than this, a matrix product costs more to set up than to compute.
_FEW_COLUMNS = 3


class Factored(NamedTuple):
    """The matrix (columns − centre) · factor, with rows on the last axis."""

    columns: Any
    centre: Array | None = None
    factor: Array | None = None
    products: Array | None = None  # of each pair of centred columns
    # If the columns are never stored: what makes a block of them from that block of `columns`,
    # which are then any arrays; and the most numbers that this holds for a row.
    make: Callable[[Any], Array] | None = None
    width: int | None = None

    @staticmethod
    def for_reuse(columns: Array, centre: Array | None) -> "Factored":
        """With what repeated sums share worked out once, unless the data are long."""
        size, length = columns.shape
        if block_rows(length, size):
            return Factored(columns, centre)
        centred = Factored(columns, centre).dense()
        if size > _MOST_PRODUCT_COLUMNS:
            return Factored(centred)
        # A loop forms whole rows at a time, where indexing would gather number by number.
        products = lax.map(lambda pair: centred[pair[0]] * centred[pair[1]], np.triu_indices(size))
        return Factored(centred, products=products)

    def times(self, factor: Array) -> "Factored":
        return self._replace(factor=factor if self.factor is None else self.factor * factor)

    def dense(self) -> Array:
        columns = self.columns if self.make is None else self.make(self.columns)
        centred = columns if self.centre is None else columns - self.centre[:, None]
        return centred if self.factor is None else centred * self.factor[None, :]

    def of_block(self, columns: Any, factor: Array | None = None) -> "Factored":
        return Factored(columns, self.centre, factor, make=self.make)

    def plus(self, other: "Factored") -> "Factored":
        def make(block: Any) -> Array:
            return self.of_block(*block[0]).dense() + other.of_block(*block[1]).dense()

        parts = ((self.columns, self.factor), (other.columns, other.factor))
        return Factored(parts, make=make, width=self._width + other._width).kept()

    @staticmethod
    def combining(basis: "Factored", coefficients: Array) -> "Factored":
        """Some combinations of a basis's columns, with a column of coefficients for each."""

        def make(block: Any) -> Array:
            return coefficients.T @ basis.of_block(block).dense()

        return Factored(basis.columns, None, basis.factor, make=make, width=basis._width).kept()

    def kept(self) -> "Factored":
        """With its columns made once, unless the data are long."""
        rows = jax.tree.leaves(self.columns)[0].shape[-1]
        return self if block_rows(rows, self._width) else Factored(self.dense())

    @property
    def _width(self) -> int:
        return self.width or len(self.columns)

    def against(self, other: "Factored", weights: Array) -> Array:
        """Σ w o c' over the rows, where o is the other's column."""

        def block_sum(block: Any, w: Array) -> Array:
            return other.of_block(*block[1]).dense() @ self.of_block(*block[0]).times(w).dense().T

        parts = ((self.columns, self.factor), (other.columns, other.factor))
        return sum_blocks(block_sum, parts, weights, self._width + other._width)

    def gram_of_groups(self, group: Array, weights: Array) -> Array:
        """Σ t t', where t is a group's Σ w c."""
        totals = group_totals(self.times(weights).dense(), group)
        return totals @ totals.T

    def total(self, weights: Array) -> Array:
        """Σ w c over the rows."""
        weights = weights if self.factor is None else weights * self.factor

        def block_sum(columns: Any, w: Array) -> Array:
            return self.of_block(columns).dense() @ w

        return sum_blocks(block_sum, self.columns, weights, self.width)

    def gram(self, weights: Array) -> Array:
        """Σ w c c' over the rows."""
        weights = weights if self.factor is None else weights * self.factor**2
        if self.products is not None:
            position = np.zeros((len(self.columns),) * 2, int)
            position[np.triu_indices(len(self.columns))] = np.arange(len(self.products))
            return (self.products @ weights)[np.maximum(position, position.T)]

        def block_sum(columns: Array, w: Array) -> Array:
            block = self.of_block(columns).dense()
            if len(block) <= _FEW_COLUMNS:
                return jnp.stack([block @ (column * w) for column in block])
            return (block * w[None, :]) @ block.T

        return sum_blocks(block_sum, self.columns, weights, self.width)

    def quadratic(self, matrix: Array) -> Array:
        """c' matrix c for each row."""

        def of_block(columns: Array) -> Array:
            block = self.of_block(columns).dense()
            return column_sums(block * (matrix @ block))

        if self.products is None:
            found = map_blocks(of_block, self.columns, self.width)
        else:
            folded = matrix + matrix.T - jnp.diag(jnp.diag(matrix))
            found = folded[np.triu_indices(len(matrix))] @ self.products
        return found if self.factor is None else found * self.factor**2


def gram(columns: Array, weights: Array) -> Array:
    """Σ w c c' over the rows."""
    return Factored(columns).gram(weights)
