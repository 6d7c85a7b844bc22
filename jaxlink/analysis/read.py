"""The first step of a fit: its options, and the columns of the table that they name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.formula.formula import Formula
from jaxlink.inputs import INPUTS, Input, Kind, given_options
from jaxlink.io import columns
from jaxlink.io.read.table import load_table
from jaxlink.model.model import Model
from jaxlink.model.registry import MODELS, model_named


class Request(NamedTuple):
    formula: Formula
    table: pd.DataFrame
    model: Model
    options: Mapping[str, Any]
    index: pd.Index  # type: ignore[assignment]  # of the caller's own table


class Column(NamedTuple):
    values: Any  # an array, a list of them, or one number for every row
    source: str
    labels: list[Any] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def at(self, rows: np.ndarray) -> "Column":
        if isinstance(self.values, list):
            return self._replace(values=[column[rows] for column in self.values])
        return self._replace(values=self.values[rows]) if np.ndim(self.values) else self


def read_request(
    formula: str, table: Any, family: str, keywords: Mapping[str, Any], options: type, caller: str
) -> Request:
    given = given_options(keywords, options, caller)
    given = {name: _aligned(value, name, table) for name, value in given.items()}
    frame = load_table(table)
    by_function = {model.written_as: model for model in MODELS.values() if model.written_as}
    parsed = Formula.parse(formula, frame, response=True, functions=by_function)
    model = by_function.get(parsed.function) or model_named(family)
    if parsed.function and family not in ("binomial", model.name):
        raise JaxlinkError(f"{parsed.function}() chooses the model, so leave out the family.")
    if len(parsed.response_parts) != len(model.response):
        parts = ", ".join(each.help for each in model.response)
        raise JaxlinkError(f"Write the response of {model.name} as {model.written_as}({parts}).")
    return Request(
        parsed, frame, model, given, table.index if isinstance(table, pd.DataFrame) else frame.index
    )


def read_columns(request: Request) -> dict[str, Column]:
    """The response, as y, and every option that holds values."""
    formula, table, model, options, _ = request
    read = {
        name: _read(table, value, name, INPUTS[name])
        for name, value in options.items()
        if INPUTS[name].kind is not Kind.SETTING
    }
    frequency = np.fmax(read["weights"].values, 0) if "weights" in read else None
    parts = [
        _with_note(
            formula.response_values(table, each.kind is Kind.FLAG, frequency, place),
            formula.response,
        )
        for place, each in enumerate(model.response)
    ]
    values = parts[0].values if len(parts) == 1 else [part.values for part in parts]
    notes = tuple(note for part in parts for note in part.notes)
    return {"y": Column(values, formula.response, notes=notes), **read}


def _read(table: pd.DataFrame, value: Any, name: str, declared: Input) -> Column:
    if declared.single and isinstance(value, int | float | np.number):
        return Column(np.float64(value), name)
    if declared.kind is Kind.PAIR:
        pair = [_located(table, column, name) for column in _two_columns(value)]
        return Column(
            [columns.numeric_column(*each) for each in pair], ", ".join(n for _, n in pair)
        )
    holder, source = _located(table, value, name)
    if declared.kind is Kind.GROUP:
        groups = columns.label_column(holder, source)
        merged = (columns.merged_note(source, groups),) * bool(groups.merged)
        return Column(groups.codes, source, groups.labels, warnings=merged)
    if declared.kind is Kind.FLAG:
        column = _with_note(columns.binary_column(holder, source, role=name), source)
    else:
        column = Column(columns.numeric_column(holder, source), source)
    return (
        column._replace(values=np.nan_to_num(column.values)) if declared.blank == "zero" else column
    )


def _with_note(read: columns.Binary, source: str) -> Column:
    note = f"In {quoted(source)}, {quoted(read.one)} was taken as 1."
    return Column(read.values, source, notes=(note,) * (read.one is not None))


def _located(table: pd.DataFrame, value: Any, option: str) -> tuple[pd.DataFrame, str]:
    """A table that holds the option's values, and the column that they are in."""
    if isinstance(value, str):
        return table, columns.find_column(table, value)
    if np.shape(value) != (len(table),):
        raise JaxlinkError(
            f"{option} must name a column, or hold one value for each of the {len(table):,} rows."
        )
    values = value.array if isinstance(value, pd.Series) else np.asarray(value)
    return pd.DataFrame({option: values}), option


def _two_columns(value: Any) -> list[Any]:
    if isinstance(value, str):
        value = [name.strip() for name in value.split(",")]
    elif not isinstance(value, list | tuple) or len(value) != 2:
        value = list(np.atleast_2d(np.asarray(value).T))
    if len(value) != 2:
        raise JaxlinkError(
            "match_prob needs two columns: P(true link | x, y = 0) and P(true link | x, y = 1). "
            "A linker's match probability is neither: give it as a predictor, as in "
            "prior_model='~ match_weight'."
        )
    return list(value)


def _aligned(value: Any, name: str, table: Any) -> Any:
    if isinstance(value, tuple | list) and INPUTS[name].kind is Kind.PAIR and len(value) == 2:
        return [_aligned(column, name, table) for column in value]
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    if getattr(value, "shape", None) == ():
        return value.item()
    labelled = isinstance(value, pd.Series | pd.DataFrame) and isinstance(table, pd.DataFrame)
    if not labelled or value.index.equals(table.index):
        return value
    if not (value.index.is_unique and table.index.isin(value.index).all()):
        raise JaxlinkError(
            f"The index of {name} does not match the table's. Make it a column of the table, "
            "or pass .to_numpy() to match it by position."
        )
    return value.reindex(table.index)
