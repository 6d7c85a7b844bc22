"""Reviewers' answer files, as the page or a spreadsheet saved them."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import plain, quoted
from jaxlink.io.answers import answer_column
from jaxlink.io.cells import name_key, tidy
from jaxlink.io.columns import find_column, matching_columns
from jaxlink.io.read.table import load_sheets
from jaxlink.linkage.waves import PAIR
from jaxlink.review.wave import FORMAT


class AnswerFile(NamedTuple):
    name: str
    rows: pd.DataFrame  # pair, answer, reviewer and comment. An answer not yet given is NaN.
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


def _heads_pairs(rows: Sequence[Sequence[object]]) -> bool:
    return any(name_key(str(cell)) in ("pair", name_key(PAIR)) for row in rows for cell in row)


def _read(table: pd.DataFrame, name: str, review: str) -> AnswerFile:
    def column(*names: str) -> str | None:
        return next((own for each in names for own in matching_columns(table, each)), None)

    def text(*names: str) -> pd.Series:
        own = column(*names)
        return (
            pd.Series("", table.index)
            if own is None
            else table[own].astype(object).astype(str).where(table[own].notna(), "")
        )

    if refused := sorted(set(text("format").str.strip()) - {"", FORMAT}):
        raise JaxlinkError(
            f"its format is {quoted(refused[0])}, and this release reads {FORMAT}. Upgrade jaxlink."
        )
    pair = column("pair", PAIR) or find_column(table, "pair")
    answer = column("answer", review) or find_column(table, "answer")
    rows = pd.DataFrame(
        {
            "pair": text(pair).str.strip().str.lower(),
            "answer": answer_column(table, answer).values
            if table[answer].notna().any()
            else np.nan,
            "reviewer": text("reviewer").map(tidy).replace("", "reviewer"),
            "comment": text("comment").map(tidy),
        }
    )
    if (row := first_true((rows["pair"] == "") & rows["answer"].notna())) is not None:
        raise JaxlinkError(f"row {row + 1} has an answer, and no pair.")
    is_shared = bool((pd.to_numeric(text("reviewers"), errors="coerce") > 1).any())
    return AnswerFile(
        name, rows[rows["pair"].str.contains("-", regex=False) | rows["answer"].notna()], is_shared
    )
