"""Complete a table with unlinked records, so that the rest of a fit reads it as any other."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.core.blanks import biased_losses
from jaxlink.core.records.rules import NONE_UNLINKED, unlinked_rows
from jaxlink.core.request import Request, response_column
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.formula.design import Design
from jaxlink.formula.formula import Formula, any_of
from jaxlink.inputs import RECORDS, Kind, population_named
from jaxlink.linkage.columns import Column, Columns, marked, option_columns
from jaxlink.linkage.follow_up import OF_STATES
from jaxlink.linkage.if_unlinked import named_columns, stated_values, with_labels_for
from jaxlink.linkage.rules import check_ranges
from jaxlink.model.arrays import OWN_TO_A_RECORD
from jaxlink.tables import columns
from jaxlink.tables.categories import find_levels

# Which of an analysis's columns depend on the link, where the link is the outcome.


_FEW = 20  # records, which may be alike by chance


def stated_columns(request: Request, linked: np.ndarray) -> tuple[dict[str, pd.Series], list[str]]:
    """Each one's value in every row, if the row had no true link; and a note on the others."""
    formula, table, options = request.formula, request.table, request.options
    named, covariates = named_columns(table, options["if_unlinked"]), formula.covariates(table)
    _require_outcome_for_causes(request)
    if refused := sorted(named.keys() & {*covariates, *formula.strata}):
        raise JaxlinkError(
            f"if_unlinked names {quoted(refused[0])}, but only the columns of the response and of "
            "an offset can depend on the link. A covariate must be known whichever link is true."
        )
    used = {*formula.response_variables, *formula.variables}
    if isinstance(offset := options.get("offset"), str):
        used.add(columns.find_column(table, offset))
    outcomes = formula.outcome_variables(table)
    unnamed = [name for name in outcomes if name not in named]
    # A linkage also serves analyses of what the first file holds, which no link can change.
    is_apart = len(unnamed) == len(outcomes) and "if_unlinked" in request.linkage.from_linkage
    may_be_own = formula.is_list or is_apart
    if lacking := [n for n in unnamed if not may_be_own or _follows_the_link(table, n, linked)]:
        raise JaxlinkError(
            f"if_unlinked must say what {listed(lacking)} is for a record with no true link. For a "
            "time, name the column that holds the time to the end of follow-up."
        )
    # Where follow_up left one of its own columns blank, it has said why.
    explained = OF_STATES if request.linkage.follow_up else ()
    stated = {n: stated_values(table, n, v, n in explained) for n, v in named.items() if n in used}
    same = sorted({*formula.variables, *unnamed} - {*covariates, *stated})
    note = f"{listed(same)} is taken as the same whether or not a link is true."
    return stated, [note] if same else []


def _require_outcome_for_causes(request: Request) -> None:
    """A user who called follow_up has never heard of if_unlinked."""
    formula, table, follow_up = request.formula, request.table, request.linkage.follow_up
    if follow_up is None:
        return
    own = [
        columns.find_column(table, follow_up.arguments[n])
        for n in ("event", "cause")
        if n in follow_up.arguments
    ]
    given = {*formula.covariates(table), *formula.strata}
    if later := sorted(given & {*OF_STATES} - {"outcome"}):
        raise JaxlinkError(
            f"{listed(later)} depends on the link, so it cannot be a covariate or a group. Use "
            "what is known at entry, such as entry_age; or split the cohort into bands."
        )
    if wrong := ({*own} & {*given, *formula.response_variables}) | ({"outcome"} & given):
        raise JaxlinkError(
            f"{listed(sorted(wrong))} comes with the link, and survivors have none. For one cause, "
            "write Surv(time, outcome == 'heart'), or give rates or smr outcome='heart' and only "
            "that cause's population rates."
        )


def _follows_the_link(table: pd.DataFrame, name: str, linked: np.ndarray) -> bool:
    """Whether unlinked records are all blank, or are many and all alike where the links differ."""
    if linked.all():
        return False
    values = table[name]
    is_filled = np.sum(~linked) > _FEW and values[~linked].nunique() == 1 < values.nunique()
    return is_filled or bool(blank_rows(table, name)[~linked].all())


def second_file_variables(formula: Formula, table: pd.DataFrame, linked: np.ndarray) -> list[str]:
    names = [*formula.variables, *formula.strata] if not linked.all() else []
    return [name for name in names if blank_rows(table, name)[~linked].all()]


def blank_rows(table: pd.DataFrame, name: str) -> np.ndarray:
    rows = columns.missing_cells(table, name)
    return np.zeros(len(table), bool) if rows is None else rows


# Complete a table with unlinked records


ADVICE_ON_UNLINKED = (
    "If the link is the outcome, give if_unlinked; otherwise the default method stands for them."
)


