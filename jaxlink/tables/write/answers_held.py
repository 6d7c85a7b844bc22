"""Whether a file that is about to be replaced holds reviewers' answers."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError, quietly
from jaxlink.escaping import count_of, plain
from jaxlink.tables.answers import answer_column
from jaxlink.tables.cells import name_key
from jaxlink.tables.columns import matching_columns, missing_cells
from jaxlink.tables.inputs_read import WAY_OUT, one_call
from jaxlink.tables.read.table import load_sheets

_NO_TABLES = (".png", ".svg", ".pdf", ".html", ".htm", ".toml")
_OF_ANSWERS = re.compile(r"is match|clerical match score|review (answer .*|comment)")
_BESIDE_A_PAIR = ("answer", "comment")  # in an answer file or a review's workbook
_OF_IMPUTATIONS = {".imp", "_mj", "_Imputation_"}
_PAIR, _OF_A_PLAN = "review_pair", ("review order", "to review")


def require_answers_kept(path: str | os.PathLike[str], table: pd.DataFrame | None) -> None:
    """`table` is what will take its place. An answer is kept if its cell has one as late."""
    if Path(path).suffix.lower() in _NO_TABLES:
        return
    sheets = []
    # A file that is no table holds no answers. Reading one here does not make it an input.
    with suppress(JaxlinkError), quietly(), one_call(overwrite=False):
        sheets = load_sheets(path, _has_answers)
    if lost := sum(int(_lost(own, table).sum()) for own in sheets):
        raise JaxlinkError(
            f"{plain(path)} holds reviewers' answers on {count_of(lost, 'pair')}, which this "
            f"would lose. {WAY_OUT}"
        )


def _has_answers(rows: Sequence[Sequence[object]]) -> bool:
    names = {name_key(cell) for row in rows for cell in row}
    return bool(names & {"pair", name_key(_PAIR)} or any(map(_OF_ANSWERS.fullmatch, names)))


def _lost(earlier: pd.DataFrame, table: pd.DataFrame | None) -> np.ndarray:
    earlier = earlier.loc[:, ~earlier.columns.duplicated()]
    is_lost = np.zeros(len(earlier), bool)
    for name in _answer_columns(earlier):
        is_kept = np.zeros(len(earlier), bool)
        if table is not None and len(table) == len(earlier) and matching_columns(table, name):
            is_kept = _is_filled(table, name)
        is_lost |= _is_filled(earlier, name) & ~is_kept
    if table is not None and len(table) == len(earlier):
        for name in earlier.filter(regex="^review_time_").columns.intersection(table.columns):
            was, now = (
                pd.to_datetime(own[name].to_numpy(), utc=True, format="ISO8601", errors="coerce")
                for own in (earlier, table)
            )
            is_lost |= was > now
    return is_lost


def _answer_columns(table: pd.DataFrame) -> Iterator[str]:
    if not _OF_IMPUTATIONS.isdisjoint(table):  # Those decisions were drawn.
        return
    has_pairs, is_planned = (bool(matching_columns(table, name)) for name in ("pair", _PAIR))
    for name in table:
        key = name_key(name)
        if _OF_ANSWERS.fullmatch(key) or ((has_pairs or is_planned) and key in _BESIDE_A_PAIR):
            yield name
        elif is_planned and key not in _OF_A_PLAN:
            # A reviewer may have typed into a column of any name, which is blank on other rows.
            with suppress(JaxlinkError):
                is_answered = ~np.isnan(answer_column(table, name).values)
                if not (is_answered & ~_is_filled(table, _PAIR)).any():
                    yield name


def _is_filled(table: pd.DataFrame, name: str) -> np.ndarray:
    is_blank = missing_cells(table, name)
    return np.ones(len(table), bool) if is_blank is None else ~is_blank
