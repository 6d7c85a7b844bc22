"""`collect`: a review's answers, with the chances that are right for as far as they go."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxlink.aliases import Names, Source
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import count_of
from jaxlink.linkage.described import Data
from jaxlink.linkage.waves import (
    BEFORE,
    CHANCE,
    FORMER,
    LAPSED,
    PAIR,
    PLANNED,
    once_reviewed,
    review_columns,
)
from jaxlink.planning.result import Plan
from jaxlink.review.answers import RAW, AnswerFile, Record, answer_files
from jaxlink.review.wave import Wave, wave_of
from jaxlink.tables.answers import UNSURE, answer_column
from jaxlink.tables.columns import find_column, numeric_column
from jaxlink.tables.originals import published

# More blanks than this among the answers are not hard pairs that were skipped, but a jump.
_MOST_SKIPPED, _ALWAYS_ALLOWED, _MOST_IN_A_ROW = 0.1, 2, 4
_ON_SHARED_WORK = (
    " A reviewer is behind, or their file was not given. If they cannot go on, another can review "
    "under their name."
)
_NAME_THEM = "Name the review's columns as they were given to plan, with review (--review)."


def collect(
    links: Plan | Data,
    *answers: Source | Sequence[Source],
    review: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Put a review's answers into the table, and set each link's chance for as far as they go.

    A pair that was skipped is unsure. Answers beyond a longer gap wait in the table until it is
    filled. Of a reviewer's answers on one pair, the later counts. A decision that was typed into
    the table is never changed.

    Args:
        links: What `plan` returned, its `links`, or what an earlier `collect` returned.
        *answers: Any number of files or tables, from the page or the workbook. Give none if the
            table itself was filled in.
        review: The review's columns, as `plan` had them, if the table has since been in a file and
            they are not "is_match".

    Returns:
        The table, with the decisions and `review_prob`. `attrs["notes"]` says how far the review
            has got, and `attrs["linkage"]` holds the options that describe it.

    Examples:
        >>> planned = jl.plan(jl.example_links().drop(columns="is_match"), budget=500).links
        >>> planned.loc[planned["review_order"] <= 100, "is_match"] = 1
        >>> float(jl.collect(planned)["review_prob"].round(3).mean())
        0.02
    """
    table, _, warnings = collected(links, answers, review)
    warn(*warnings)
    return published(table)


