"""A user's own estimating function as a model."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.equations import RowEquations
from jaxlink.engine.rows import standardise
from jaxlink.model.evidence import Evidence, evidence_from
from jaxlink.model.model import Model

_MOST_DATA_COLUMNS = 20


@dataclass(frozen=True, eq=False)
class Own(Model):
    """Nothing says which of a row's values is the response, so ψ itself must tell links apart.

    It has mean zero on true links. On false ones its mean and its spread differ.
    """

    plain: RowEquations
    pilot: Array
    has_covariates: bool = False
    name, response = "own", ()

    def equations(self, links: Any, counts: Array | None) -> RowEquations:
        if counts is None:
            return self.plain
        rows = (self.plain.rows, counts)
        return RowEquations(
            lambda theta, row: row[1] * self.plain.psi(theta, row[0]), rows, links.weights
        )

    def start(self, links: Any) -> Array:
        return self.pilot

    def observed_and_fitted(self, links: Any, beta: Array) -> tuple[Array, Array]:
        """How large ψ is, and 0."""
        scores = self.plain.scores(beta)
        size = jnp.log1p(jnp.mean(standardise(scores, links.frequency) ** 2, axis=0))
        return size, jnp.zeros_like(size)

    def evidence(self, links: Any, beta: Array, true_link_weights: Array) -> Evidence:
        size, nothing = self.observed_and_fitted(links, beta)
        leaves = [leaf.reshape(-1, len(size)) for leaf in jax.tree.leaves(self.plain.rows[0])]
        data = jnp.nan_to_num(jnp.vstack(leaves)[:_MOST_DATA_COLUMNS].astype(size.dtype))
        z = standardise(jnp.vstack([self.plain.scores(beta), data]), links.frequency)
        return evidence_from(nothing, jnp.vstack([size, z, z**2]))
