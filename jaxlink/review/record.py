"""Every answer that was ever given, and the decisions that follow from them."""

from collections.abc import Iterator
from itertools import count

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import count_of, listed
from jaxlink.io.answers import UNSURE, Answers
from jaxlink.io.cells import name_key
from jaxlink.io.columns import numeric_column
from jaxlink.linkage.waves import EARLIER, PAIR, pair_names
from jaxlink.review.answer_files import AnswerFile

RAW, _COMMENT = "review_answer_", "review_comment"


class Record:
    """It lives in the table, in a column for each reviewer."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.pairs = table[PAIR].astype(object).where(table[PAIR] != EARLIER)
        self.names = pair_names(table)
        self.unasked: list[str] = []
        self.answers = {
            name.removeprefix(RAW): numeric_column(table, name).copy()
            for name in table
            if name.startswith(RAW)
        }
        self.comments = np.full(len(table), "", object)
        if _COMMENT in table:
            self.comments[:] = ["" if pd.isna(each) else str(each) for each in table[_COMMENT]]
        self.is_new, self.duplicates = np.zeros(len(table), bool), 0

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
            if f" | {each.comment} | " not in f" | {self.comments[each.row]} | ":
                self.comments[each.row] = " | ".join(
                    filter(None, [self.comments[each.row], each.comment])
                )
            if not np.isnan(each.answer):
                self._put(each.reviewer, each.row, each.answer)

    def keep(self, reviewer: str, rows: np.ndarray, values: np.ndarray) -> None:
        for row in rows:
            self._put(reviewer, row, values[row])

    def _put(self, reviewer: str, row: int, answer: float) -> None:
        """A reviewer's other answer gets a second column, unless the first was unsure."""
        key = name_key(reviewer).replace(" ", "_")
        for name in (key + "_again" * times for times in count()):
            if name not in self.answers:
                self.answers[name] = np.full(len(self.is_new), np.nan)
            own = self.answers[name]
            if own[row] == answer or (answer == UNSURE and own[row] >= 0):
                self.duplicates += 1
                return
            if np.isnan(own[row]) or own[row] == UNSURE:
                own[row], self.is_new[row] = answer, True
                return

    def _extremes(self) -> tuple[np.ndarray, np.ndarray]:
        values = [np.full(len(self.is_new), np.nan), *self.answers.values()]
        return np.fmin.reduce(values), np.fmax.reduce(values)

    def decisions(self, before: np.ndarray) -> np.ndarray:
        """Where reviewers differ, a link is unsure."""
        low, high = self._extremes()
        agreed = np.where(low < high, UNSURE, low)
        return np.where(np.isnan(before) | ((before == UNSURE) & self.is_new), agreed, before)

    def conflicts(self, before: np.ndarray) -> Iterator[str]:
        low, high = self._extremes()
        is_settled = np.isin(before, (0, 1))
        if self.unasked:
            yield (
                f"The table does not ask for {listed(self.unasked, 4)}, so those answers were not "
                "used. Check whether the names of those pairs were changed."
            )
        if (rows := self.is_new & ~is_settled & (low < high)).any():
            yield (
                f"The answers conflict on {count_of(rows.sum(), 'pair')}, now marked unsure: "
                f"{listed(list(self.pairs[rows]), 4)}. To settle one, type its decision in the "
                "table."
            )
        if (rows := self.is_new & is_settled & ((low != before) | (high != before))).any():
            yield (
                f"New answers conflict with the table's decision on "
                f"{count_of(rows.sum(), 'pair')}: {listed(list(self.pairs[rows]), 4)}. The "
                "decision stands, and the answers are kept beside it."
            )

    def notes(self) -> Iterator[str]:
        if self.duplicates:
            yield f"{self.duplicates:,} answers were duplicates, and count once."
        own = [values for name, values in self.answers.items() if not name.endswith("_again")]
        if len(own) > 1 and (
            agreement := Answers(np.array(own)).agreement(np.ones(len(self.is_new)))
        ):
            yield agreement.in_words()

    def columns(self) -> dict[str, np.ndarray]:
        blanked = np.where(self.comments == "", np.nan, self.comments)
        comments = {_COMMENT: blanked} if any(self.comments) else {}
        return {RAW + name: values for name, values in self.answers.items()} | comments


def answers_lost(earlier: pd.DataFrame, table: pd.DataFrame) -> int:
    """How many pairs have an answer in the earlier table, and none in this one."""

    def answered(own: pd.DataFrame) -> pd.Series:
        own = own[own.filter(regex=f"^{RAW}").notna().any(axis=1)]
        return pair_names(own.assign(**{PAIR: own[PAIR].map(str)}))  # A stray one has no name.

    if PAIR not in earlier:
        return 0
    names = answered(earlier)
    return int((~names.isin(answered(table)).groupby(level=0).any()).sum())
