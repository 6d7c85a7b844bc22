"""From a request to a checked sample: read its columns, drop incomplete rows, build the design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.analysis.dropped import biased_losses, dropped_note
from jaxlink.analysis.leaks import response_on_the_right
from jaxlink.analysis.read import Column, Request, read_columns
from jaxlink.analysis.records.overlooked import candidate_pairs
from jaxlink.analysis.records.remarks import links_after_follow_up
from jaxlink.analysis.records.rules import (
    allows_many_links,
    require_possible_missed_rate,
    require_sound_records,
    require_sums_of_links,
    require_usable_link_model,
)
from jaxlink.analysis.records.unlinked import Unlinked, find_unlinked, with_stand_in_options
from jaxlink.analysis.stated import (
    check_ranges,
    checked_arrays,
    false_safe_links,
    only_design_will_do,
    review_notes,
    with_scores_filled,
)
from jaxlink.correction.estimator import Estimator
from jaxlink.correction.methods import chosen_method
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.formula.design import Design
from jaxlink.formula.formula import Formula, any_of
from jaxlink.inputs import INPUTS, Kind
from jaxlink.io.columns import matching_columns
from jaxlink.io.originals import only_columns
from jaxlink.model.sample import Sample

_IDENTIFYING = ("cluster", "record")  # groups whose labels may be people's IDs


class Rows(NamedTuple):
    table: pd.DataFrame  # its index holds each row's position in the whole table
    columns: dict[str, Column]
    dropped: int
    dropped_by: dict[str, int]
    notes: list[str]
    warnings: Sequence[str] = ()


class Prepared(NamedTuple):
    """A method with every choice settled, its sample, and the table that the sample came from."""

    method: Estimator
    sample: Sample
    design: Design
    rows: Rows
    notes: list[str]
    warnings: list[str]
    strata: Sequence[str] = ()  # the columns in strata()

    def for_keeping(self) -> "Prepared":
        """With no more of the table than predictions need. Results are saved and sent around."""
        rows, sample = self.rows, self.sample
        table = only_columns(rows.table, [*self.design.variables, *self.strata])
        columns = {name: column._replace(labels=None) for name, column in rows.columns.items()}
        labels = {
            name: list(range(len(own))) if name in _IDENTIFYING else own
            for name, own in sample.labels.items()
        }
        describe = partial(_described, table, self.design.variables)
        return self._replace(
            sample=replace(sample, labels=labels, describe=describe),
            rows=rows._replace(table=table, columns=columns),
        )


@dataclass(frozen=True)
class _MatchTerms:
    """Terms without the response become predictors. With it, they are a whole model of π."""

    design: Design | None = None
    predictors: list[np.ndarray] | None = None
    whole: np.ndarray | None = None


def prepare(request: Request, method: str | Estimator | None) -> Prepared:
    chosen = chosen_method(method, request.model, request.options)
    request, guesses = _with_default_columns(request, chosen)
    text = chosen.match_formula
    side = None if text is None else Formula.parse(text, request.table, response=False)
    unlinked = find_unlinked(request, side)
    formula, _, model, options, _ = request = unlinked.request
    columns = unlinked.completed(read_columns(request))
    if method is None and "review" in options and only_design_will_do(columns):
        chosen = chosen_method("augmented", model, options)
    link_model = _link_model(request)
    rows = _complete_rows(request, columns, [side, link_model], unlinked)
    rows = rows._replace(columns=with_stand_in_options(with_scores_filled(rows.columns)))
    check_ranges(rows.table, rows.columns, model, whole_decisions=not chosen.weighs_by_design)
    arrays, labels = checked_arrays(rows.columns, safe_unseen=chosen.weighs_by_design)
    design = formula.design(rows.table, unlinked.design_weights(arrays))
    terms = _MatchTerms() if side is None else _match_terms(side, request, rows.table, arrays)
    link_design = link_model.design(rows.table, arrays.get("weights")) if link_model else None
    built = {"x": design.columns, "predictors": terms.predictors}
    built["link_predictors"] = _slope_columns(link_design) if link_design else None
    built["unlinked_offset"] = unlinked.offset(design, rows.table.index, arrays.get("offset"))
    if design.offset is not None:
        built["offset"] = design.offset + arrays.get("offset", 0)
    sample = Sample(
        model=model,
        arrays=arrays | {name: values for name, values in built.items() if values is not None},
        terms=design.names,
        response_name=formula.response,
        positions=rows.table.index,
        dropped=rows.dropped,
        labels=labels,
        predictor_names=_slopes(terms.design) if terms.design else [],
        match_design=terms.whole,
        describe=partial(_described, rows.table, formula.variables),
        many_links=allows_many_links(options, model),
        link_terms=_slopes(link_design) if link_design else [],
    )
    _require_both_outcomes(sample, [*rows.warnings, *unlinked.losses])
    model.require_usable(sample)
    require_sound_records(sample)
    require_sums_of_links(sample, formula)
    require_possible_missed_rate(sample)
    if link_design:
        require_usable_link_model(sample, link_design, rows.table)
    designs = filter(None, [design, terms.design, link_design])
    parts: list[Any] = [rows, *rows.columns.values(), *designs, unlinked]
    formulas = [each for each in (formula, side, link_model) if each]
    notes = [
        *_reading_notes(request, formulas, rows.columns),
        *(note for part in parts for note in part.notes),
    ]
    warnings = [*(warning for part in parts for warning in part.warnings), *unlinked.losses]
    warnings += [] if "record" in options else candidate_pairs(rows.table, sample.linked)
    warnings += [*links_after_follow_up(sample), *response_on_the_right(request)]
    if chosen.is_correction:
        notes += review_notes(rows.columns, safe_unseen=chosen.weighs_by_design)
        warnings += false_safe_links(rows.columns) * chosen.weighs_by_design
    notes = list(dict.fromkeys(notes + guesses))
    return Prepared(*chosen.settled_on(sample), design, rows, notes, warnings, formula.strata)


def _reading_notes(request: Request, formulas: list[Formula], read: dict[str, Column]) -> list[str]:
    """Without those on columns that the fit does not use, which may quote people's names."""
    used = {name for f in formulas for name in (*f.variables, *f.response_variables, *f.strata)}
    used |= {
        name for column in read.values() for name in (column.source, *column.source.split(", "))
    }
    stated = str(request.options.get("if_unlinked", ""))
    unused = (name for name in request.table if name not in used and name not in stated)
    starts = tuple(f"Column {quoted(name)} " for name in unused)
    return [note for note in request.table.attrs["notes"] if not note.startswith(starts)]


