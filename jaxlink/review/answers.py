"""Reviewers' answer files, and the decisions that follow from them."""

import os
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import SPREADSHEET_GUARD, count_of, listed, plain, quoted
from jaxlink.linkage.waves import PAIR, pair_names
from jaxlink.review.wave import FORMAT, READABLE, Wave
from jaxlink.tables.answers import UNSURE, Answers, answer_column
from jaxlink.tables.cells import name_key, tidy
from jaxlink.tables.columns import find_column, matching_columns, numeric_column
from jaxlink.tables.read.table import load_sheets

# Reviewers' answer files, as the page or a spreadsheet saved them.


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


# Each reviewer's answers, and the decisions that follow from them.


RAW, _TIME, _COMMENT = "review_answer_", "review_time_", "review_comment"
_BY_HAND = "by_hand"  # the reviewer of a decision that was typed into the table
_AGAIN = "_again"  # after a reviewer's name, for another answer that no time sets in order


class Record:
    """It lives in the table, in a column of answers and one of times for each reviewer."""

    def __init__(self, wave: Wave, before: np.ndarray) -> None:
        """`before` holds the table's decisions."""
        table, self.wave, self.before = wave.table, wave, before
        self.names = pair_names(table)
        self.unasked: list[str] = []
        self.answers = {
            name.removeprefix(RAW): numeric_column(table, name).copy()
            for name in table
            if name.startswith(RAW)
        }
        self.times = {
            name.removeprefix(_TIME): time_column(table, name)
            for name in table
            if name.startswith(_TIME)
        }
        self.comments = text_column(table, _COMMENT).to_numpy(object, copy=True)
        self.is_new = np.zeros(len(table), bool)  # where this call has added an answer
        self.is_timed = np.zeros(len(table), bool)  # and that answer has a time
        self.is_revised = np.zeros(len(table), bool)  # where it chose the later of two
        self.duplicates = 0
        self.is_typed = (before != self._agreed()) | (before == self.answers.get(_BY_HAND, np.nan))

    def add(self, file: AnswerFile) -> None:
        known = self.names
        waves, own = ({pair.split("-")[0] for pair in each} for each in (known, file.rows["pair"]))
        if not (own and own <= waves and known.is_unique):
            raise JaxlinkError(
                f"{file.name} holds no answers to this table's plan, or some to another. Collect "
                "them into the table that their own plan made."
            )
        places = pd.Index(known).get_indexer(file.rows["pair"])
        given = file.rows.assign(row=known.index[places])
        self.unasked += list(given["pair"][(places < 0) & given["answer"].notna()])
        for each in given[places >= 0].itertuples():
            parts = f"{self.comments[each.row]} | {each.comment}".split(" | ")
            self.comments[each.row] = " | ".join(filter(None, dict.fromkeys(parts)))
            if not np.isnan(each.answer):
                reviewer = name_key(each.reviewer).replace(" ", "_")
                self._put_latest(reviewer, each.row, each.answer, each.time)

    def keep_typed(self, is_unused: np.ndarray) -> None:
        """Typed decisions that would be lost, or would pass for what the reviewers agreed."""
        for row in np.flatnonzero(is_unused & ~np.isnan(self.before)).tolist():
            self._put(_BY_HAND, row, self.before[row])
        is_echoed = self.is_timed & self._stands() & (self.before == self._agreed())
        if is_echoed.any():
            kept = self.answers.get(_BY_HAND, np.nan)
            self.answers[_BY_HAND] = np.where(is_echoed, self.before, kept)

    def _put_latest(self, reviewer: str, row: int, answer: float, time: str) -> None:
        if reviewer not in self.times:
            self.times[reviewer] = np.full(len(self.before), "", object)
        times = self.times[reviewer]
        own = [
            values
            for name, values in self.answers.items()
            if name.replace(_AGAIN, "") == reviewer and not np.isnan(values[row])
        ]
        is_same = bool(own) and all(values[row] == answer for values in own)
        if time == times[row] or not own:
            self._put(reviewer, row, answer)
        elif is_same:
            self.duplicates += 1
        else:
            self.is_revised[row] = True
            if time > times[row]:
                for values in own:
                    values[row] = np.nan
                self._put(reviewer, row, answer)
        if time > times[row]:
            times[row] = time
            self.is_timed[row] |= not is_same

    def _put(self, reviewer: str, row: int, answer: float) -> None:
        """A reviewer's other answer gets a second column, unless the first was unsure."""
        for name in (reviewer + _AGAIN * times for times in count()):
            if name not in self.answers:
                self.answers[name] = np.full(len(self.before), np.nan)
            own = self.answers[name]
            if own[row] == answer or (answer == UNSURE and own[row] >= 0):
                self.duplicates += 1
                return
            if np.isnan(own[row]) or own[row] == UNSURE:
                own[row], self.is_new[row] = answer, True
                return

    def _extremes(self) -> tuple[np.ndarray, np.ndarray]:
        values = [np.full(len(self.before), np.nan), *self.answers.values()]
        return np.fmin.reduce(values), np.fmax.reduce(values)

    def _agreed(self) -> np.ndarray:
        """Where reviewers differ, a link is unsure."""
        low, high = self._extremes()
        return np.where(low < high, UNSURE, low)

    def _stands(self) -> np.ndarray:
        """A sure decision gives way only to an answer with a time, and never if it was typed."""
        return np.isin(self.before, (0, 1)) & (self.is_typed | ~self.is_timed)

    def decisions(self) -> np.ndarray:
        is_open = np.isnan(self.before) | (self.is_new & ~self._stands())
        return np.where(is_open, self._agreed(), self.before)

    def conflicts(self) -> Iterator[str]:
        low, high = self._extremes()
        stands, before = self._stands(), self.before
        if self.unasked:
            yield (
                f"The table does not ask for {listed(self.unasked, 4)}, so "
                f"{count_of(len(self.unasked), 'answer')} went unused. Check whether a pair's "
                "name was changed."
            )
        if len(rows := np.flatnonzero(self.is_new & ~stands & (low < high))):
            yield (
                f"The answers conflict on {count_of(len(rows), 'pair')}, now marked unsure: "
                f"{self.wave.named(rows)}. To settle one, type its decision in the table."
            )
        if len(rows := np.flatnonzero(self.is_new & stands & ((low != before) | (high != before)))):
            yield (
                f"New answers conflict with the table's decision on {self.wave.named(rows)}. The "
                "decision stands, and the answers are kept beside it."
            )

    def notes(self) -> Iterator[str]:
        if self.duplicates == 1:
            yield "1 answer was a duplicate, and counts once."
        elif self.duplicates:
            yield f"{self.duplicates:,} answers were duplicates, and count once."
        if len(rows := np.flatnonzero(self.is_revised)):
            yield f"A reviewer changed their answer on {self.wave.named(rows)}. The later counts."
        own = [
            values
            for name, values in self.answers.items()
            if not name.endswith(_AGAIN) and name != _BY_HAND
        ]
        if len(own) > 1 and (
            agreement := Answers(np.array(own)).agreement(np.ones(len(self.before)))
        ):
            yield agreement.in_words()

    def columns(self) -> dict[str, np.ndarray]:
        texts = {_TIME + name: own for name, own in self.times.items()} | {_COMMENT: self.comments}
        return {RAW + name: values for name, values in self.answers.items()} | {
            name: np.where(own == "", np.nan, own) for name, own in texts.items() if any(own)
        }