class Unlinked(NamedTuple):
    request: Request  # with its table filled in
    linked: np.ndarray | None = None
    are_left_out: bool = False
    as_unlinked: pd.DataFrame | None = None  # the table if no record had a true link
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    losses: tuple[str, ...] = ()  # warnings of links that count as unlinked
    fills_covariates: bool = False

    def completed(self, read: dict[str, Column]) -> dict[str, Column]:
        """The columns of the options, with what an unlinked record has in them."""
        if self.linked is None or self.are_left_out:
            return {name: column for name, column in read.items() if name != "linked"}
        found = read | {"linked": read["linked"]._replace(values=self.linked.astype(float))}
        unused = {"safe": 0, "review": np.nan} | ({"offset": 0} if self.as_unlinked is None else {})
        for name in unused.keys() & found.keys():
            values = np.where(self.linked, found[name].values, unused[name])
            found[name] = found[name]._replace(values=values)
        if self.as_unlinked is not None:
            own, found["unlinked_response"] = self.responses()
            # Categories have the same codes in both only if they are read together.
            found["y"] = own if own.levels else found["y"]
        return found

    def with_stand_ins(self, names: list[str], is_own: np.ndarray) -> "Unlinked":
        """With these columns filled in from a complete row, but in the rows that keep their own."""
        request = _with_stand_ins(self.request, names, is_own)
        if self.as_unlinked is None:
            return self._replace(request=request)
        filled = self.as_unlinked.assign(**{name: request.table[name] for name in names})
        return self._replace(request=request, as_unlinked=filled)

    @property
    def has_own_response(self) -> np.ndarray:
        is_all = self.linked is None or self.as_unlinked is not None
        return np.asarray(True if is_all else self.linked)

    def offset(self, design: Design, rows: pd.Index, given: np.ndarray | None) -> np.ndarray | None:
        """Of these rows when they have no true link. `given` is the option's, when they have."""
        if self.as_unlinked is None or (design.offset is None and given is None):
            return None
        table, name = self.as_unlinked.loc[rows], self.request.options.get("offset")
        own = columns.numeric_column(table, name) if isinstance(name, str) else given
        in_formula = None if design.offset is None else design.rebuild(table).offset
        return np.asarray(sum(part for part in (own, in_formula) if part is not None))

    def responses(self) -> tuple[Column, Column]:
        """Of each row as it is, and when it has no true link."""
        assert self.as_unlinked is not None
        formula, table = self.request.formula, self.request.table
        # Read beside the links' own values, so that a condition finds the labels that it names.
        names = list(formula.response_variables)
        both = pd.concat([table[names], self.as_unlinked[names]]).set_axis(np.tile(table.index, 2))
        both.attrs = table.attrs
        found = response_column(formula, self.request.model, both)
        own, other = map(found.at, np.split(np.arange(len(both)), 2))
        return own, other._replace(source="if_unlinked", notes=(), warnings=())


def find_unlinked(request: Request, side: Formula | None, keeps: bool = False) -> Unlinked:
    """`side` holds the predictors of match status. `keeps` says that none is to be left out."""
    table, options = request.table, request.options
    if "missed_rate" in options and "if_unlinked" not in options:
        raise JaxlinkError(
            "missed_rate is for an outcome that the link defines: give if_unlinked too. For other "
            "outcomes, link_model allows for the records that were missed."
        )
    if "linked" not in options:
        way_out = f"name the column as linked (--linked). {ADVICE_ON_UNLINKED}"
        return Unlinked(request, warnings=tuple(unlinked_rows(table, way_out)))
    named = {name: options[name] for name in ("review", "unsure", "linked") if name in options}
    read = option_columns(table, named)
    check_ranges(table.index, read)
    if not (linked := read["linked"].values == 1).any():
        raise JaxlinkError(f"No record is linked: {quoted(read['linked'].source)} is always 0.")
    if "if_unlinked" in options:
        found = _with_responses(request, linked)
    elif "link_model" in options or ((keeps or request.model.stands_for_all) and not linked.all()):
        found = _to_be_reweighted(request, linked)
    else:
        warning = (
            f"{np.sum(~linked):,} of {len(linked):,} rows are unlinked records, and were left out. "
            f"That is right only if records go unlinked at random. {ADVICE_ON_UNLINKED}"
        )
        is_meant = linked.all() or population_named(options.get("stands_for", RECORDS)) != RECORDS
        return Unlinked(request, linked, True, warnings=() if is_meant else (warning,))
    assert found.linked is not None
    names = second_file_variables(side, found.request.table, linked) if side else []
    return found._replace(request=_with_stand_ins(found.request, names, found.linked))


def with_stand_in_options(read: Columns) -> dict[str, Column]:
    """Give unlinked records a link's value of each option that is of links, so that it is valid."""
    if "linked" not in read:
        return dict(read)
    linked = read["linked"].values == 1
    # A safe link may have no chance of review, which no other row may.
    usual = linked & ~marked(read, "safe", False)
    source = np.where(linked, np.arange(len(linked)), (usual if usual.any() else linked).argmax())
    own = OWN_TO_A_RECORD | {"y", "strata", "safe", "offset"}
    return {name: column if name in own else column.at(source) for name, column in read.items()}