def _with_default_columns(request: Request, method: Estimator) -> tuple[Request, list[str]]:
    found = {
        name: matches[0]
        for name, column in method.default_columns.items()
        if name not in request.options and (matches := matching_columns(request.table, column))
    }
    notes = [f"{quoted(column)} was taken as {name} (--{name})." for name, column in found.items()]
    return request._replace(options={**request.options, **found}), notes


def _link_model(request: Request) -> Formula | None:
    text = request.options.get("link_model")
    return None if text is None else Formula.parse(text, request.table, response=False)


def _complete_rows(
    request: Request, columns: dict[str, Column], sides: list[Formula | None], unlinked: Unlinked
) -> Rows:
    formula, table = request.formula, request.table
    missing = formula.missing_cells(
        table, [*formula.response_variables, *formula.variables, *formula.strata]
    )
    for side in filter(None, sides):
        missing |= side.missing_cells(table, side.variables)
    for name, column in columns.items():
        if name == "y" or INPUTS[name].blank == "drops the row":
            blank = np.isnan(np.atleast_2d(column.values)).any(axis=0)
            is_new = (blank & ~any_of(missing, len(table))).any() or column.source in table
            missing |= {column.source: blank} if is_new and blank.any() else {}
    if (links := unlinked.linked if unlinked.are_left_out else None) is not None:
        missing = {name: rows & links for name, rows in missing.items() if (rows & links).any()}
    incomplete = any_of(missing, len(table))
    counts = {name: int(rows.sum()) for name, rows in missing.items()}
    frequency = unlinked.with_own_response(columns)
    doubts = biased_losses(request, missing, columns["y"].values, frequency)
    account = int(incomplete.sum()), counts, dropped_note(table, missing), doubts
    if links is not None:
        incomplete = incomplete | ~links
    if "weights" in columns:
        incomplete = incomplete | (columns["weights"].values == 0)
    if not incomplete.any():
        return Rows(table, columns, *account)
    if incomplete.all():
        raise JaxlinkError("No row has a value in every column that the model uses, and a weight.")
    kept = np.flatnonzero(~incomplete)
    return Rows(table.iloc[kept], {name: c.at(kept) for name, c in columns.items()}, *account)


def _require_both_outcomes(sample: Sample, losses: list[str]) -> None:
    """Where dropped rows are why no fit can be made, say that."""
    model, y = sample.model, sample.arrays["y"]
    if losses and model.response[-1].kind is Kind.FLAG:
        status = (y[-1] if isinstance(y, list) else y)[sample.linked | sample.link_is_outcome]
        if not status.any() or (model.is_binary and status.all()):
            raise JaxlinkError(f"Every row that is left has the same outcome. {losses[0]}")


def _match_terms(
    side: Formula, request: Request, table: pd.DataFrame, arrays: dict[str, Any]
) -> _MatchTerms:
    response = request.formula.response
    uses_response = bool(set(side.variables) & set(request.formula.response_variables))
    if uses_response and response in table:
        table = table.assign(**{response: arrays["y"]})
    design = side.design(table, arrays.get("weights"))
    if design.offset is not None:
        raise JaxlinkError("A model of match status cannot have an offset.")
    versions = [design]
    if uses_response and request.model.is_binary:
        if response not in table:
            raise JaxlinkError("To use the response in the match model, store it as a column.")
        versions += [design.rebuild(table.assign(**{response: y})) for y in (0.0, 1.0)]
    columns = [_slope_columns(version) for version in versions]
    if uses_response:
        return _MatchTerms(design, whole=np.array(columns, float))
    return _MatchTerms(design, predictors=columns[0])


def _slopes(design: Design) -> list[str]:
    return [name for name in design.names if name != "Intercept"]


def _slope_columns(design: Design) -> list[np.ndarray]:
    return [design.columns[design.names.index(name)] for name in _slopes(design)]


def _described(table: pd.DataFrame, variables: list[str], row: int) -> list[str]:
    return [f"{name} = {str(table[name].iloc[row]).removesuffix('.0')}" for name in variables]
