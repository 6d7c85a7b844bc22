"""A table's shares, as `Estimates`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxlink.engine.psi.solution import ChiSquareTest
from jaxlink.estimand.delta import ByName
from jaxlink.estimand.estimates import Estimates
from jaxlink.estimand.result import Facts, with_names
from jaxlink.fitting.link_effects import EffectsOf, LinkEffects
from jaxlink.io.write.render import Table


@dataclass(frozen=True, eq=False, repr=False)
class Tabulation(Estimates):
    """A table's shares, as `Estimates`. `params`, `bse` and `naive` are frames of rows by columns.

    `derive`, `conf_int` and `cov_params` name a cell by its row and its column: `b[1, "yes"]`.

    Attributes:
        proportions: The same as `params`: shares of all true links, or of all records.
        cov: Their covariance as an array, row by row.
        test: Of independence, or None for a single variable.
        nobs: The links used; or with `record`, `if_unlinked` or `link_model`, the records.
    """

    proportions: pd.DataFrame
    naive: pd.DataFrame
    cov: np.ndarray
    test: ChiSquareTest | None
    nobs: int
    notes: list[str]
    warnings: list[str]
    _facts: Facts = ()
    _naive_cov: np.ndarray | None = None  # None if nothing was corrected
    _title: str = "Shares of the true links"
    _words: str = ""
    _effects: EffectsOf | None = None

    @property
    def row_shares(self) -> "Tabulation":
        """The same kind of table, in which each row adds up to 1."""
        return self._shares_within(1, "row")

    @property
    def column_shares(self) -> "Tabulation":
        """The same kind of table, in which each column adds up to 1."""
        return self._shares_within(0, "column")

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each cell: `proportion`, `se`, `lower`, `upper` and `naive`."""
        return self._frame(alpha).rename(columns={"estimate": "proportion"})

    def summary(self, alpha: float = 0.05) -> Table:
        test = [f"Test of independence: {self.test.in_words()}."] if self.test else []
        return self._table(
            self._title, self._facts, with_names(self.table(alpha)), alpha, remarks=test
        )

    def to_dict(self) -> dict[str, Any]:
        rows = self.table().to_dict("index")
        cells = [{"cell": list(map(str, cell)), **row} for cell, row in rows.items()]
        return self._plain("test", "nobs", cells=cells)

    @cached_property
    def _values(self) -> pd.Series:
        axes = [axis for axis in self.proportions.axes if axis.name is not None]
        return pd.Series(self.proportions.to_numpy().ravel(), pd.MultiIndex.from_product(axes))

    @cached_property
    def _uncorrected(self) -> "Tabulation":
        if self._naive_cov is None:
            return self
        return replace(self, proportions=self.naive, cov=self._naive_cov, _naive_cov=None)

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        return self.cov[np.ix_(places, places)]

    def _link_effects(self, slopes: np.ndarray) -> LinkEffects:
        return (self._effects or super()._link_effects)(slopes)

    def _in_words(self) -> str:
        return self._words

    def _about(self) -> Facts:
        return self._facts

    def _shaped(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            values.reshape(self.proportions.shape), *self.proportions.axes, copy=True
        )

    def _by_name(self, values: Array) -> ByName:
        return ByName(pd.MultiIndex.from_product(self.proportions.axes), values)

    def _limits(self, alpha: float) -> np.ndarray:
        return np.clip(super()._limits(alpha), 0, 1)

    def _shares_within(self, axis: int, word: str) -> "Tabulation":
        def shares(cells: Array) -> Array:
            table = cells.reshape(self.proportions.shape)
            return table / table.sum(axis=axis, keepdims=True)

        found = self._derived(shares)
        return replace(
            self,
            proportions=self._shaped(found.values.to_numpy()),
            naive=self._shaped(found.naive.values.to_numpy()),
            cov=found.cov,
            _effects=found.effects,
            _naive_cov=found.uncorrected and found.uncorrected.cov,  # type: ignore[arg-type]
            _title=f"Shares of each {word}",
        )
