"""The first step of any analysis: a linkage, with the formula and the model asked of it."""

import ast
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.formula.design import Design
from jaxlink.formula.formula import Formula
from jaxlink.formula.grammar import called, column_names
from jaxlink.formula.terms import Factor
from jaxlink.inputs import Input, Kind
from jaxlink.linkage.columns import Column, frequency_of, option_columns, strata_column, with_note
from jaxlink.linkage.described import Described
from jaxlink.linkage.rows import Rows
from jaxlink.model.registry import MODELS, model_named, settled_model
from jaxlink.model.variables import Listed, Variables
from jaxlink.tables import columns
from jaxlink.tables.columns import find_column


class Request(NamedTuple):
    formula: Formula
    model: Any  # `Variables`, which for a regression are a `Model`
    linkage: Described

    @property
    def table(self) -> pd.DataFrame:
        return self.linkage.table

    @property
    def options(self) -> Mapping[str, Any]:
        return self.linkage.options

    def with_table(self, table: pd.DataFrame) -> "Request":
        return self._replace(linkage=self.linkage._replace(table=table))

    def with_options(self, options: Mapping[str, Any]) -> "Request":
        return self._replace(linkage=self.linkage._replace(options=dict(options)))

    def without(self, names: Iterable[str]) -> "Request":
        return self._replace(linkage=self.linkage.without(names))


def read_request(
    formula: str, linkage: Described, family: str = "binomial", models: Sequence[Variables] = ()
) -> Request:
    """`models` take the place of the usual ones whose response is written in the same way."""
    by_function = {m.written_as: m for m in [*MODELS.values(), *models] if m.written_as}
    parsed = Formula.parse(formula, linkage.table, response=True, functions=by_function)
    model = by_function.get(parsed.function) or model_named(family)
    if parsed.function and family not in ("binomial", model.name):
        raise JaxlinkError(f"{parsed.function}() chooses the model, so leave out the family.")
    model, options = settled_model(model, len(parsed.response_parts), linkage.options)
    if parsed.strata and "strata" not in model.options:
        raise JaxlinkError("strata() belongs in the formula of a survival model.")
    if len(parsed.response_parts) != len(model.response):
        parts = ", ".join(each.help for each in model.response)
        raise JaxlinkError(f"Write the response of {model.name} as {model.written_as}({parts}).")
    parsed = parsed if model.takes_intercept else parsed.without_intercept()
    return Request(parsed, model, linkage).with_options(options)


def read_columns(request: Request) -> dict[str, Column]:
    """Any response, as y, and every option that holds values."""
    formula, table = request.formula, request.table
    read = option_columns(table, request.options)
    frequency = frequency_of(read, len(table)) if "weights" in read else None
    if formula.strata:
        read["strata"] = strata_column(table, formula.strata)
    if not request.model.response:
        return read
    return {"y": response_column(formula, request.model, table, frequency), **read}


def response_column(
    formula: Formula, model: Variables, table: pd.DataFrame, frequency: np.ndarray | None = None
) -> Column:
    def read(place: int, kind: Kind) -> Column:
        if kind is not Kind.GROUP:
            values = formula.response_values(table, kind is Kind.FLAG, frequency, place)
            name = formula.response_parts[place].name if formula.is_list else formula.response
            return with_note(values, name)
        name, tree = formula.response_parts[place]
        groups = columns.label_column(table, name := getattr(tree, "id", name))
        merged = (
            (columns.merged_note(table[columns.find_column(table, name)], groups),)
            if groups.merged
            else ()
        )
        codes = np.where(groups.codes < 0, np.nan, groups.codes)
        return Column(codes, name, warnings=merged, levels=[groups.labels])

    parts = [read(place, each.kind) for place, each in enumerate(model.response)]
    return Column(
        parts[0].values if len(parts) == 1 else [part.values for part in parts],
        formula.response,
        notes=tuple(note for part in parts for note in part.notes),
        warnings=tuple(warning for part in parts for warning in part.warnings),
        levels=[levels for part in parts for levels in part.levels],
    )


def listing(
    linkage: Described,
    response: Sequence[tuple[str, Input]],
    given: Sequence[str] = (),
    **traits: Any,
) -> Request:
    """For columns with no model between them. `given` are the records' own, unless one is told."""
    formula = Formula.listing([name for name, _ in response], linkage.table, given)
    return Request(formula, Listed(tuple(kind for _, kind in response), **traits), linkage)


# A column of the response that is on the right of the formula too.


_BY_PERIOD = (
    " For an effect that changes with time, split the follow-up into periods with "
    "Surv(entry, time, status), and use the period."
)


def response_on_the_right(request: Request) -> Iterator[str]:
    """A baseline may be on both sides, as in I(after - before) ~ before, and so may an entry."""
    formula, table = request.formula, request.table

    def columns_of(*parts: Factor) -> set[str]:
        return {find_column(table, name) for part in parts for name in column_names(part)}

    entry = columns_of(*formula.response_parts[:-2])
    for part in formula.response_parts[-2:]:
        own = columns_of(_without_origin(part) if formula.function else part) - entry
        if own and own <= {*formula.variables, *formula.strata}:
            way_out = _BY_PERIOD if formula.function else ""
            yield (
                f"The right of the formula uses {listed(sorted(own))}, which is in the response. "
                "The outcome then predicts itself, and the estimates are biased. Use only what was "
                f"known before it.{way_out}"
            )


def _without_origin(time: Factor) -> Factor:
    """Of (left - entered) / 365, the part that the outcome decides."""
    tree = time.tree
    while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub | ast.Div | ast.Mult):
        tree = tree.right if isinstance(tree.left, ast.Constant) else tree.left
    if isinstance(tree, ast.Call) and called(tree) == "I":
        return _without_origin(time._replace(tree=tree.args[0]))
    return time._replace(tree=tree)


# The columns of a formula for match status.


class MatchTerms(NamedTuple):
    """Terms without the response become predictors. With it, they are a whole model of π."""

    design: Design | None = None
    predictors: list[np.ndarray] | None = None
    whole: np.ndarray | None = None


def match_terms(
    side: Formula, request: Request, rows: Rows, frequency: np.ndarray | None
) -> MatchTerms:
    formula, table = request.formula, rows.table
    response = formula.response
    uses_response = not formula.is_list and bool({*side.variables} & {*formula.response_variables})
    if uses_response and response in table:
        table = table.assign(**{response: rows.columns["y"].values})
    design = side.design(table, frequency)
    if design.offset is not None:
        raise JaxlinkError("A model of match status cannot have an offset.")
    versions = [design]
    if uses_response and request.model.is_binary:
        if response not in table:
            raise JaxlinkError("To use the response in the match model, store it as a column.")
        versions += [design.rebuild(table.assign(**{response: y})) for y in (0.0, 1.0)]
    columns = [list(version.slopes.values()) for version in versions]
    if uses_response:
        return MatchTerms(design, whole=np.array(columns, float))
    return MatchTerms(design, predictors=columns[0])
