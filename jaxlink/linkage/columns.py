"""The values that a linkage's options hold or name, each read as its kind."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.formula.formula import parse_condition
from jaxlink.inputs import INPUTS, Input, Kind
from jaxlink.tables import columns
from jaxlink.tables.answers import UNSURE, Answers, answer_column
from jaxlink.tables.privacy import may_identify, private_labels
from jaxlink.tables.read.frames import as_frame


class Column(NamedTuple):
    values: Any  # an array, a list of them, or one number for every row
    source: str
    labels: Sequence[Label] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    answers: Answers | None = None  # behind a review
    levels: Sequence[list[Label]] = ()  # of each part of a response that holds categories

    def at(self, rows: np.ndarray) -> "Column":
        def taken(values: np.ndarray) -> np.ndarray:
            return values[rows] if np.ndim(values) else values

        is_list = isinstance(self.values, list)
        values = list(map(taken, self.values)) if is_list else taken(self.values)
        answers = self.answers and Answers(self.answers.values[:, rows])
        return self._replace(values=values, answers=answers)


Columns = Mapping[str, Column]  # by the name of the option


def frequency_of(read: Columns, rows: int) -> np.ndarray:
    """How many links each row stands for, even before the weights have been checked."""
    return np.fmax(read["weights"].values, 0) if "weights" in read else np.ones(rows)


def marked(read: Columns, name: str, otherwise: bool) -> np.ndarray:
    """The rows in which a flag is 1, or one answer for all if it was not given."""
    return read[name].values == 1 if name in read else np.asarray(otherwise)


def strata_column(table: pd.DataFrame, names: Sequence[str]) -> Column:
    parts = [_read(table, name, "strata", INPUTS["strata"]) for name in names]
    combined = np.zeros(len(table), int)
    for part in parts:
        wider = combined * (part.values.max() + 2) + part.values + 1
        _, firsts, combined = np.unique(wider, return_index=True, return_inverse=True)
    named = [[*(f"{p.source}={label}" for label in p.labels or []), ""] for p in parts]
    labels = [
        ", ".join(own[p.values[row]] for own, p in zip(named, parts, strict=True)) for row in firsts
    ]
    warnings = tuple(warning for part in parts for warning in part.warnings)
    is_blank = np.any([part.values < 0 for part in parts], axis=0)
    return Column(np.where(is_blank, -1, combined), ", ".join(names), labels, warnings=warnings)


def option_columns(table: pd.DataFrame, options: Mapping[str, Any]) -> dict[str, Column]:
    read = {
        name: _read(table, value, name, INPUTS[name])
        for name, value in options.items()
        if INPUTS[name].kind is not Kind.SETTING and name != "review"
    }
    if "unsure" in read and np.ndim(read["unsure"].values):
        raise JaxlinkError("unsure is one number from 0 to 1: what such an answer counts as.")
    if "review" in options:
        unsure = read["unsure"].values if "unsure" in read else None
        read = {"review": _review(table, options["review"], unsure), **read}
    return read


def _review(table: pd.DataFrame, value: Any, unsure: float | None) -> Column:
    located = [_located(table, each, "review") for each in reviewers_in(table, value)]
    names = [name for _, name in located]
    if repeated := [name for holder, name in located if holder is table and names.count(name) > 1]:
        raise JaxlinkError(f"review names {quoted(repeated[0])} twice.")
    read = [with_note(answer_column(*each), each[1]) for each in located]
    answers = Answers(np.array([each.values for each in read]))
    if unsure is None and answers.any_unsure.any():
        reviewer, row = np.argwhere(answers.values == UNSURE)[0]
        holder, name = located[reviewer]
        raise JaxlinkError(
            f"In the review column {quoted(name)}, {quoted(holder[name].iloc[row])} in row "
            f"{row + 1} is neither yes nor no. Say what share of a true link such an answer counts "
            "as, with unsure (--unsure 0.5). A blank would drop the hardest links from the review."
        )
    is_plain = len(read) == 1 and unsure is None
    values = read[0].values if is_plain else answers.decisions(unsure or 0)
    notes = tuple(note for each in read for note in each.notes)
    return Column(values, ", ".join(names), notes=notes, answers=None if is_plain else answers)


def reviewers_in(table: pd.DataFrame, value: Any) -> list[Any]:
    """Each reviewer's column or array, from a `review` in any of its forms."""
    if isinstance(value, str):
        is_one = "," not in value or columns.matching_columns(table, value)
        return [value] if is_one else [name.strip() for name in value.split(",")]
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    is_short = isinstance(value, list | tuple) and 0 < len(value) < len(table)
    if is_short and all(isinstance(each, str) or np.ndim(each) == 1 for each in value):
        return list(value)
    return (
        list(value.T)
        if isinstance(value, np.ndarray) and value.ndim == 2 and value.size
        else [value]
    )


