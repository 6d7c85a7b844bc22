"""A user's own estimating function: as a model, and as `Estimates`."""

from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.engine.equations import RowEquations
from jaxlink.engine.psi.solution import Solution
from jaxlink.engine.rows import standardise
from jaxlink.estimand.estimates import Estimates
from jaxlink.estimand.result import Facts
from jaxlink.inputs import Input, Kind
from jaxlink.model.evidence import Evidence, evidence_from
from jaxlink.model.links import Links
from jaxlink.model.model import Model

_STATIC = {"static": True}
_MOST_DATA_COLUMNS = 20


@dataclass(frozen=True, eq=False)
class Own(Model):
    """Nothing says which of a row's values is the response, so ψ itself must tell links apart.

    It has mean zero on true links. On false ones its mean and its spread differ.
    """

    psi: Any = None  # of flat parameters and a row's response
    pilot: Array | Any = None
    has_covariates: bool = False
    response: tuple[Input, ...] = ()
    name, has_index = "own", False

    @staticmethod
    def reading(columns: int) -> "Own":
        """For the preparing of a table, before there is anything to solve."""
        return Own(response=(Input(Kind.NUMBER, "", "finite", np.isfinite),) * columns)

    def equations(self, links: Links, counts: Array | None) -> RowEquations:
        if counts is None:
            return RowEquations(self.psi, links.response, links.weights)
        rows = (links.response, counts)
        return RowEquations(
            lambda theta, row: row[1] * self.psi(theta, row[0]), rows, links.weights
        )

    def start(self, links: Links) -> Array:
        return self.pilot

    def observed_and_fitted(self, links: Links, beta: Array) -> tuple[Array, Array]:
        """How large ψ is, and 0."""
        scores = self.equations(links, None).scores(beta)
        size = jnp.log1p(jnp.mean(standardise(scores, links.frequency) ** 2, axis=0))
        return size, jnp.zeros_like(size)

    def evidence(self, links: Links, beta: Array, true_link_weights: Array) -> Evidence:
        size, nothing = self.observed_and_fitted(links, beta)
        leaves = [leaf.reshape(-1, len(size)) for leaf in jax.tree.leaves(links.response)]
        data = jnp.nan_to_num(jnp.vstack(leaves)[:_MOST_DATA_COLUMNS].astype(size.dtype))
        z = standardise(
            jnp.vstack([self.equations(links, None).scores(beta), data]), links.frequency
        )
        return evidence_from(nothing, jnp.vstack([size, z, z**2]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Corrected(Solution, Estimates):  # type: ignore[misc]
    """A `Solution` that is `Estimates` too. `derive` gives its function values shaped like θ."""

    params = cast(Any, None)  # the field of a Solution, and not the property of Estimates
    uncorrected: "Corrected | None" = field(default=None, repr=False)
    facts: tuple[tuple[str, str], ...] = field(default=(), repr=False, metadata=_STATIC)
    remarks: tuple[str, ...] = field(default=(), repr=False, metadata=_STATIC)
    doubts: tuple[str, ...] = field(default=(), repr=False, metadata=_STATIC)
    _title = "Estimating equations on linked data"

    def __str__(self) -> str:
        is_one_fit = isinstance(self.cov, np.ndarray) and self.cov.ndim == 2
        return str(self.summary()) if is_one_fit else repr(self)

    @property
    def naive(self) -> "Corrected":
        return self.uncorrected or self

    @property
    def notes(self) -> list[str]:
        return list(self.remarks)

    @property
    def warnings(self) -> list[str]:
        return list(self.doubts)

    @property
    def _values(self) -> pd.Series:
        return pd.Series(np.hstack([np.ravel(x) for x in jax.tree.leaves(self.params)]), self.names)

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(self.cov)[np.ix_(places, places)]

    def _about(self) -> Facts:
        return self.facts

    def _by_name(self, values: Array) -> Any:
        return shaped_like(self.params, values)


def shaped_like(tree: Any, flat: Array) -> Any:
    """These numbers, in the shapes and types of a pytree's leaves."""
    leaves, structure = jax.tree.flatten(tree)
    parts = jnp.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    shaped = (p.reshape(x.shape).astype(x.dtype) for p, x in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)
