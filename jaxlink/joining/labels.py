"""Attach reviewers' decisions to links."""

import re

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, plain, quoted
from jaxlink.joining.pairs import Pairs
from jaxlink.joining.sides import Sides
from jaxlink.tables.answers import ANSWERS, UNSURE, answer_column, means_unsure
from jaxlink.tables.categories import categorize
from jaxlink.tables.cells import binary_meaning, name_key
from jaxlink.tables.columns import find_column, label_column, matching_columns, numeric_column

SCORE = "clerical_match_score"
_REVIEWER = re.compile(r"(reviewer|rater|label+er)( id| name)?")
_OWN_COLUMN = re.compile(rf"({ANSWERS}) ?(?!id$|name$)\w.*")
_DECISIONS = ("is_match", "match", "decision", "label", "review")


def read_review(
    links: tuple[np.ndarray, np.ndarray],
    labels: Pairs,
    sides: Sides,
    keep_unsure: bool,
    notes: list[str],
) -> dict[str, np.ndarray]:
    """`is_match` for each link, any column for each reviewer, and any chances of review."""
    wanted = pd.MultiIndex.from_arrays([sides.rows_a, sides.rows_b])
    link = pd.MultiIndex.from_arrays(links).get_indexer(wanted)
    link = np.where(sides.found(), link, -1)
    answers = _answers(labels, keep_unsure, notes)
    found = {name: _of_links(link, len(links[0]), said) for name, said in answers.items()}
    each = np.array(list(found.values()))
    lowest, highest = np.fmin.reduce(each), np.fmax.reduce(each)
    review = np.where(lowest < highest, UNSURE, lowest)
    _report(review, link, np.fmax.reduce(list(answers.values())) >= 0, notes)
    if len(found) > 1:
        notes.append(
            f"is_match is unsure (0.5) where the {len(found)} reviewers differ. To count each "
            f"answer, fit with --review {plain(','.join(found))}."
        )
    added = (found if len(found) > 1 else {}) | {"is_match": review}
    if "is_match" in answers and (own := _own_columns(labels)):
        try:
            said = {name: _words(labels.table, name, notes) for name in own}
        except JaxlinkError:
            notes.append(f"Left out of the labels, as they hold no decisions: {listed(own)}.")
        else:
            added |= {name: _of_links(link, len(review), said[name]) for name in own}
            notes.append(
                f"is_match is the labels' own decision. {listed(own)} were kept beside it."
            )
    for name in matching_columns(labels.table, "review_prob")[:1]:
        added["review_prob"] = np.full(len(review), np.nan)
        added["review_prob"][link[link >= 0]] = numeric_column(labels.table, name)[link >= 0]
    return added


def _answers(labels: Pairs, keep_unsure: bool, notes: list[str]) -> dict[str, np.ndarray]:
    """By reviewer: 1, 0, UNSURE, or NaN for a pair that was left blank."""
    table = labels.table
    names = [name for name in (SCORE, *_DECISIONS) if matching_columns(table, name)]
    if not names and (own := _own_columns(labels)):
        return {name: _words(table, name, notes) for name in own}
    if names[:1] != [SCORE] and len(names) != 1:
        raise JaxlinkError(
            f"Cannot tell which of {listed(labels.extra_columns()) or 'the columns'} in "
            f"{labels.name} is the reviewer's decision. Name it {SCORE}."
        )
    name = find_column(table, names[0])
    said = _scores(labels, keep_unsure, notes) if names[0] == SCORE else _words(table, name, notes)
    who = [name for name in table.columns if _REVIEWER.fullmatch(name_key(name))]
    if not who:
        return {"is_match": said}
    reviewers = label_column(table, who[0])
    named = [
        (code, name_key(label).replace(" ", "_")) for code, label in enumerate(reviewers.labels)
    ]
    if np.any((reviewers.codes < 0) & (said >= 0)):
        named.append((-1, "unnamed"))
    if len({key for _, key in named}) < len(named):
        named = [(code, f"{key}_{code + 1}") for code, key in named]
    answers = {f"is_match_{k}": np.where(reviewers.codes == c, said, np.nan) for c, k in named}
    return answers or {"is_match": said}


