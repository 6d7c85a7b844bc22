"""Weighted least squares on a quadratic in the covariates, for means that depend on x."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.blocks import map_blocks, sum_blocks
from jaxlink.engine.factored import gram
from jaxlink.engine.linalg import invert_roughly
from jaxlink.engine.rows import moments, stack_rows
from jaxlink.model.links import Links

# Beyond this many covariates their products would cost more than the rest of the fit.
_MOST_WITH_PRODUCTS = 6
# In standard deviations. The square of one far outlier would leave no curve for the other links.
_FARTHEST = 4.0


class Basis(NamedTuple):
    """1, the covariates, their squares and, where they are few, their products.

    These columns are made for a block of links at a time, and never stored.
    """

    parts: list[Array]  # each with a row for each covariate
    scales: list[tuple[Array, Array]]
    skipped: int  # leading rows that are constant, such as an intercept
    has_index: bool = False  # whether the last part is an index, and no covariate

    @staticmethod
    def of(links: Links, more: Array | None = None) -> "Basis":
        """Of all that the model takes as given."""
        others = (links.offset, links.model.entry(links), more)
        parts = [links.x, *(each[None] for each in others if each is not None)]
        scales = [moments(part, links.frequency) for part in parts]
        return Basis(parts, scales, skipped=int(links.has_intercept))

    def bent_along(self, index: Array, frequency: Array) -> "Basis":
        """With the square and the cube of a function of x, along which a mean may be S-shaped."""
        scales = [*self.scales, moments(index[None], frequency)]
        return Basis([*self.parts, index[None]], scales, self.skipped, has_index=True)

    def columns(self, block: list[Array]) -> Array:
        standard = [
            (part - mean[:, None]) * per_unit[:, None]
            for part, (mean, per_unit) in zip(block, self.scales, strict=True)
        ]
        bends = []
        if self.has_index:
            index = jnp.clip(standard.pop(), -_FARTHEST, _FARTHEST)
            bends = [index**2 - 1, index**3 / 3]
        z = jnp.concatenate(standard)[self.skipped :]
        near = jnp.clip(z, -_FARTHEST, _FARTHEST)
        crossed = range(len(z) - 1) if len(z) <= _MOST_WITH_PRODUCTS else ()
        products = [near[first + 1 :] * near[first][None, :] for first in crossed]
        ones = jnp.ones((1, z.shape[1]), z.dtype)
        return stack_rows(*filter(len, (ones, z, near**2 - 1, *products, *bends)))


class Smoother:
    """Fits values by the columns h of a `Basis`, with these weights on the links."""

    def __init__(self, basis: Basis, weights: Array) -> None:
        self.basis, self.weights = basis, weights
        total = sum_blocks(lambda block, w: gram(basis.columns(block), w), basis.parts, weights)
        # A dummy's square is the dummy again, so a slight ridge makes the fit unique.
        ridge = float(jnp.finfo(total.dtype).eps) ** 0.375 * total[0, 0]
        self.inverse = invert_roughly(total + ridge * np.diag(np.arange(len(total)) > 0))

    def fitted(self, values: Array) -> Array:
        """The fit of each row of `values`."""
        return self._solved(values, self.weights)

    def matching(self, amounts: Array) -> Array:
        """The function f of the columns for which Σ weights · f · h equals Σ amounts · h."""
        return self._solved(jnp.ones_like(amounts)[None], amounts)[0]

    def _solved(self, values: Array, weights: Array) -> Array:
        def block_totals(block: tuple[list[Array], Array], w: Array) -> Array:
            return (block[1] * w[None, :]) @ self.basis.columns(block[0]).T

        coefficients = sum_blocks(block_totals, (self.basis.parts, values), weights) @ self.inverse
        return map_blocks(lambda block: coefficients @ self.basis.columns(block), self.basis.parts)
