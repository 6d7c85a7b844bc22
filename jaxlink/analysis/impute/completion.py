"""Which of a table's columns and rows an imputation changes, and what the user is told of that."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np
import pandas as pd

from jaxlink.correction.imputation.responses import Draw
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.estimand.imputed.tables import CompletedTables
from jaxlink.fitting.prepare import Prepared
from jaxlink.fitting.records.outcome import blank_rows, second_file_variables
from jaxlink.fitting.request import Request
from jaxlink.io import columns
from jaxlink.linkage.columns import decisions_in, option_columns
from jaxlink.linkage.follow_up import OF_STATES
from jaxlink.linkage.if_unlinked import named_columns, stated_values
from jaxlink.linkage.rows import Rows
from jaxlink.model.glm import Family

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
