"""Means given some columns, by least squares on a polynomial in those."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.factored import Factored
from jaxlink.engine.linalg import whitening
from jaxlink.engine.rows import combination, map_blocks, moments, stack_rows
from jaxlink.engine.variance import OfRows
from jaxlink.runtime.compiling import reused

# Beyond so many columns, their products or their cubes would cost more than the rest of the fit.
MOST_WITH_PRODUCTS, MOST_WITH_CUBES = 6, 12
# In standard deviations. The square of one far outlier would leave no curve for the other links.
_FARTHEST = 4.0
# An index with a smaller standard deviation bends no mean, and its powers would only add noise.
_LEAST_TO_BEND = 0.1
_COPIES = 3  # of a block's columns, that are alive at once


def polynomial(
    columns: list[Array],
    frequency: Array,
    *,
    skipped: int = 0,
    cubic: bool = False,
    levels: Array | None = None,
    index: Array | None = None,
) -> Factored:
    """1, some columns, their squares and, where they are few, their products.

    Args:
        columns: Matrices with a row for each, of which the first `skipped` are left out.
        cubic: Whether to add their cubes.
        levels: Dummies, which have no use for powers.
        index: A function of the columns along which a mean may be S-shaped.
    """
    parts = {"columns": columns, "levels": levels, "index": None if index is None else index[None]}
    scales = jax.tree.map(lambda part: moments(part, frequency), parts)

    def make(block: dict[str, Array]) -> Array:
        return _powers(block, scales, skipped=skipped, cubic=cubic)

    return Factored(parts, make=make, width=_COPIES * len(jax.eval_shape(make, parts))).kept()


@reused
def _powers(parts: dict, scales: dict, *, skipped: int, cubic: bool) -> Array:
    standard = jax.tree.map(
        lambda part, scale: (part - scale[0][:, None]) * scale[1][:, None], parts, scales
    )
    z = jnp.concatenate(standard["columns"])[skipped:]
    near = jnp.clip(z, -_FARTHEST, _FARTHEST)
    found = [jnp.ones((1, z.shape[1]), z.dtype), z, near**2 - 1]
    if standard["levels"] is not None:
        found.append(standard["levels"])
    if len(z) <= MOST_WITH_PRODUCTS:
        found += [near[first + 1 :] * near[first][None, :] for first in range(len(z) - 1)]
    if cubic and len(z) <= MOST_WITH_CUBES:
        found.append(near**3 / 3)
    if standard["index"] is not None:
        can_bend = scales["index"][1][:, None] < 1 / _LEAST_TO_BEND
        index = jnp.clip(standard["index"] * can_bend, -_FARTHEST, _FARTHEST)
        found += [index**2 - 1, index**3 / 3]
    return stack_rows(*filter(len, found))


class Smoother(NamedTuple):
    """Fits values by the columns h of a basis, with `weights` on top of the rows' own."""

    basis: Factored
    weights: Array
    whitening: Array | None  # None once the basis is orthonormal

    @staticmethod
    def of(basis: Factored, weights: Array, of_rows: Array) -> "Smoother":
        return Smoother(basis, weights, whitening(basis.gram(of_rows * weights)))

    def coefficients(self, totals: Array) -> Array:
        """Those of the function f for which Σ weights · f · h equals these totals."""
        return totals if self.whitening is None else self.whitening.T @ (self.whitening @ totals)

    def at(self, coefficients: Array) -> Array:
        """The function with these coefficients, on every row."""
        basis = self.basis
        return map_blocks(
            lambda block: combination(coefficients, basis.of_block(block).dense()),
            basis.columns,
            basis.width,
        )

    def matching(self, amounts: Array) -> Array:
        """The function f for which Σ weights · f · h equals Σ amounts · h."""
        return self.at(self.coefficients(self.basis.total(amounts)))

    def fitted(self, values: Array, of_rows: Array) -> Array:
        return self.matching(of_rows * self.weights * values)

    def explained(self, effects: OfRows, of_rows: Array) -> OfRows:
        """The fit of each of some effects."""
        totals = effects.against(self.basis, of_rows * self.weights)
        return effects.combining(self.basis, self.coefficients(totals))

    def stored(self) -> "Smoother":
        """As arrays that follow the rows, so that it can leave its kernel."""
        assert self.whitening is not None
        return Smoother(Factored(self.whitening @ self.basis.dense()), self.weights, None)