def _with_responses(request: Request, linked: np.ndarray) -> Unlinked:
    formula, table = request.formula, request.table
    stated, notes = stated_columns(request, linked)
    table = with_labels_for(table, stated)
    filled, as_unlinked, warnings = table.copy(deep=False), table.copy(deep=False), []
    for name, values in stated.items():
        if request.linkage.follow_up and name in OF_STATES:  # It has filled in unlinked records.
            is_label = isinstance(table[name].dtype, pd.CategoricalDtype)
            as_unlinked[name] = values.astype(table[name].dtype) if is_label else values
            continue
        if (blank := blank_rows(table, name) & linked).any():
            raise JaxlinkError(
                f"{quoted(name)} is missing in row {blank.argmax() + 1}, which is a link. Leaving "
                "it out would drop an event and keep the survivors: fill it in."
            )
        filled[name] = pd.concat([table[name][linked], values[~linked]]).sort_index()
        as_unlinked[name] = values
        if count := np.sum(~linked & ~blank_rows(table, name) & _differ(table[name], values)):
            warnings.append(
                f"On {count:,} unlinked records, {quoted(name)} holds another value than "
                "if_unlinked gives. That value was not used."
            )
    if linked.all() and "record" not in request.options:
        warnings.append(NONE_UNLINKED)
    offset = request.options.get("offset")
    offsets = [offset] if isinstance(offset, str) else []
    blank_offsets = [name for name in offsets if blank_rows(filled, name)[~linked].any()]
    if refused := second_file_variables(formula, filled, linked) + blank_offsets:
        raise JaxlinkError(
            f"{quoted(refused[0])} is blank on unlinked records. With if_unlinked, a covariate "
            "must be known for all records, and a column of an offset be named in if_unlinked."
        )
    found = Unlinked(request.with_table(filled), linked, False, as_unlinked, tuple(notes))
    return found._replace(warnings=(*warnings, *_events_by_accident(found, table, stated)))


def _events_by_accident(
    found: Unlinked, table: pd.DataFrame, stated: Mapping[str, pd.Series]
) -> Iterator[str]:
    """A number among words equals none of them, so it passes a test such as status != 'Alive'."""
    formula, model, _ = found.request
    if formula.response_is_column or model.response[-1].kind is not Kind.FLAG:
        return
    for name, values in stated.items():
        if columns.holds_numbers(values) and not columns.holds_numbers(table[name]):
            own = columns.label_column(table, name).labels
            is_new = find_levels([values.iloc[0]], own) == [-1] and values.nunique() == 1
            if is_new and np.atleast_2d(found.responses()[1].values)[-1].all():
                yield (
                    f"if_unlinked gives {quoted(name)} the value {values.iloc[0]:g}, which is none "
                    f"of {listed(own)}, so every unlinked record counts as an event. Give a label."
                )


def _to_be_reweighted(request: Request, linked: np.ndarray) -> Unlinked:
    formula, table = request.formula, request.table
    link_model = Formula.parse(request.options.get("link_model", "~ 1"), table, response=False)
    if refused := second_file_variables(link_model, table, linked):
        raise JaxlinkError(
            f"{quoted(refused[0])} is blank on every unlinked record. link_model can use only what "
            "is known of all records."
        )
    covariates = second_file_variables(formula, table, linked)
    own = formula.response_variables
    if formula.is_list:  # A column that every record has keeps its own values.
        own = [name for name in own if blank_rows(table, name)[~linked].all()]
    names = [*own, *covariates]
    missing = formula.missing_cells(table, names)
    if not (usable := linked & ~any_of(missing, len(table))).any():
        raise JaxlinkError("No link has a value in every column that the model uses.")
    note = (
        f"{np.sum(linked & ~usable):,} links lack a value of {listed(list(missing))}, and count as "
        "unlinked records."
    )
    notes = (note,) if np.any(linked & ~usable) else ()
    missing = {name: rows & linked for name, rows in missing.items() if (rows & linked).any()}
    y = response_column(formula, request.model, table).values if missing else []
    return Unlinked(
        _with_stand_ins(request, names, usable),
        usable,
        notes=notes,
        losses=tuple(biased_losses(request, missing, y, 1.0 * linked)),
        fills_covariates=bool(set(covariates) & set(formula.variables)),
    )


def _with_stand_ins(request: Request, names: list[str], is_own: np.ndarray) -> Request:
    """Fill these columns of the other rows from one of these that will itself be kept."""
    table = request.table.copy(deep=False)
    is_kept = is_own & ~request.formula.missing(table) if names else is_own
    for name in names:
        known = is_own & ~blank_rows(table, name)
        source = (known & is_kept if (known & is_kept).any() else known).argmax()
        table[name] = table[name].array.take(np.where(is_own, table.index, source))
    return request.with_table(table)


def _differ(own: pd.Series, stated: pd.Series) -> np.ndarray:
    pair = {"own": own, "stated": stated}
    with suppress(JaxlinkError):
        own_values, values = (columns.number_or_yes_no(pd.DataFrame(pair), n).values for n in pair)
        return ~np.isclose(own_values, values)
    return (own.astype(str) != stated.astype(str)).to_numpy()
