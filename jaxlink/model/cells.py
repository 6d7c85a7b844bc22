"""The proportions in the cells of a two-way table, as a model."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.equations import SampleEquations
from jaxlink.inputs import Input, Kind
from jaxlink.model.evidence import Evidence, evidence_from
from jaxlink.model.model import Model


@dataclass(frozen=True)
class Cells(Model):
    """The response is the number of a link's cell, row by row."""

    rows: int
    columns: int
    name, response = "table", (Input(Kind.NUMBER, "cell"),)

    def equations(self, links: Any, counts: Array | None) -> SampleEquations:
        inside, factor = self._inside(links), 1 if counts is None else counts[None, :]
        return SampleEquations(lambda shares: (inside - shares[:, None]) * factor, links.weights)

    def start(self, links: Any) -> Array:
        return jnp.zeros(self.rows * self.columns)

    def observed_and_fitted(self, links: Any, beta: Array) -> tuple[Array, Array]:
        """The log share of the link's cell, and what it would be between strangers."""
        shares = beta.reshape(self.rows, self.columns)
        by_chance = jnp.outer(shares.sum(axis=1), shares.sum(axis=0)).ravel()
        own, chance = (jnp.log(jnp.maximum(each, 1e-9)) for each in (beta, by_chance))
        return own @ self._inside(links), chance @ self._inside(links)

    def evidence(self, links: Any, beta: Array, true_link_weights: Array) -> Evidence:
        own, by_chance = self.observed_and_fitted(links, beta)
        inside = self._inside(links).reshape(self.rows, self.columns, -1)
        log_ratio = jnp.clip(own - by_chance, -6, 6)
        return evidence_from(log_ratio, jnp.vstack([log_ratio, inside.sum(1), inside.sum(0)]))

    def _inside(self, links: Any) -> Array:
        return jax.nn.one_hot(links.response.astype(int), self.rows * self.columns, axis=0)
