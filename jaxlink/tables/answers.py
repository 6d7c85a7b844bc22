"""Reviewers' answers as they were typed: true, false, unsure, or none."""

import re
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.escaping import count_of
from jaxlink.tables.cells import fold
from jaxlink.tables.columns import Binary, binary_column, holds_numbers, stored_numbers

UNSURE = 0.5
ANSWERS = "reviewer|rater|label+er|is.match"  # how a reviewer's own column starts
UNSURE_WORDS = re.compile(
    r"unsure|not[ _-]?sure|uncertain|unclear|undecided|maybe|possible([ _-]?(match|link))?|\?"
    r"|(can'?t|cannot)[ _-]?(tell|say)|don'?t[ _-]?know|0?[.,]50*"
)


class Agreement(NamedTuple):
    """Over every pair of answers on one link. `kappa` is Fleiss's, or None if all are alike."""

    links: int
    disagree: float
    kappa: float | None

    def in_words(self) -> str:
        kappa = "" if self.kappa is None else f" (kappa {self.kappa:.2f})"
        return (
            f"On the {count_of(self.links, 'link')} that several reviewers saw, two of them "
            f"differ {self.disagree:.1%} of the time{kappa}."
        )


class Answers(NamedTuple):
    values: np.ndarray  # a row for each reviewer: 1, 0, UNSURE, or NaN where there is no answer

    @property
    def any_unsure(self) -> np.ndarray:
        return (self.values == UNSURE).any(axis=0)

    def decisions(self, unsure: float) -> np.ndarray:
        """Each link's mean answer, with this value for unsure."""
        total = np.nansum(np.where(self.values == UNSURE, unsure, self.values), axis=0)
        count = np.sum(self.values >= 0, axis=0)
        return np.divide(total, count, out=np.full(len(count), np.nan), where=count > 0)

    def agreement(self, frequency: np.ndarray) -> Agreement | None:
        several = np.sum(self.values >= 0, axis=0) > 1
        if not several.any():
            return None
        pairs = [np.stack(pair) for pair in combinations(self.values[:, several], 2)]
        answers, counts = np.hstack(pairs), np.tile(frequency[several], len(pairs))
        counts = counts * (answers >= 0).all(axis=0)
        disagree = float(np.average(answers[0] != answers[1], weights=counts))
        shares = [np.average((answers == a).mean(axis=0), weights=counts) for a in (0, UNSURE, 1)]
        by_chance = 1 - float(np.sum(np.square(shares)))
        kappa = 1 - disagree / by_chance if by_chance > 1e-12 else None
        return Agreement(int(frequency[several].sum()), disagree, kappa)


def means_unsure(label: object) -> bool:
    return UNSURE_WORDS.fullmatch(fold(str(label)).replace("’", "'").strip()) is not None


def answer_column(table: pd.DataFrame, name: str) -> Binary:
    """As `binary_column`, with UNSURE for a half, or for a word such as "unsure"."""
    series = table[name]
    if holds_numbers(series):
        unsure = stored_numbers(series) == UNSURE
    else:
        labels = [label for label in series.dropna().astype(str).unique() if means_unsure(label)]
        unsure = series.astype(str).isin(labels).to_numpy() if labels else np.zeros(1, bool)
    if not unsure.any():
        return binary_column(table, name, role="review")
    sure = binary_column(series.astype(object).mask(unsure).to_frame(), name, role="review")
    return sure._replace(values=np.where(unsure, UNSURE, sure.values))
