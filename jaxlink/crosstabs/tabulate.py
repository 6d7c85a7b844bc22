"""`tabulate`: proportions and two-way tables, corrected for false links."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.core import kernel
from jaxlink.core.clusters import Degrees
from jaxlink.core.counted import Clue, States, counted
from jaxlink.core.delta import ByName
from jaxlink.core.estimates import Quantities
from jaxlink.core.groups import Groups
from jaxlink.core.link_effects import on_totals
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.records.notes import record_count
from jaxlink.core.request import listing
from jaxlink.core.result import with_names
from jaxlink.core.route import Estimand, Found, analyse
from jaxlink.core.shares import ShareLimits, effective_sizes
from jaxlink.engine.by_rows import by_cell
from jaxlink.engine.psi.solution import ChiSquareTest
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.inputs import SURVEY_INPUTS, TABULATE, Input, Kind, LinkageOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.methods.chambers import AtStatedRates
from jaxlink.methods.estimator import NO_OUTCOME, Estimator
from jaxlink.methods.exchanged import NO_STRANGERS, stands_for, unmixing, variance_of
from jaxlink.model.links import Links
from jaxlink.tables.write.render import Table

# The test of independence in a two-way table.


def sparse_cells(counts: np.ndarray, shares: np.ndarray | None, cov: np.ndarray) -> Iterator[str]:
    """Cochran's rule. If the test is of these `shares`, links count for what they are worth."""
    size = counts.sum()
    if shares is not None:
        size = min(size, (1 - shares @ shares) / np.trace(cov))
    expected = size * np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum() ** 2
    if expected.min() < 1 or np.mean(expected < 5) > 0.2:
        yield (
            f"The table is too sparse for its test: {np.sum(expected < 5):,} of {counts.size:,} "
            f"cells have an expected count under 5, and the least is {expected.min():.2g}. The "
            "p-value may be far too small. Merge rare levels."
        )


def pearson_test(counts: np.ndarray) -> ChiSquareTest:
    from scipy.stats import chi2_contingency

    found = chi2_contingency(counts[counts.any(axis=1)][:, counts.any(axis=0)], correction=False)
    return ChiSquareTest(float(found.statistic), int(found.dof), float(found.pvalue))


def rao_scott_test(shares: np.ndarray, cov: np.ndarray, degrees: float | None) -> ChiSquareTest:
    """Pearson's statistic, scaled to the χ² with its mean and variance under this covariance.

    If that has only so many `degrees` of freedom, the p-value is from F.
    """
    from scipy.special import chdtrc, fdtrc

    rows, columns = shares.sum(axis=1), shares.sum(axis=0)
    expected = np.outer(rows, columns).ravel()
    # To first order, the departure from independence is the table centred on both margins.
    centring = np.kron(*(np.eye(len(margin)) - margin[:, None] for margin in (rows, columns)))
    per_unit = np.where(expected > 0, np.maximum(expected, 1e-300) ** -0.5, 0)
    spread = centring @ cov @ centring.T * np.outer(per_unit, per_unit)
    scale = np.trace(spread) / np.sum(spread**2)
    statistic = float(scale * np.sum(((shares.ravel() - expected) * per_unit) ** 2))
    df = float(scale * np.trace(spread))
    pvalue = chdtrc(df, statistic) if degrees is None else fdtrc(df, df * degrees, statistic / df)
    return ChiSquareTest(statistic, round(df, 2), float(pvalue))


# A table's shares, as `Estimates`.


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
            self._title, self.facts, with_names(self.table(alpha)), alpha, more_notes=test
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


# `tabulate`


_CATEGORY = Input(Kind.GROUP, "category")
_MOST_CELLS = 400
_FEWEST_IN_A_CELL = 5
# With none of these, independence shows in the table as it was observed.
_NEED_RAO_SCOTT = {
    "review",
    "block",
    *SURVEY_INPUTS,
    "record",
    "link_model",
    "missed_rate",
}