def _read(table: pd.DataFrame, value: Any, name: str, declared: Input) -> Column:
    if declared.kind is Kind.CONDITION and isinstance(value, str):
        return _condition(table, value)
    if declared.kind is Kind.PAIR:
        one = replace(declared, kind=Kind.NUMBER)
        pair = [_read(table, part, name, one) for part in _two_parts(value, declared)]
        return Column([part.values for part in pair], ", ".join(part.source for part in pair))
    if declared.single and isinstance(value, int | float | np.number):
        return Column(np.float64(value), name)
    holder, source = _located(table, value, name)
    if declared.kind is Kind.GROUP:
        groups = columns.label_column(holder, source)
        merged = (columns.merged_note(holder[source], groups),) if groups.merged else ()
        # The labels of clusters and of records are never shown.
        is_private = name not in ("cluster", "record") and may_identify(holder[source])
        labels = private_labels(groups.labels, groups.codes) if is_private else groups.labels
        return Column(groups.codes, source, labels, warnings=merged)
    if declared.kind in (Kind.FLAG, Kind.CONDITION):
        column = with_note(columns.binary_column(holder, source, role=name), source)
    else:
        numbers = columns.score_column if name == "score" else columns.numeric_column
        column = Column(numbers(holder, source), source)
    return (
        column._replace(values=np.nan_to_num(column.values)) if declared.blank == "zero" else column
    )


def _condition(table: pd.DataFrame, text: str) -> Column:
    """1 where it holds, 0 where it does not, and NaN where one of its columns is blank."""
    formula = parse_condition(text, table)
    values = formula.response_values(table, binary=False).values
    texts = (name for name in formula.response_variables if not columns.holds_numbers(table[name]))
    groups = {name: columns.label_column(table, name) for name in texts}
    merged = (columns.merged_note(table[name], own) for name, own in groups.items() if own.merged)
    return Column(values, text, warnings=tuple(merged))


def with_note(read: columns.Binary, source: str) -> Column:
    note = f"In {quoted(source)}, {quoted(read.one)} was taken as 1."
    is_plain = read.one is None or str(read.one).lower() == "true"
    return Column(read.values, source, notes=() if is_plain else (note,))


def _located(table: pd.DataFrame, value: Any, option: str) -> tuple[pd.DataFrame, str]:
    """A table that holds the option's values, and the column that they are in."""
    if isinstance(value, str):
        return table, columns.find_column(table, value)
    if np.shape(value) != (len(table),):
        raise JaxlinkError(
            f"{option} must name a column, or hold one value for each of the {len(table):,} rows."
        )
    return as_frame({option: value.array if isinstance(value, pd.Series) else value}), option


def _two_parts(value: Any, declared: Input) -> list[Any]:
    if isinstance(value, str):
        value = [name.strip() for name in value.split(",")]
        with suppress(ValueError):
            value = [float(part) for part in value] if declared.single else value
    elif declared.single and np.shape(value) == (2,):
        value = list(value)
    elif not isinstance(value, list | tuple) or len(value) != 2:
        value = list(np.atleast_2d(np.asarray(value).T))
    if len(value) != 2 and declared.single:
        raise JaxlinkError(
            f"Give two numbers or two columns, such as 0.98,0.9, for {declared.help}."
        )
    if len(value) != 2:
        raise JaxlinkError(
            "match_prob needs two columns: P(true link | x, y = 0) and P(true link | x, y = 1). "
            "A linker's match probability is neither: give it as score (--score)."
        )
    return list(value)


def aligned(value: Any, name: str, table: Any) -> Any:
    """An option's value in the order of the table's rows, where both have an index."""
    if isinstance(value, Mapping):
        return {key: aligned(part, name, table) for key, part in value.items()}
    if isinstance(value, tuple | list) and any(np.ndim(part) for part in value[:2]):
        return [aligned(column, name, table) for column in value]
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


def decisions_in(table: pd.DataFrame, options: Mapping[str, Any]) -> np.ndarray:
    """The review's, with NaN where there is none."""
    review: dict[str, Any] = {
        name: options[name] for name in ("review", "unsure") if name in options
    }
    if "review" not in review:
        return np.full(len(table), np.nan)
    return option_columns(table, review)["review"].values
