"""A user's own estimating function: as a model, and as `Estimates`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.engine.equations import RowEquations
from jaxlink.engine.psi.solution import Solution
from jaxlink.engine.rows import standardise
from jaxlink.estimand.estimates import Estimates, Quantities
from jaxlink.estimand.result import Facts
from jaxlink.inputs import Input
from jaxlink.model.evidence import Evidence, evidence_from
from jaxlink.model.links import Links
from jaxlink.model.model import Model

_STATIC = {"static": True}
_MOST_DATA_COLUMNS = 20
TITLE = "Estimating equations on linked data"


@dataclass(frozen=True, eq=False)
class UserEquations(Model):
    """Nothing says which of a row's values is the response, so ψ itself must tell links apart.

    It has mean zero on true links. On false ones its mean and its spread differ.
    """

    psi: Any = None  # of flat parameters and a row's response
    pilot: Array | Any = None
    response: tuple[Input, ...] = ()

    name, has_index = "own", False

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

    def evidence(self, links: Links, beta: Any, true_link_weights: Array) -> Evidence:
        size, nothing = self.observed_and_fitted(links, beta)
        leaves = [leaf.reshape(-1, len(size)) for leaf in jax.tree.leaves(links.response)]
        data = jnp.nan_to_num(jnp.vstack(leaves)[:_MOST_DATA_COLUMNS].astype(size.dtype))
        z = standardise(
            jnp.vstack([self.equations(links, None).scores(beta), data]), links.frequency
        )
        return evidence_from(nothing, jnp.vstack([size, z, z**2]))


class _Limits(pd.DataFrame):
    def __iter__(self) -> Iterator[Any]:
        return (shaped_like(self.attrs["like"], ends, np) for ends in self.to_numpy().T)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Corrected(Solution, Estimates):  # type: ignore[misc]
    """A `Solution` that is `Estimates` too. `derive` gives its function values shaped like θ."""

    params = cast(Any, None)  # the field of a Solution, and not the property of Estimates
    uncorrected: "Corrected | None" = field(default=None, repr=False)
    counts: Any = field(default=None, repr=False)  # of the links, if they were levelled
    # What an analysis of a table found: its limits and its words.
    report: Quantities | None = field(default=None, repr=False, metadata=_STATIC)
    doubts: tuple[str, ...] = field(default=(), repr=False, metadata=_STATIC)

    def __str__(self) -> str:
        return str(self.summary()) if self._is_one_fit else repr(self)

    @property
    def _is_one_fit(self) -> bool:
        return isinstance(self.cov, np.ndarray) and self.cov.ndim == 2

    def conf_int(self, alpha: float = 0.05) -> Any:
        """A frame, as for any `Estimates`. It unpacks as a `Solution`'s do, shaped like θ."""
        if not self._is_one_fit:
            return Solution.conf_int(self, alpha)
        limits = _Limits(Estimates.conf_int(self, alpha))
        limits.attrs["like"] = self.params
        return limits

    @property
    def naive(self) -> "Corrected":
        return self.uncorrected or self

    @cached_property
    def _said(self) -> Quantities:
        notes = ["The estimates stand for the true links."] if self.uncorrected else []
        plain = Quantities(
            self._values, self.cov, title=TITLE, notes=notes, warnings=[*self.doubts]
        )
        return self.report or plain

    notes, warnings, df_resid, degrees, extremes, effects, _title = (  # type: ignore[assignment]
        property(attrgetter(f"_said.{name}"))
        for name in ("notes", "warnings", "df_resid", "degrees", "extremes", "effects", "title")
    )

    def _in_words(self) -> str:
        return self._said.in_words

    @property
    def _values(self) -> pd.Series:
        return pd.Series(np.hstack([np.ravel(x) for x in jax.tree.leaves(self.params)]), self.names)

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(self.cov)[np.ix_(places, places)]

    def _about(self) -> Facts:
        return self._said.facts

    def _by_name(self, values: Array) -> Any:
        return shaped_like(self.params, values)


def shaped_like(tree: Any, flat: Any, library: Any = jnp) -> Any:
    """These numbers, in the shapes and types of a pytree's leaves."""
    leaves, structure = jax.tree.flatten(tree)
    parts = library.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    shaped = (p.reshape(x.shape).astype(x.dtype) for p, x in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)
