"""Complete a table with unlinked records, so that the rest of a fit reads it as any other."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.analysis.read import Column, Request, option_columns, response_column
from jaxlink.analysis.records.if_unlinked import stated_columns
from jaxlink.analysis.records.overlooked import unlinked_rows
from jaxlink.analysis.records.rules import NONE_UNLINKED
from jaxlink.analysis.stated import check_ranges
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.formula.design import Design
from jaxlink.formula.formula import Formula, any_of
from jaxlink.io import columns
from jaxlink.model.arrays import OWN_TO_A_RECORD

_WAY_OUT = (
    "If the link is the outcome, give if_unlinked; otherwise link_model weights the links to stand "
    "for all records."
)


class Unlinked(NamedTuple):
    request: Request  # with its table filled in
    linked: np.ndarray | None = None
    are_left_out: bool = False
    as_unlinked: pd.DataFrame | None = None  # the table if no record had a true link
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def completed(self, read: dict[str, Column]) -> dict[str, Column]:
        """The columns of the options, with a link's value where an unlinked record has none."""
        if self.linked is None or self.are_left_out:
            return {name: column for name, column in read.items() if name != "linked"}
        own = OWN_TO_A_RECORD | {"y", "strata"}
        own |= set() if self.as_unlinked is None else {"offset"}
        source = _stand_in_rows(self.linked)
        found = {name: c if name in own else c.at(source) for name, c in read.items()}
        found["linked"] = read["linked"]._replace(values=self.linked.astype(float))
        for name, value in (("safe", 0), ("review", np.nan)):
            if name in found:
                found[name] = found[name]._replace(
                    values=np.where(self.linked, found[name].values, value)
                )
        if self.as_unlinked is not None:
            found["unlinked_response"] = self._response(self.as_unlinked)
        return found

    def offset(self, design: Design, rows: pd.Index, given: np.ndarray | None) -> Any:
        """Of these rows when they have no true link. `given` is the option's, when they have."""
        if self.as_unlinked is None or (design.offset is None and given is None):
            return None
        table, name = self.as_unlinked.loc[rows], self.request.options.get("offset")
        own = columns.numeric_column(table, name) if isinstance(name, str) else given
        in_formula = None if design.offset is None else design.rebuild(table).offset
        return sum(part for part in (own, in_formula) if part is not None)

    def _response(self, as_unlinked: pd.DataFrame) -> Column:
        formula, table, model, *_ = self.request
        # Read beside the links' own values, so that a condition finds the labels that it names.
        names = list(formula.response_variables)
        both = pd.concat([table[names], as_unlinked[names]]).set_axis(np.tile(table.index, 2))
        both.attrs = table.attrs
        found = response_column(formula, model, both).at(np.arange(len(table), len(both)))
        return found._replace(source="if_unlinked", notes=())


def find_unlinked(request: Request, side: Formula | None) -> Unlinked:
    """`side` holds the predictors of match status."""
    table, options = request.table, request.options
    if "missed_rate" in options and "if_unlinked" not in options:
        raise JaxlinkError(
            "missed_rate is for an outcome that the link defines: give if_unlinked too. For other "
            "outcomes, link_model allows for the records that were missed."
        )
    if "linked" not in options:
        way_out = f"name the column as linked (--linked). {_WAY_OUT}"
        return Unlinked(request, warnings=tuple(unlinked_rows(table, way_out)))
    named = {name: options[name] for name in ("review", "unsure", "linked") if name in options}
    read = option_columns(table, named)
    check_ranges(table, read)
    if not (linked := read["linked"].values == 1).any():
        raise JaxlinkError(f"No record is linked: {quoted(read['linked'].source)} is always 0.")
    if "if_unlinked" in options:
        found = _with_responses(request, linked)
    elif "link_model" in options:
        found = _to_be_reweighted(request, linked)
    else:
        warning = (
            f"{np.sum(~linked):,} of {len(linked):,} rows are unlinked records, and were left out. "
            f"That is right only if records go unlinked at random. {_WAY_OUT}"
        )
        return Unlinked(request, linked, True, warnings=(warning,) * (not linked.all()))
    assert found.linked is not None
    names = _second_file_variables(side, found.request.table, linked) if side else []
    return found._replace(request=_with_stand_ins(found.request, names, found.linked))


