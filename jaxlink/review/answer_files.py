"""Reviewers' answer files, as the page or a spreadsheet saved them."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import SPREADSHEET_GUARD, plain, quoted
from jaxlink.io.answers import answer_column
from jaxlink.io.cells import name_key, tidy
from jaxlink.io.columns import find_column, matching_columns
from jaxlink.io.read.table import load_sheets
from jaxlink.linkage.waves import PAIR
from jaxlink.review.wave import FORMAT, READABLE


class AnswerFile(NamedTuple):
    name: str
    rows: pd.DataFrame  # pair, answer, time, reviewer and comment. An answer not yet given is NaN.
    is_shared: bool  # whether it lists only some of its wave's pairs


def answer_files(sources: Any, review: str) -> Iterator[AnswerFile]:
    """`review` may stand for `answer`, as in some rows of the planned table that were filled in."""
    for number, source in enumerate(sources, 1):
        if isinstance(source, list | tuple):
            yield from answer_files(source, review)
            continue
        is_path = isinstance(source, str | os.PathLike)
        name = plain(os.path.basename(source)) if is_path else f"answer table {number}"
        try:
            for table in load_sheets(source, _heads_pairs):
                yield _read(table, name, review)
        except JaxlinkError as error:
            raise JaxlinkError(f"{name}: {error}") from None


def text_column(table: pd.DataFrame, name: str | None) -> pd.Series:
    """All blank if the table lacks it."""
    if name not in table:
        return pd.Series("", table.index)
    text = table[name].astype(object).astype(str).where(table[name].notna(), "")
    return text.str.removesuffix(".0") if table[name].dtype.kind == "f" else text


def time_column(table: pd.DataFrame, name: str | None) -> np.ndarray:
    """As the page writes them: text, which sorts by time with a blank first."""
    text = text_column(table, name).str.strip()
    times = pd.to_datetime(text, utc=True, format="ISO8601", errors="coerce")
    if (row := first_true(times.isna() & (text != ""))) is not None:
        raise JaxlinkError(
            f"Row {row + 1} of {quoted(name)} is not a time such as "
            "2026-03-25T14:05:09Z. Restore it, or leave it blank."
        )
    written = np.datetime_as_string(times.to_numpy("datetime64[ms]"), timezone="UTC")
    return np.where(times.isna(), "", written).astype(object)


def _heads_pairs(rows: Sequence[Sequence[object]]) -> bool:
    return any(name_key(str(cell)) in ("pair", name_key(PAIR)) for row in rows for cell in row)


def _read(table: pd.DataFrame, name: str, review: str) -> AnswerFile:
    def column(*names: str) -> str | None:
        return next((own for each in names for own in matching_columns(table, each)), None)

    def text(*names: str) -> pd.Series:
        return text_column(table, column(*names))

    if refused := sorted(set(text("format").str.strip()) - {"", *READABLE}):
        raise JaxlinkError(
            f"its format is {quoted(refused[0])}, and this release reads up to {FORMAT}. "
            "Upgrade jaxlink."
        )
    pair = column("pair", PAIR) or find_column(table, "pair")
    answer = column("answer", review) or find_column(table, "answer")
    comments = text("comment")
    if not name.lower().endswith(".csv"):  # Excel and pandas keep the page's apostrophe.
        comments = comments.str.replace(SPREADSHEET_GUARD, r"\1", regex=True)
    rows = pd.DataFrame(
        {
            "pair": text(pair).str.strip().str.lower(),
            "answer": answer_column(table, answer).values
            if table[answer].notna().any()
            else np.nan,
            "reviewer": text("reviewer").map(tidy).replace("", "reviewer"),
            "comment": comments.map(tidy),
            "time": time_column(table, column("answered_at")),
        }
    )
    if (row := first_true((rows["pair"] == "") & rows["answer"].notna())) is not None:
        raise JaxlinkError(f"row {row + 1} has an answer, and no pair.")
    is_shared = bool((pd.to_numeric(text("reviewers"), errors="coerce") > 1).any())
    return AnswerFile(
        name, rows[rows["pair"].str.contains("-", regex=False) | rows["answer"].notna()], is_shared
    )