def _own_columns(labels: Pairs) -> list[str]:
    return [name for name in labels.extra_columns() if _OWN_COLUMN.fullmatch(name_key(name))]


def _words(table: pd.DataFrame, name: str, notes: list[str]) -> np.ndarray:
    decisions = answer_column(table, name)
    if decisions.one is not None:
        notes.append(f"In the labels, {quoted(decisions.one)} was taken as a match.")
    return decisions.values


def _scores(labels: Pairs, keep_unsure: bool, notes: list[str]) -> np.ndarray:
    table = labels.table
    # Words may stand among the scores, since people type this column.
    written = table[matching_columns(table, SCORE)[0]]
    found = categorize(written)
    words = [word if str(word)[:1].isalpha() else None for word in found.labels]
    meanings = [binary_meaning(word) for word in words]
    unsure = [means_unsure(label) and not str(label)[-1:].isdigit() for label in found.labels]
    values = [np.nan if meaning is None else meaning for meaning in meanings]
    typed = found.spread(np.where(unsure, UNSURE, values).tolist())
    if ones := [word for word, meaning in zip(words, meanings, strict=True) if meaning]:
        notes.append(f"In the labels, {listed(ones)} was taken as a match.")
    numbers = written.astype(object).mask(~np.isnan(typed)).to_frame()
    scores = np.where(np.isnan(typed), numeric_column(numbers, SCORE), typed)
    if (outside := (scores < 0) | (scores > 1)).any():
        raise JaxlinkError(
            f"In {labels.name}, {SCORE} is {scores[outside.argmax()]:g} in row "
            f"{outside.argmax() + 1}. Use a score from 0 to 1, or leave an undecided pair blank."
        )
    halves = np.isnan(typed) & (scores == UNSURE)
    if halves.any() and not keep_unsure:
        notes.append(
            f"{halves.sum():,} labels of exactly 0.5 were taken as matches. If they mean unsure, "
            "give --keep-unsure."
        )
    is_kept = np.isnan(scores) | (typed == UNSURE) | (halves & keep_unsure)
    return np.where(is_kept, scores, scores >= 0.5)


def _of_links(link: np.ndarray, count: int, said: np.ndarray) -> np.ndarray:
    used, review = (said >= 0) & (link >= 0), np.full(count, np.nan)
    review[link[used]] = said[used]
    if (overruled := used & (review[link] != said)).any():
        rows = np.flatnonzero(used & (link == link[overruled.argmax()]))
        raise JaxlinkError(
            f"The labels call one pair both a match and a "
            f"non-match, in rows {', '.join(map(str, rows[:6] + 1))}. Keep one decision, or say "
            "whose each is in a column named reviewer."
        )
    return review


def _report(review: np.ndarray, link: np.ndarray, decided: np.ndarray, notes: list[str]) -> None:
    matches, non_matches, unsure = (int(np.sum(review == value)) for value in (1, 0, UNSURE))
    notes.append(
        f"Reviewed {matches + non_matches + unsure:,} of the links: {matches:,} true and "
        f"{non_matches:,} false." + (f" The other {unsure:,} are unsure (0.5)." if unsure else "")
    )
    if blank := int((~decided).sum()):
        notes.append(f"Labels with no decision, taken as not reviewed: {blank:,}.")
    if len(stray := np.flatnonzero(decided & (link < 0))):
        examples = ", ".join(f"row {row + 1}" for row in stray[:3])
        warn(
            f"{len(stray):,} of {int(decided.sum()):,} labels match no link and were left out, "
            f"such as {examples}. Draw the review from the final links."
        )
    if matches and not non_matches:
        warn(
            "The labels hold only matches. If non-matches were left out of them, every "
            "correction will take the linkage to be perfect: add each pair that was reviewed."
        )