def _with_responses(request: Request, linked: np.ndarray) -> Unlinked:
    formula, table = request.formula, request.table
    stated = stated_columns(request)
    filled, as_unlinked, notes, warnings = table.copy(deep=False), table.copy(deep=False), [], []
    for name, values in stated.items():
        if (blank := _blank(table, name) & linked).any():
            raise JaxlinkError(
                f"{quoted(name)} is missing in row {blank.argmax() + 1}, which is a link. Leaving "
                "it out would drop an event and keep the survivors: fill it in."
            )
        filled[name] = pd.concat([table[name][linked], values[~linked]]).sort_index()
        as_unlinked[name] = values
        if count := np.sum(~linked & ~_blank(table, name) & _differ(table[name], values)):
            warnings.append(
                f"On {count:,} unlinked records, {quoted(name)} holds another value than "
                "if_unlinked gives. That value was not used."
            )
    if linked.all() and "record" not in request.options:
        warnings.append(NONE_UNLINKED)
    offset = request.options.get("offset")
    offsets = [offset] if isinstance(offset, str) else []
    blank_offsets = [name for name in offsets if _blank(filled, name)[~linked].any()]
    for name in _second_file_variables(formula, filled, linked) + blank_offsets:
        raise JaxlinkError(
            f"{quoted(name)} is blank on unlinked records. With if_unlinked, a covariate must "
            "be known for all records, and a column of an offset be named in if_unlinked."
        )
    if kept := sorted(set(formula.variables) - {*formula.covariates(table), *stated}):
        notes.append(f"{listed(kept)} is taken as the same whether or not a link is true.")
    request = request._replace(table=filled)
    return Unlinked(request, linked, False, as_unlinked, tuple(notes), tuple(warnings))


def _to_be_reweighted(request: Request, linked: np.ndarray) -> Unlinked:
    formula, table = request.formula, request.table
    if linked.all():
        raise JaxlinkError("Every record is linked, so link_model has nothing to explain.")
    link_model = Formula.parse(request.options["link_model"], table, response=False)
    for name in _second_file_variables(link_model, table, linked):
        raise JaxlinkError(
            f"{quoted(name)} is blank on every unlinked record. link_model can use only what is "
            "known of all records."
        )
    names = [*formula.response_variables, *_second_file_variables(formula, table, linked)]
    missing = formula.missing_cells(table, names)
    if not (usable := linked & ~any_of(missing, len(table))).any():
        raise JaxlinkError("No link has a value in every column that the model uses.")
    note = (
        f"{np.sum(linked & ~usable):,} links lack a value of {listed(list(missing))}, and count as "
        "unlinked records."
    )
    notes = (note,) * bool(np.any(linked & ~usable))
    return Unlinked(_with_stand_ins(request, names, usable), usable, notes=notes)


def _second_file_variables(formula: Formula, table: pd.DataFrame, linked: np.ndarray) -> list[str]:
    names = [*formula.variables, *formula.strata] * (not linked.all())
    return [name for name in names if _blank(table, name)[~linked].all()]


def _with_stand_ins(request: Request, names: list[str], linked: np.ndarray) -> Request:
    table = request.table.copy(deep=False)
    for name in names:
        known = linked & ~_blank(table, name)
        table[name] = table[name].array.take(np.where(linked, table.index, known.argmax()))
    return request._replace(table=table)


def _stand_in_rows(linked: np.ndarray) -> np.ndarray:
    return np.where(linked, np.arange(len(linked)), linked.argmax())


def _blank(table: pd.DataFrame, name: str) -> np.ndarray:
    rows = columns.missing_cells(table, name)
    return np.zeros(len(table), bool) if rows is None else rows


def _differ(own: pd.Series, stated: pd.Series) -> np.ndarray:
    pair: Mapping[str, Any] = {"own": own, "stated": stated}
    with suppress(JaxlinkError):
        own_values, values = (columns.number_or_yes_no(pd.DataFrame(pair), n).values for n in pair)
        return ~np.isclose(own_values, values)
    return (own.astype(str) != stated.astype(str)).to_numpy()
