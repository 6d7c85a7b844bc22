"""What `follow_up` says of the dates that are missing or out of order."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.io.dates import as_text
from jaxlink.linkage.columns import decisions_in


def account(
    dates: Mapping[str, np.ndarray],
    event: np.ndarray,
    closed: np.ndarray,
    is_followed: np.ndarray,
    is_event: np.ndarray,
    is_same_day: np.ndarray,
) -> list[str]:
    is_late = is_followed & (event > closed)
    is_after_end = is_late & (event > dates["end"])
    is_after_leaving = is_late & ~is_after_end
    counted = {
        "linked events fall after the end of follow-up, and are censored there.": is_after_end,
        "linked events fall after the person had left, and are censored then.": is_after_leaving,
        "rows end on their day of entry, and count half a day.": is_same_day,
    }
    first = f"{is_followed.sum():,} rows are followed up, with {is_event.sum():,} linked events."
    return [first, *(f"{rows.sum():,} {words}" for words, rows in counted.items() if rows.any())]


def doubts(
    table: pd.DataFrame,
    options: Mapping[str, Any],
    arguments: Mapping[str, Any],
    dates: Mapping[str, np.ndarray],
    linked: np.ndarray,
    closed: np.ndarray,
) -> Iterator[str]:
    entry = dates["entry"]
    event = dates["event"]
    name = {k: quoted(v) for k, v in arguments.items()}
    left_out = "Those rows have no time, and every analysis of it counts them as dropped."
    if not (closed >= entry).any():
        raise JaxlinkError("Nobody enters before their follow-up ends. Check entry and end.")
    for role in ("entry", "end"):
        if (blank := np.isnan(dates[role])).any():
            yield f"{name[role]} is missing {in_rows(blank)}. {left_out}"
    if (is_late := closed < entry).any():
        yield f"Follow-up ends before the entry {in_rows(is_late)}. {left_out}"
    if (is_early := linked & (event < entry)).any():
        yield (
            f"The event is before the entry {in_rows(is_early)}. Such a link cannot be right, so "
            "the person is followed to the end as if unlinked. If they were already dead, and "
            "should not be in the cohort, remove them."
        )
    if "birth" in dates and (blank := np.isnan(dates["birth"])).any():
        yield f"{name['birth']} is missing {in_rows(blank)}. Analyses that use age drop those rows."
    is_true = decisions_in(table, options) > 0
    if (is_confirmed := is_early & is_true).any():
        yield (
            "The review found a link true whose event is before the entry, "
            f"{in_rows(is_confirmed)}. Check those dates and answers."
        )
    if (is_undated := (linked | is_true) & np.isnan(event)).any():
        yield (
            f"{name['event']} is blank on a link {in_rows(is_undated)}. That counts as no event. "
            "If there was one, fill in its date, since leaving it out lowers the rates."
        )
    if (is_unused := ~linked & ~np.isnan(event)).any():
        yield (
            f"{name['event']} holds a date where linked is 0, {in_rows(is_unused)}. It is not used."
        )


def in_rows(flags: np.ndarray) -> str:
    first = flags.argmax() + 1
    return (
        f"in row {first}" if flags.sum() == 1 else f"in {flags.sum():,} rows, first in row {first}"
    )


def in_words(
    dates: Mapping[str, np.ndarray],
    is_followed: np.ndarray,
    event: np.ndarray,
    is_same_day: np.ndarray,
) -> str:
    ends = dates["end"][is_followed]
    leaving = ", their leaving" if "censor" in dates else ""
    end = "the end of follow-up" + (f" on {as_text(ends[0])}" if np.ptp(ends) == 0 else "")
    words = (
        f"People were followed from entry until the event{leaving} or {end}, whichever came first."
    )
    if early := np.count_nonzero(is_followed & (event < dates["entry"])):
        words += f" Links dated before entry ({early:,} in the whole file) were taken as false."
    if is_same_day.any():
        words += " Follow-up that ended on the day of entry counted half a day."
    return words
