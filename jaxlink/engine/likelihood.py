"""A likelihood's score equations, differentiated in its linear indices, not each coefficient."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.blocks import sum_blocks
from jaxlink.engine.equations import Equations
from jaxlink.engine.newton import Evaluation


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
