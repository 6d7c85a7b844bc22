"""A table's shares, as `Estimates`."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.correction.estimator import NO_OUTCOME, Estimator
from jaxlink.correction.exchanged import stands_for, unmixing, variance_of
from jaxlink.correction.strangers import NO_STRANGERS
from jaxlink.engine.by_rows import by_cell
from jaxlink.engine.psi.solution import ChiSquareTest
from jaxlink.errors import JaxlinkError
from jaxlink.estimand.delta import ByName
from jaxlink.estimand.estimates import Quantities
from jaxlink.estimand.result import with_names
from jaxlink.estimand.route import Estimand, Found
from jaxlink.estimand.shares import ShareLimits, effective_sizes
from jaxlink.fitting import kernel
from jaxlink.fitting.clusters import Degrees
from jaxlink.fitting.counted import Clue, States, counted
from jaxlink.fitting.groups import Groups
from jaxlink.fitting.link_effects import on_totals
from jaxlink.fitting.prepare import Prepared
from jaxlink.fitting.records.remarks import record_count
from jaxlink.io.write.render import Table
from jaxlink.model.links import Links

_IMPOSSIBLE = 4  # standard errors by which a share lies below zero


@dataclass(frozen=True, eq=False)
class Shares(Estimand):
    """Of a table's cells, which are numbered row by row. One variable makes a single row."""

    cells: np.ndarray  # of each link, and then of its record with no true link, if that is stated
    axes: list[pd.Index]
    in_words: str

    @property
    def shape(self) -> tuple[int, int]:
        return (1, len(self.axes[0])) if self.axes[1].name is None else tuple(map(len, self.axes))  # type: ignore[return-value]

    def solve(self, prepared: Prepared) -> Found:
        if prepared.method.rests_on_blocks:
            return self._at_stated_rates(prepared)
        (row, column), size = np.divmod(self.cells[0], self.shape[1]), self.shape[0] * self.shape[1]
        names = [self.axes[0].name] if self.shape[0] > 1 else []
        groups = Groups(row, [(code,) for code in range(self.shape[0])], names, [])
        rows = counted(prepared, Clue.of_category(column, groups))
        states = States(*(by_cell(own, np.ones(len(own)), size) for own in self.cells))
        totals = rows.totals(states)
        shares, effects = totals / totals.sum(), rows.effects(states)
        # A share is a total over the sum of all the totals.
        slopes = (np.eye(size) - shares[:, None]) / totals.sum()
        found = self._table(prepared, shares, slopes @ rows.counts.variance(effects) @ slopes.T)
        if prepared.is_planned_for:
            found = replace(found, effects=lambda at: on_totals(rows, effects, at @ slopes))
        return Found(found, NO_OUTCOME._replace(details=rows.details))

    def degrees(self, design: Degrees, found: Found) -> np.ndarray:
        return np.repeat(design.of_groups(self.cells[0] // self.shape[1]), self.shape[1])

    def _at_stated_rates(self, prepared: Prepared) -> Found:
        sample = prepared.sample.with_values(y=1.0 * self.cells[0])
        shapes = tuple(map(np.zeros, self.shape))
        (shares, cov), _ = kernel.with_rows(_unmixed, prepared.method, sample, (), *shapes)
        if np.any(shares < -_IMPOSSIBLE * np.sqrt(np.diag(cov)) - 1e-9):
            raise JaxlinkError(NO_STRANGERS)
        return Found(self._table(prepared, shares, cov))

    def _table(self, prepared: Prepared, shares: np.ndarray, cov: np.ndarray) -> "Tabulation":
        index = pd.MultiIndex.from_product([axis for axis in self.axes if axis.name is not None])
        sample = prepared.sample.only_subgroup()
        shown = sample.frequency * sample.record_share * (sample.linked | sample.link_is_outcome)
        weights = sample.for_every_row(sample.weighting.sampling, 1)
        size = effective_sizes(np.zeros(sample.rows, int), shown, weights)
        return Tabulation(
            pd.Series(shares, index),
            cov,
            title="Shares",
            limits=ShareLimits(size.repeat(len(shares))),
            nobs=record_count(sample),
            _axes=self.axes,
        )


def _unmixed(
    _: Estimator, links: Links, __: tuple[()], rows: Array, columns: Array
) -> tuple[tuple[Array, Array], tuple[()]]:
    """Where a false link brings the column. `rows` and `columns` give only their sizes."""
    row, column = divmod(links.response.astype(int), len(columns))
    in_row = jax.nn.one_hot(row, len(rows), axis=0)
    in_column = jax.nn.one_hot(column, len(columns), axis=0)

    def shares(weights: Array, rate: Array) -> Array:
        own = jax.vmap(unmixing(links, weights, rate))(in_row * stands_for(links, weights)[None, :])
        totals = (own * weights[None, :]) @ in_column.T
        return totals.ravel() / totals.sum()

    cov = variance_of(shares, links, links.audit_size)[1]
    return (shares(links.weights, links.mismatch_rate), cov), ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tabulation(Quantities):
    """A table's shares, as `Estimates`. `params` and `bse` are frames of rows by columns.

    `derive`, `conf_int` and `cov_params` name a cell by its row and its column: `b[1, "yes"]`.

    Attributes:
        cov: Their covariance as an array, row by row.
        test: Of independence, or None for a single variable.
        nobs: The records.
    """

    nobs: int
    _axes: list[pd.Index]
    test: ChiSquareTest | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.params, dtype)

    @property
    def proportions(self) -> pd.DataFrame:
        """The same as `params`."""
        return self.params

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
            self._title, self.facts, with_names(self.table(alpha)), alpha, remarks=test
        )

    def to_dict(self) -> dict[str, Any]:
        rows = self.table().to_dict("index")
        cells = [{"cell": list(map(str, cell)), **row} for cell, row in rows.items()]
        return self._plain("test", "nobs", cells=cells)

    def _shaped(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values.reshape([*map(len, self._axes)]), *self._axes, copy=True)

    def _by_name(self, values: Array) -> ByName:
        return ByName(pd.MultiIndex.from_product(self._axes), values)

    def _shares_within(self, axis: int, word: str) -> "Tabulation":
        def shares(cells: Array) -> Array:
            table = cells.reshape([*map(len, self._axes)])
            return table / table.sum(axis=axis, keepdims=True)

        def as_table(found: Quantities, like: "Tabulation") -> "Tabulation":
            assert isinstance(like.limits, ShareLimits)
            cells = like.params.to_numpy()
            margins = np.broadcast_to(cells.sum(axis=axis, keepdims=True), cells.shape).ravel()
            return replace(
                like,
                values=found.values.set_axis(self.values.index),
                cov=found.cov,
                limits=ShareLimits(like.limits.sizes * np.maximum(margins, 0)),
                degrees=found.degrees,
                effects=found.effects,
                extremes=[as_table(own, like) for own in found.extremes],
                uncorrected=None if found.naive is found else as_table(found.naive, like.naive),
                title=like.title.replace("Shares", f"Shares of each {word}", 1),
            )

        return as_table(self._derived(shares), self)