def collected(
    links: Plan | Data, answers: Sequence[Source | Sequence[Source]], review: Names | None
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The table with its text as it was written, and the notes and the warnings."""
    wave = wave_of(links)
    table = wave.table.copy(deep=False)
    columns = review_columns(table, review or wave.options.get("review"))
    *of_pilot, column = columns = _found(table, columns)
    before = answer_column(table, column).values.astype(float)
    _require_whole(wave, [before, *(answer_column(table, name).values for name in of_pilot)])
    record, files = Record(wave, before), list(answer_files(answers, column))
    for file in files:
        record.add(file)

    decided = record.decisions()
    is_own = _answered_in_this_wave(wave, decided, before, files)
    reached, is_skipped = _reach(wave, decided, before, files, is_own)
    decided[wave.rows[:reached][is_skipped]] = UNSURE
    is_lapsed = np.array([pd.isna(pair) or str(pair).endswith(LAPSED) for pair in table[PAIR]])
    is_sample = ~is_lapsed & ~np.isnan(before)
    is_sample[wave.rows] = np.arange(len(wave.rows)) < reached
    record.keep_typed(~is_sample)
    table[column] = np.where(is_sample, decided, np.nan)
    first, last = (numeric_column(table, name) for name in (BEFORE, PLANNED))
    # Counted back from the plan's, so that rounding cannot lift a chance above 1.
    table[CHANCE] = last - (last - first) * (1 - reached / max(len(wave.rows), 1))
    table = table.assign(**record.columns())

    options = once_reviewed(wave.options, columns)
    if UNSURE in table[column].values:
        options.setdefault("unsure", UNSURE)
    warnings = [
        *record.conflicts(),
        *_gaps(wave, is_own, reached, is_skipped, any(file.is_shared for file in files)),
        *_strays(wave, decided, is_sample),
    ]
    notes = [_progress(table[column].to_numpy(), reached, len(wave.rows)), *record.notes()]
    if waiting := int(np.sum((~np.isnan(decided[wave.rows]) & ~is_own)[reached:])):
        notes.append(
            f"An earlier wave has answered {count_of(waiting, 'link')} that this one drew again. "
            "Each counts once this wave's answers reach it."
        )
    table.attrs |= {"notes": notes + warnings, "linkage": options}
    return table.set_axis(wave.linkage.index), notes, warnings


def _found(table: pd.DataFrame, columns: list[str]) -> list[str]:
    try:
        return [find_column(table, name) for name in columns]
    except JaxlinkError as error:
        raise JaxlinkError(f"{error} {_NAME_THEM}") from None


def _require_whole(wave: Wave, decisions: list[np.ndarray]) -> None:
    """The chances stand for every row and every earlier answer, so none may be left behind."""
    table = wave.table
    added = numeric_column(table, PLANNED) - numeric_column(table, BEFORE)
    if len(wave.rows) == len(table) and added.sum() < len(table) - 0.5:
        raise JaxlinkError(
            "This table holds only the links that were drawn. Give the whole table that plan made, "
            "and then this one as its answers."
        )
    is_earlier = np.array([pd.notna(p) and not str(p).endswith(LAPSED) for p in table[PAIR]])
    is_earlier[wave.rows] = False
    if lacking := int(np.sum(is_earlier & np.isnan(decisions).all(axis=0))):
        raise JaxlinkError(
            f"The review lacks the decisions on {count_of(lacking, 'link')} from before this wave. "
            f"{_NAME_THEM}"
        )


def _answered_in_this_wave(
    wave: Wave, decided: np.ndarray, before: np.ndarray, files: list[AnswerFile]
) -> np.ndarray:
    """An answer from an earlier wave says nothing of how far through this one the reviewers are."""
    is_answered = ~np.isnan(decided[wave.rows])
    if FORMER not in wave.table or is_answered.all():
        return is_answered
    given = {pair for file in files for pair in file.rows["pair"][file.rows["answer"].notna()]}
    is_first_time = wave.table[FORMER].isna().to_numpy() | ~np.isnan(before)
    return is_answered & (is_first_time[wave.rows] | pd.Index(wave.pairs).isin(given))


def _reach(
    wave: Wave, decided: np.ndarray, before: np.ndarray, files: list[AnswerFile], is_own: np.ndarray
) -> tuple[int, np.ndarray]:
    """How many of the first pairs make a random sample, and which of those were skipped."""
    places, pairs = np.arange(len(wave.rows)), pd.Index(wave.pairs)
    is_blank = np.isnan(decided[wave.rows])
    # A blank was skipped if someone whose pair it was went on beyond it.
    was_passed = places < np.max(places, where=~np.isnan(before[wave.rows]), initial=0)
    for file in files:
        own = pairs.get_indexer(file.rows["pair"])
        last = np.max(own, where=file.rows["answer"].notna().to_numpy(), initial=0)
        was_passed |= (places < last) & (np.isin(places, own) | (not file.is_shared))
    is_few = np.cumsum(is_blank) <= np.maximum(_MOST_SKIPPED * (places + 1), _ALWAYS_ALLOWED)
    in_a_row = places - np.maximum.accumulate(np.where(is_blank, -1, places))
    is_jump = (is_blank & ~was_passed) | (in_a_row > _MOST_IN_A_ROW)
    can_end = is_own & is_few & (np.cumsum(is_jump) == 0)
    reached = int(np.max(places + 1, where=can_end, initial=0))
    return reached, is_blank[:reached]


def _progress(decisions: np.ndarray, reached: int, drawn: int) -> str:
    true, false, unsure = (int(np.sum(decisions == answer)) for answer in (1, 0, UNSURE))
    return (
        f"The answers reach {reached:,} of the {count_of(drawn, 'link')} that "
        f"{'was' if drawn == 1 else 'were'} drawn. In all, {count_of(true, 'reviewed link')} "
        f"{'is' if true == 1 else 'are'} true, {false:,} false and {unsure:,} unsure."
    )


def _gaps(
    wave: Wave, is_own: np.ndarray, reached: int, is_skipped: np.ndarray, is_shared: bool
) -> Iterator[str]:
    if len(skipped := wave.rows[:reached][is_skipped]):
        yield (
            f"The order has {count_of(len(skipped), 'gap')}, at {wave.named(skipped)}. A pair is "
            "seldom skipped at random, so each is marked unsure. Answer it if you can."
        )
    is_answered = is_own[reached:]
    if is_answered.any():
        yield (
            f"The order has a gap from pair {reached + 1 + is_answered.argmin()}, so the "
            f"{count_of(is_answered.sum(), 'answer')} beyond pair {reached} cannot be used yet as "
            f"a random sample. Each is kept in the {RAW}... columns, and counts once the gap is "
            "filled." + (_ON_SHARED_WORK if is_shared else "")
        )


def _strays(wave: Wave, decided: np.ndarray, is_sample: np.ndarray) -> Iterator[str]:
    is_stray = ~np.isnan(decided) & ~is_sample
    is_stray[wave.rows] = False
    if is_stray.any():
        yield (
            f"This wave did not draw {count_of(is_stray.sum(), 'answered link')}, first in row "
            f"{is_stray.argmax() + 1}. Such answers are no random sample, so they are kept in the "
            f"{RAW}... columns and not used."
        )
