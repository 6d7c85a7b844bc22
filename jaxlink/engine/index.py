"""The fast route, for equations of the form x · h(x'β, row): one tangent in place of p."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored
from jaxlink.engine.head_start import FEWEST_ROWS, Shortcut, narrowed
from jaxlink.engine.newton import Evaluation
from jaxlink.engine.rows import block_rows, combination, map_rows, sum_blocks
from jaxlink.runtime.sharing import once

_SAMPLED_PER_COLUMN = 600
_FEWEST_FOR_FLOAT32 = 4096  # rows. With fewer it saves a twentieth, and compiles a third longer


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
    """Declare that an estimating function is x · h(x'β, row), which is much quicker to solve.

    Args:
        h: A function of the linear predictor and the row, which returns one number.
        design: The key or position of x in a row, or a function from the row to x.

    Returns:
        An estimating function for `solve`.

    Examples:
        >>> least_squares = jl.linear_index(lambda eta, row: row["y"] - eta)
        >>> data = {"x": [[1, 0], [1, 1], [1, 2]], "y": [1.0, 3.0, 5.0]}
        >>> jl.solve(least_squares, np.zeros(2), data).params.round(6)
        array([1., 2.])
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

    has_one_root = False  # a well-marked one, as far as is known

    def __init__(
        self,
        h: Callable[[Array, Any], Array],
        x: Array,
        rows: Any,
        weights: Array,
        penalty: Array | None = None,
    ) -> None:
        self.h, self.x, self.rows, self.weights, self.penalty = h, x, rows, weights, penalty
        self.centre = once(column_centres, x) if penalty is None else None
        self.design = once(Factored.for_reuse, x, self.centre)
        if self.design.products is None:
            squares = self._sum(lambda block, _, w: block.dense() ** 2 @ w)
        else:
            squares = jnp.diag(self.design.gram(weights))
        self.column_sizes = jnp.sqrt(squares / jnp.sum(weights))

    def evaluate(self, params: Array) -> Evaluation:
        def block_sums(x: Factored, rows: Any, weights: Array) -> tuple[Array, Array, Array]:
            centred = x.dense()
            index = combination(params, centred)
            value, slope = jax.jvp(
                lambda eta: map_rows(self.h, eta, rows), (index,), (jnp.ones_like(index),)
            )
            weighted = weights * value
            return centred @ weighted, x.gram(weights * slope), jnp.sum(jnp.abs(weighted))

        total, jacobian, size = self._sum(block_sums)
        if self.penalty is not None:
            total, jacobian = total - self.penalty * params, jacobian - jnp.diag(self.penalty)
        return Evaluation(total, jacobian, size * self.column_sizes)

    def factored_scores(self, params: Array) -> Factored:
        return self.design.times(map_rows(self.h, self._index(params), self.rows))

    def scores(self, params: Array) -> Array:
        return self.factored_scores(params).dense()

    def total_with(self, params: Array, rows: Any, weights: Array) -> Array:
        """The equations in the same coordinates, for other row values and weights."""
        x = self.design.dense()
        total = x @ (weights * map_rows(self.h, params @ x, rows))
        return total if self.penalty is None else total - self.penalty * params

    def shortcut(self) -> Shortcut | None:
        size, length = self.x.shape
        if self.penalty is not None or length < FEWEST_ROWS:
            return None
        if self.design.products is None and self.has_one_root:
            return self._by_totals()
        is_worth_it = length >= _FEWEST_FOR_FLOAT32 and block_rows(length, size) is None
        return self._in_float32() if is_worth_it else None

    def _by_totals(self) -> Shortcut:
        size, length = self.x.shape
        # Every so many rows give a Jacobian that is good enough to start from.
        stride, part = max(length // (_SAMPLED_PER_COLUMN * size), 1), copy(self)
        part.design, part.rows, part.weights = jax.tree.map(
            lambda leaf: leaf[..., ::stride] if leaf.shape[-1] == length else leaf,
            (self.design, self.rows, self.weights),
        )

        def sampled(params: Array) -> Evaluation:
            _, jacobian, spread, _ = part.evaluate(params)
            return Evaluation(self._rough_total(params), stride * jacobian, stride * spread)

        return Shortcut(sampled, 2e-8, self._rough_total, 1 / self.column_sizes)

    def _in_float32(self) -> Shortcut:
        single = copy(self)
        single.design, single.rows, single.weights = narrowed(
            (self.design, self.rows, self.weights)
        )
        return Shortcut(lambda at: single.evaluate(narrowed(at)), 1e-4, None, 1 / self.column_sizes)

    def _index(self, params: Array) -> Array:
        """Centred after the product, which is quicker and less exact."""
        x, centre = self.design[:2]
        return params @ x if centre is None else params @ x - params @ centre

    def _rough_total(self, params: Array) -> Array:
        x, centre = self.design[:2]
        total = x @ (self.weights * map_rows(self.h, self._index(params), self.rows))
        return total if centre is None else total - centre * total[0]

    def _sum(self, block_sum: Callable[[Factored, Any, Array], Any]) -> Any:
        design = self.design
        if design.products is not None:
            return block_sum(design, self.rows, self.weights)
        return sum_blocks(
            lambda block, w: block_sum(design.of_block(block[0]), block[1], w),
            (design.columns, self.rows),
            self.weights,
        )


# A likelihood's score equations, differentiated in its linear indices, not each coefficient.


class Index(NamedTuple):
    """The parameters from `start` on, one for each of these columns, enter as their product."""

    start: int
    columns: Array

    @property
    def places(self) -> np.ndarray:
        return self.start + np.arange(len(self.columns))


class Likelihood(Equations):
    """The score equations of Σ w ℓ − ½ Σ penalty θ², solved for a maximum and never a saddle.

    `loglik(indices, params)` gives ℓ of every row. It may read an index at that row only, and of
    `params` only those that are in no index.
    """

    def __init__(
        self,
        loglik: Callable[[list[Array], Array], Array],
        indices: Sequence[Index],
        weights: Array,
        penalty: Array,
        centre: Array | None = None,
    ) -> None:
        self.loglik, self.weights, self.penalty, self.centre = loglik, weights, penalty, centre
        self.indices, self.designs = indices, [index.columns for index in indices]
        indexed = np.concatenate([index.places for index in indices])
        self.others = np.setdiff1d(np.arange(len(penalty)), indexed)
        self.order = np.argsort(np.append(indexed, self.others))

    def indices_at(self, params: Array) -> list[Array]:
        return [params[start : start + len(x)] @ x for start, x in self.indices]

    def scores(self, params: Array) -> Array:
        at, loglik = self._split(params)
        slopes = jax.grad(lambda indices: jnp.sum(loglik(indices, at[1])))(at[0])
        parts = [x * slope[None, :] for x, slope in zip(self.designs, slopes, strict=True)]
        return jnp.vstack([*parts, jax.jacfwd(loglik, 1)(*at).T])[self.order]

    def evaluate(self, params: Array) -> Evaluation:
        (indices, others), loglik = self._split(params)
        with_gradient = jax.value_and_grad(lambda *at: jnp.sum(loglik(*at) * self.weights), (0, 1))

        def along(place: int) -> Any:
            """Rows are separate, so one tangent gives all their second derivatives in an index."""

            def moved(index: Array) -> Any:
                return with_gradient([*indices[:place], index, *indices[place + 1 :]], others)[1][0]

            return jax.jvp(moved, (indices[place],), (jnp.ones_like(indices[place]),))[1]

        objective, (slopes, by_other) = with_gradient(indices, others)
        crossed, among_others = jax.jacfwd(lambda at: self._summed(*with_gradient(indices, at)[1]))(
            others
        )
        curvatures = [along(place) for place in range(len(indices))]
        among_indices = sum_blocks(
            _crossed_grams, (self.designs, curvatures), jnp.ones_like(self.weights)
        )
        hessian = jnp.block([[among_indices, crossed], [crossed.T, among_others]])
        hessian = hessian[self.order][:, self.order] - jnp.diag(self.penalty)
        total = jnp.append(*self._summed(slopes, by_other))[self.order] - self.penalty * params
        # By the information identity the squared scores add up to about the curvature.
        spread = jnp.sqrt(jnp.abs(jnp.diag(hessian)) * jnp.sum(self.weights))
        return Evaluation(total, hessian, spread, objective - self.penalty @ params**2 / 2)

    def _split(self, params: Array) -> tuple[tuple[list[Array], Array], Callable[..., Array]]:
        def loglik(indices: list[Array], others: Array) -> Array:
            return self.loglik(indices, jnp.zeros_like(params).at[self.others].set(others))

        return (self.indices_at(params), params[self.others]), loglik

    def _summed(self, slopes: list[Array], by_other: Array) -> tuple[Array, Array]:
        totals = [x @ slope for x, slope in zip(self.designs, slopes, strict=True)]
        return jnp.concatenate(totals), by_other


def _crossed_grams(block: tuple[list[Array], list[list[Array]]], counted: Array) -> Array:
    designs, curvatures = block
    upper = {
        (i, j): (designs[i] * (curvatures[i][j] * counted)[None, :]) @ designs[j].T
        for i in range(len(designs))
        for j in range(i, len(designs))
    }
    places = range(len(designs))
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in places] for i in places])
