"""Attach reviewers' decisions to links."""

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.io.binary_words import binary_meaning
from jaxlink.io.categories import categorize
from jaxlink.io.columns import binary_column, matching_columns, numeric_column
from jaxlink.io.join.pairs import Pairs
from jaxlink.io.join.sides import Sides

SCORE = "clerical_match_score"
_DECISIONS = ("is_match", "match", "decision", "label", "review")


def read_decisions(labels: Pairs, notes: list[str]) -> np.ndarray:
    """1 for a match, 0 for a non-match and NaN for a pair that was left blank."""
    table = labels.table
    if not matching_columns(table, SCORE):
        names = [name for name in _DECISIONS if matching_columns(table, name)]
        if len(names) != 1:
            raise JaxlinkError(
                f"Cannot tell which of {listed(labels.extra_columns()) or 'the columns'} in "
                f"{labels.name} is the reviewer's decision. Name it {SCORE}."
            )
        decisions = binary_column(table, names[0], role="review")
        if decisions.one is not None:
            notes.append(f"In the labels, {quoted(decisions.one)} was taken as a match.")
        return decisions.values

    # Words may stand among the scores, since people type this column.
    written = table[matching_columns(table, SCORE)[0]]
    found = categorize(written)
    words = [word if str(word)[:1].isalpha() else None for word in found.labels]
    meanings = [binary_meaning(word) for word in words]
    typed = found.spread([np.nan if meaning is None else meaning for meaning in meanings])
    if ones := [word for word, meaning in zip(words, meanings, strict=True) if meaning]:
        notes.append(f"In the labels, {listed(ones)} was taken as a match.")
    numbers = written.astype(object).mask(~np.isnan(typed)).to_frame()
    scores = np.where(np.isnan(typed), numeric_column(numbers, SCORE), typed)
    if (outside := (scores < 0) | (scores > 1)).any():
        raise JaxlinkError(
            f"In {labels.name}, {SCORE} is {scores[outside.argmax()]:g} in row "
            f"{outside.argmax() + 1}. Use a score from 0 to 1, or leave an undecided pair blank."
        )
    return np.where(np.isnan(scores), np.nan, scores >= 0.5)


def review_of_links(
    rows_a: np.ndarray, rows_b: np.ndarray, labels: Sides, decisions: np.ndarray, notes: list[str]
) -> np.ndarray:
    """The decision on each link, and NaN where it has none."""
    links = pd.MultiIndex.from_arrays([rows_a, rows_b])
    link = links.get_indexer(pd.MultiIndex.from_arrays([labels.rows_a, labels.rows_b]))
    decided = ~np.isnan(decisions)
    used = decided & labels.found() & (link >= 0)
    review = np.full(len(links), np.nan)
    review[link[used]] = decisions[used]

    if (overruled := used & (review[link] != decisions)).any():
        rows = np.flatnonzero(used & (link == link[overruled.argmax()]))
        raise JaxlinkError(
            f"The labels call the pair {labels.describe(int(rows[0]))} both a match and a "
            f"non-match, in rows {', '.join(map(str, rows[:6] + 1))}. Keep one decision."
        )
    matches, non_matches = int((review == 1).sum()), int((review == 0).sum())
    notes.append(
        f"Reviewed {matches + non_matches:,} of the links: {matches:,} true and "
        f"{non_matches:,} false."
    )
    if blank := int((~decided).sum()):
        notes.append(f"Labels with no decision, taken as not reviewed: {blank:,}.")
    if len(stray := np.flatnonzero(decided & ~used)):
        examples = ", ".join(f"{labels.describe(int(row))} in row {row + 1}" for row in stray[:3])
        warn(
            f"{len(stray):,} of {int(decided.sum()):,} labels match no link and were left out, "
            f"such as {examples}. Draw the review from the final links."
        )
    if matches and not non_matches:
        warn(
            "The labels hold only matches. If non-matches were left out of them, every "
            "correction will take the linkage to be perfect: add each pair that was reviewed."
        )
    return review
