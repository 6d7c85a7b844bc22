"""Which of a table's columns and rows an imputation changes, and what the user is told of that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.aliases import Selection
from jaxlink.core.prepare import Prepared
from jaxlink.core.records.unlinked import blank_rows, second_file_variables
from jaxlink.core.request import Request
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.imputation.responses import Draw
from jaxlink.linkage.columns import decisions_in, option_columns
from jaxlink.linkage.follow_up import OF_STATES
from jaxlink.linkage.if_unlinked import named_columns, stated_values
from jaxlink.linkage.rows import Rows
from jaxlink.model.glm import Family
from jaxlink.tables import columns
from jaxlink.tables.columns import find_column
from jaxlink.tables.originals import ByColumn, kept_originals, published

# The completed tables, each built from the draws when it is first asked for.


@dataclass(frozen=True, eq=False, repr=False)
class CompletedTables(Sequence[pd.DataFrame]):
    table: pd.DataFrame  # the whole one, with its rows numbered from 0
    labels: pd.Index | None  # of those rows, as the caller had them
    positions: np.ndarray  # of the sample's rows in it
    order: np.ndarray  # the first row of each row's record
    as_they_are: np.ndarray  # those of the records that no draw concerns, whose response is blank
    draws: list[Draw]
    response: list[str]  # the columns that are drawn afresh
    if_unlinked: dict[str, pd.Series]  # a column's own values, and then those with no true link
    status: str  # the column that says which links were drawn true
    answers: np.ndarray  # the review's, for the rows that no draw concerns
    linked: np.ndarray
    is_drawable: np.ndarray  # whether a row has the covariates that a drawn response needs
    analysed: list[str]  # the columns of the formula and of the design
    _given: dict[int, pd.DataFrame] = field(default_factory=dict)  # so that a user's edits last

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, at: int | slice) -> Any:
        if isinstance(at, slice):
            return [self[each] for each in range(len(self))[at]]
        at = range(len(self))[at]
        return self._given.setdefault(at, self._at(at))

    def __setitem__(self, at: int, table: pd.DataFrame) -> None:
        self._given[range(len(self))[at]] = table

    def _at(self, at: int) -> pd.DataFrame:
        return self._given[at] if at in self._given else published(self._built(self.draws[at]))

    def __repr__(self) -> str:
        return f"{len(self)} imputed tables"

    def _built(self, draw: Draw) -> pd.DataFrame:
        rows, status = self._rows(draw), np.full(len(self.table), np.nan)
        status[self.positions] = draw.is_true
        names = dict.fromkeys([*self.if_unlinked, *self.response])
        changed = {name: self._column(name, draw, status == 0, rows) for name in names}
        status[self.positions[~self.linked]] = np.nan
        status[self.as_they_are] = self.answers[self.as_they_are]
        found = self.table.iloc[rows].assign(**changed | {self.status: status[rows]})
        # The status is 1 or 0, whatever codes and labels the review had.
        found.attrs = {
            kind: ByColumn(each for each in own.items() if each[0] != self.status)
            for kind, own in kept_originals(self.table).items()
        }
        if self.labels is None:
            return found.reset_index(drop=True)
        return found.set_axis(self.labels[rows])

    def _column(self, name: str, draw: Draw, is_false: np.ndarray, rows: Selection) -> Any:
        count, pool = len(self.table), self.if_unlinked.get(name, self.table[name]).array
        found, redrawn = pool[:count].copy(), self.positions[draw.redrawn]
        if name in self.if_unlinked:
            found[is_false] = pool[count:][is_false]
        if name in self.response and (draw.donors is not None or draw.values is not None):
            new: Any = draw.values if draw.donors is None else pool[self.positions[draw.donors]]
            is_drawable = self.is_drawable[redrawn]
            found[redrawn[is_drawable]] = new[is_drawable]
        if name in self.response and len(self.as_they_are):
            # Booleans with blanks would become objects, which other software takes for labels.
            own = pd.Series(found, dtype=float if found.dtype.name == "bool" else None)
            found = own.drop(self.as_they_are).reindex(range(count)).array
        return found[rows]

    def _rows(self, draw: Draw) -> Selection:
        drawn = self.positions if draw.kept is None else self.positions[draw.kept]
        if len(drawn) + len(self.as_they_are) == len(self.table) and self.labels is not None:
            return slice(None)
        rows = np.append(drawn, self.as_they_are)
        # Row i is the same record in every table, so records keep the order of their first rows.
        return rows[np.argsort(self.order[rows], kind="stable")]

    def for_writing(self, columns: Sequence[str] | None) -> Iterator[pd.DataFrame]:
        """By default, with the columns of the analysis and any that the user has added."""
        if columns is not None and not columns:
            raise JaxlinkError("columns names none. Leave it out to write the analysis's.")
        layout: tuple[pd.Index, list[str]] | None = None
        for at in range(len(self)):
            table = self._at(at)
            added = [name for name in table if name not in (*self.table, self.status)]
            wanted = [name for name in table if name in (*self.analysed, *added)]
            table = table[list(dict.fromkeys(find_column(table, n) for n in columns or wanted))]
            rows, names = layout = layout or (table.index, list(table))
            if not table.index.equals(rows) or list(table) != names:
                raise JaxlinkError(
                    f"Table {at + 1} has other rows or columns than the first, or another order. "
                    "Change all alike."
                )
            yield table


# Which of a table's columns and rows an imputation changes


_OF_A_MODEL = ("offset", "cluster", "sampling_weights", "sampling_strata")
_FEW = 20  # unlinked records, in all of which a column of their own may be blank by chance


@dataclass(frozen=True)
class Completion:
    request: Request
    prepared: Prepared

    def __post_init__(self) -> None:
        formula, model, _ = self.request
        if np.any(self.prepared.sample.records.missed_rate) and not self.draws_missed_events:
            raise JaxlinkError(
                "impute cannot use missed_rate: it draws missed events only where the link defines "
                f"a binary outcome and nothing else. Here it defines {listed(list(self._stated))}, "
                "so the tables' risks and rates would be too low. Use fit, or impute only whether "
                "the event happened."
            )
        if self.prepared.sample.link_is_outcome:
            return
        shared = {*self.response} & {*formula.variables}
        if shared or (isinstance(model, Family) and len(self.response) > 1):
            cause = (
                f"{listed(sorted(shared))} is on both sides of the formula"
                if shared
                else f"The response is made of {listed(self.response)}"
            )
            raise JaxlinkError(
                f"{cause}, so drawing it afresh would change a record's own values. Make the "
                "response a column of its own."
            )
        if self.prepared.sample.link_terms and "linked" in self._whole.columns:
            is_linked = self._whole.columns["linked"].values == 1
            if brought := second_file_variables(formula, self.request.table, is_linked):
                raise JaxlinkError(
                    f"impute cannot use link_model: {listed(brought)} is blank on unlinked "
                    "records, and only a response is drawn for them, so the tables would not stand "
                    "for all records. fit can."
                )

    @property
    def response(self) -> list[str]:
        return list(self.request.formula.response_variables)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the response is a column that can take any number that is drawn."""
        formula, model, _ = self.request
        if not (isinstance(model, Family) and formula.response_is_column) or model.is_binary:
            return False
        return columns.holds_numbers(self.request.table[self.response[0]])

    @property
    def draws_missed_events(self) -> bool:
        is_given = self.prepared.sample.records.missed_rate is not None
        return is_given and self.request.model.is_binary and {*self._stated} <= {*self.response}

    @cached_property
    def _stated(self) -> dict[str, object]:
        return named_columns(self.request.table, self.request.options.get("if_unlinked", {}))

    @cached_property
    def _whole(self) -> Rows:
        own = {n: v for n, v in self.request.options.items() if n in ("record", "linked", "where")}
        return Rows(self.request.table, option_columns(self.request.table, own))

    @cached_property
    def _first_rows(self) -> np.ndarray:
        """Of each row's record."""
        if (record := self._whole.columns.get("record")) is None:
            return np.arange(len(self.request.table))
        _, firsts, codes = np.unique(record.values, return_index=True, return_inverse=True)
        return firsts[codes]

    @cached_property
    def _as_they_are(self) -> np.ndarray:
        is_left = self._whole.in_subgroup & (self._first_rows == np.arange(len(self._first_rows)))
        is_left[self._first_rows[self.prepared.sample.positions]] = False
        return np.flatnonzero(is_left)

    def _column_named(self, option: str) -> str | None:
        name = self.request.options.get(option)
        found = columns.matching_columns(self.request.table, name) if isinstance(name, str) else ()
        return columns.find_column(self.request.table, name) if found else None  # type: ignore[arg-type]

    @property
    def _status(self) -> str:
        free = (
            name
            for name in ("is_match" + "_drawn" * k for k in count())
            if name not in self.request.table
        )
        return self._column_named("review") or next(free)

    @cached_property
    def _of_the_link(self) -> list[str]:
        """Where the link is the outcome, the other columns that links alone have."""
        if not self.prepared.sample.link_is_outcome:
            return []
        table, is_unlinked = self.request.table, self._whole.columns["linked"].values == 0
        if is_unlinked.sum() <= _FEW:
            return []
        names = [name for name in table if name not in (self._status, *self._stated)]
        blanks = {name: blank_rows(table, name) for name in names}
        return [
            name
            for name, own in blanks.items()
            if own[is_unlinked].all() and own[~is_unlinked].mean() < 0.5
        ]

    def _if_unlinked(self) -> Iterator[tuple[str, pd.Series]]:
        table, has_dates = self.request.table, self.request.linkage.follow_up is not None
        for name in self._of_the_link:
            yield name, _with_blanks(table[name])
        for name, value in self._stated.items():
            stated = stated_values(table, name, value, has_dates and name in OF_STATES)
            yield name, _one_after_another(table[name], stated)
        if self._stated and (flag := self._column_named("linked")):
            is_linked = pd.Series(self._whole.columns["linked"].values == 1)
            no = table[flag][~is_linked].iloc[0] if not is_linked.all() else False
            yield flag, _one_after_another(table[flag], pd.Series(no, table.index))

    def tables(self, draws: list[Draw]) -> CompletedTables:
        formula, model, linkage = self.request
        table, sample = linkage.table, self.prepared.sample
        if self.is_plain and isinstance(model, Family) and model.has_dispersion:
            table = table.astype({self.response[0]: float})
        lacking = formula.missing_cells(table, [*formula.variables, *formula.strata]).values()
        return CompletedTables(
            table=table,
            labels=None if sample.has_candidates else linkage.index,
            positions=np.asarray(sample.positions),
            order=self._first_rows,
            as_they_are=self._as_they_are,
            draws=draws,
            response=self.response,
            if_unlinked=dict(self._if_unlinked()),
            status=self._status,
            answers=decisions_in(table, linkage.options),
            linked=sample.linked,
            analysed=self._analysed(),
            is_drawable=~np.any([np.zeros(len(table), bool), *lacking], axis=0),
        )

    def _analysed(self) -> list[str]:
        formula, design = self.request.formula, filter(None, map(self._column_named, _OF_A_MODEL))
        return [*formula.response_variables, *formula.variables, *formula.strata, *design]

    def in_words(self) -> str:
        if self.prepared.sample.link_is_outcome:
            missed = (
                ", and missed events were drawn at the stated rate"
                if self.draws_missed_events
                else ""
            )
            return f"A record with no true link was given the outcome of an unlinked one{missed}."
        terms = self.prepared.sample.link_terms
        more = f", with {listed(terms, 8)} and their products as further terms" if terms else ""
        return (
            "A record with no true link was given a response drawn from the regression "
            f"{self.request.formula.text} on the true links{more}."
        )

    def notes(self) -> Iterator[str]:
        sample, status = self.prepared.sample, quoted(self._status)
        yield f"In each table, {status} says which links were drawn as true."
        if sample.link_is_outcome:
            blank = f" It has no {listed(self._of_the_link, 8)}." if self._of_the_link else ""
            yield (
                "A record with no true link has an unlinked one's "
                f"{listed(list(self._stated))}.{blank}"
            )
            yield "Any other column that a false link brought stays, unless if_unlinked names it."
        else:
            yield (
                f"A record with no true link has a fresh draw of {listed(self.response)}. Any "
                "other column of the second file is still a stranger's there: impute it "
                "separately."
            )
        if (
            not (sample.link_is_outcome or self.request.formula.response_is_column)
            and self.request.model.is_binary
        ):
            yield (
                f"The draws say only whether {self.request.formula.response} holds. The value "
                "itself is that of a random link, so do not analyse it in any other form."
            )
        if sample.link_terms:
            yield "The draws depend on link_model's terms too, so the tables stand for all records."
        yield "The tables keep the formula's relations. Any that it leaves out are weakened."
        if sample.review.accuracy is not None:
            yield "Since reviewers err, a reviewed link too may be drawn against its answer."
        if len(self._as_they_are):
            yield (
                f"{len(self._as_they_are):,} records lack a value that the draws need. Their links "
                f"may be false, so their {listed(self.response)} is blank in every table."
            )


def _with_blanks(column: pd.Series) -> pd.Series:
    return column.reindex(range(2 * len(column)))


def _one_after_another(column: pd.Series, others: pd.Series) -> pd.Series:
    """In the first one's type, if that can hold the others."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        new = pd.Index(others.dropna().unique()).difference(column.cat.categories)
        column = column.cat.add_categories(new)
        others = others.astype(column.dtype)
    elif column.dtype.kind in "iub" and others.dtype.kind in "iubf" and others.notna().all():
        fits = (others.astype(column.dtype) == others).all()
        others = others.astype(column.dtype) if fits else others
    return pd.concat([column, others], ignore_index=True)
