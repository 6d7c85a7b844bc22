"""The fast route, for equations of the form x · h(x'β, row): one tangent in place of p."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.equations import Equations
from jaxlink.engine.newton import Evaluation
from jaxlink.engine.rows import UNBLOCKED_ROWS, map_rows, sum_blocks

# With more columns than this, a matrix product beats storing all p(p+1)/2 column products.
_MOST_PRODUCT_COLUMNS = 8


@dataclass(frozen=True)
class LinearIndex:
    """An estimating function x · h(x'β, row), which `solve` differentiates in the index alone."""

    h: Callable[[Array, Any], Array]
    design: Any

    def covariates(self, row: Any) -> Array:
        return jnp.asarray(self.design(row) if callable(self.design) else row[self.design], float)

    def __call__(self, theta: Array, row: Any) -> Array:
        x = self.covariates(row)
        return x * self.h(x @ theta, row)


def linear_index(h: Callable[[Array, Any], Array], design: Any = "x") -> LinearIndex:
    """Declare that an estimating function is x · h(x'β, row), so that it takes the fast route.

    `design` is the key or position of x in a row, or a function from the row to x.
    """
    return LinearIndex(h, design)


def column_centres(x: Array) -> Array:
    """What can be taken off each column without changing the model: nothing, with no intercept."""
    movable = jnp.all(x[0] == 1) & (jnp.arange(x.shape[0]) > 0)
    # Unweighted, so that data sets which differ only in their counts share one centred design.
    return lax.stop_gradient(jnp.where(movable, jnp.mean(x, axis=1), 0))


class IndexEquations(Equations):
    """Σ w x h(x'β, row) − penalty β = 0, with `x` of shape (p, rows).

    Where the first column is an intercept the others are centred, so that a raw year or a large
    amount costs no accuracy. A penalty applies to the coefficients as given, so it turns that off.
    """

    def __init__(
        self,
        h: Callable[[Array, Any], Array],
        x: Array,
        rows: Any,
        weights: Array,
        penalty: Array | None = None,
    ) -> None:
        self.h, self.x, self.rows, self.weights, self.penalty = h, x, rows, weights, penalty
        size, length = x.shape
        self.centre = column_centres(x) if penalty is None else None
        # Long data are centred block by block, which saves a copy of the design.
        self.centred = self._centred(x) if length <= UNBLOCKED_ROWS else None
        self.products = None
        if self.centred is not None and size <= _MOST_PRODUCT_COLUMNS:
            x = self.centred
            # A loop forms whole rows at a time, where indexing would gather number by number.
            self.products = lax.map(lambda pair: x[pair[0]] * x[pair[1]], np.triu_indices(size))
        if self.products is None:
            squares = self._sum(lambda block, _, w: block**2 @ w, weights)
        else:
            squares = jnp.diag(self._gram(x, weights))
        self.column_sizes = jnp.sqrt(squares / jnp.sum(weights))

    def scores(self, params: Array) -> Array:
        x = self._centred(self.x)
        return x * map_rows(self.h, params @ x, self.rows)[None, :]

    def total_with(self, params: Array, rows: Any, weights: Array) -> Array:
        """The equations in the same coordinates, for other row values and weights."""
        x = self._centred(self.x)
        total = x @ (weights * map_rows(self.h, params @ x, rows))
        return total if self.penalty is None else total - self.penalty * params

    def evaluate(self, params: Array) -> Evaluation:
        def block_sums(x: Array, rows: Any, weights: Array) -> tuple[Array, Array, Array]:
            index = params @ x
            value, slope = jax.jvp(
                lambda eta: map_rows(self.h, eta, rows), (index,), (jnp.ones_like(index),)
            )
            weighted = weights * value
            return x @ weighted, self._gram(x, weights * slope), jnp.sum(jnp.abs(weighted))

        total, jacobian, size = self._sum(block_sums, self.weights)
        if self.penalty is not None:
            total, jacobian = total - self.penalty * params, jacobian - jnp.diag(self.penalty)
        return Evaluation(total, jacobian, size * self.column_sizes)

    def outer_sum(self, params: Array, weights: Array) -> Array:
        def block_sum(x: Array, rows: Any, w: Array) -> Array:
            return self._gram(x, w * map_rows(self.h, params @ x, rows) ** 2)

        return self._sum(block_sum, weights)

    def _centred(self, x: Array) -> Array:
        return x if self.centre is None else x - self.centre[:, None]

    def _sum(self, block_sum: Callable[[Array, Any, Array], Any], weights: Array) -> Any:
        if self.centred is not None:
            return block_sum(self.centred, self.rows, weights)
        return sum_blocks(
            lambda block, w: block_sum(self._centred(block[0]), block[1], w),
            (self.x, self.rows),
            weights,
        )

    def _gram(self, x: Array, weights: Array) -> Array:
        if self.products is None:
            return (x * weights[None, :]) @ x.T
        size = x.shape[0]
        position = np.zeros((size, size), int)
        position[np.triu_indices(size)] = np.arange(self.products.shape[0])
        return (self.products @ weights)[np.maximum(position, position.T)]