@shows(TABULATE)
def tabulate(
    row: str, col: Any = None, table: Data | None = None, **options: Unpack[LinkageOptions]
) -> Tabulation:
    """Cross two columns, or with `tabulate(row, table)` count one, correcting for false links.

    It needs a review; or a `mismatch_rate`, if `col` is what a false link brings from a stranger.

    Args:
        row: The column whose values make the rows.
        col: The column whose values make the columns, if there is one.
        table: As for `fit`.
        **options: Any [option of a linkage](options.md).

    Returns:
        Each cell's share, with `row_shares`, `column_shares` and a test of independence.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> found = jl.tabulate("smoker", "admitted", links)
        >>> risks = found.row_shares.derive(lambda p: {"risk ratio": p[1, 1] / p[0, 1]})
        >>> bool(risks.params["risk ratio"] > risks.naive.params["risk ratio"])
        True
    """
    col, data = (None, col) if table is None else (col, table)
    linkage = described(data, options, TABULATE)
    response = [(name, _CATEGORY) for name in (row, col) if name is not None]
    request = listing(linkage, response, own_parts=len(response) - 1)
    if len(set(names := request.formula.response_variables)) < len(names):
        raise JaxlinkError(f"{quoted(names[0])} cannot be crossed with itself.")
    prepared = prepare(request, None, AtStatedRates())
    found = analyse(_shares_of(prepared, names), prepared)
    return _tested(found, is_plain=_NEED_RAO_SCOTT.isdisjoint(linkage.options))


def _tested(found: Tabulation, *, is_plain: bool) -> Tabulation:
    """With the test of independence, and what to say of sparse cells."""
    observed, notes = np.round(found.naive.params.to_numpy() * found.nobs, 6), list(found.notes)
    if found.values.min() < 0:
        notes.append("A share below zero is too small to tell from zero, or the rate is too high.")
    if few := np.count_nonzero(observed < _FEWEST_IN_A_CELL):
        notes.append(
            f"{few:,} of the cells hold fewer than {_FEWEST_IN_A_CELL} links, so their standard "
            "errors and limits mean little."
        )
    if min(observed.shape) == 1:
        return replace(found, notes=notes)
    test = pearson_test(observed)
    if not is_plain:
        tests = [
            rao_scott_test(own.params.to_numpy(), own.cov, found.df_resid)
            for own in (found, *found.extremes)
        ]
        test = max(tests, key=lambda each: each.pvalue)
    warnings = list(
        sparse_cells(observed, None if is_plain else found.values.to_numpy(), found.cov)
    )
    warn(*warnings, stacklevel=4)
    return replace(found, test=test, notes=notes, warnings=[*found.warnings, *warnings])


def _shares_of(prepared: Prepared, names: Sequence[str]) -> Shares:
    """Among the categories that occur."""
    sample, axes, cells = prepared.sample, [], np.array(0)
    states = [sample.y, sample.records.unlinked_response][: 1 + sample.link_is_outcome]
    variables = np.stack([np.atleast_2d(state) for state in states], axis=1).astype(int)
    # Of a row outside the subgroup, only what it may bring to a false link matters.
    variables[:-1, :, ~sample.in_subgroup] = variables[:-1, :, [sample.in_subgroup.argmax()]]
    for name, codes, labels in zip(
        names, variables, prepared.rows.columns["y"].levels, strict=True
    ):
        present, places = np.unique(codes, return_inverse=True)
        axes.append(pd.Index([labels[code] for code in present], name=name))
        cells = cells * len(present) + places.reshape(codes.shape)
    shape = [1, *map(len, axes)][-2:]
    if (count := shape[0] * shape[1]) > _MOST_CELLS:
        raise JaxlinkError(f"The table would have {count:,} cells; the limit is {_MOST_CELLS}.")
    words = f"The shares of {' by '.join(names)} were estimated."
    return Shares(cells, [*axes, pd.Index(["proportion"])][:2], words)
