"""A cohort's columns of dates, each read rightly or refused. Nobody is aged by a guess."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.linkage.columns import decisions_in
from jaxlink.tables import columns
from jaxlink.tables.dates import (
    FOR_ALL,
    ORDERS,
    ORIGINS,
    Dates,
    are_years,
    as_text,
    looks_like_a_date,
    read_dates,
)

# What `follow_up` says of the dates that are missing or out of order.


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


def date_warnings(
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


# A cohort's columns of dates


DAYS_A_YEAR = 365.25
ROLES = ("end", "entry", "event", "censor", "birth")  # Each helps to read the later ones.
_LONGEST_LIFE = 122 * DAYS_A_YEAR
_AFTER_THE_END = 20 * DAYS_A_YEAR  # the latest that a date with a short year is taken to be
_BEYOND_THE_OLDEST = 35 * DAYS_A_YEAR  # an age that a cohort might hold
_MOST_MONTHS = 1200  # since 1960 or 1970
# What databases and spreadsheets hold for "none" or "unknown".
_PLACEHOLDERS = np.array(
    [
        "1753-01-01",
        "1800-01-01",
        "1899-12-30",
        "1899-12-31",
        "1900-01-01",
        "1901-01-01",
        "1904-01-01",
        "2099-01-01",
        "2099-12-31",
        "2100-01-01",
        "2100-12-31",
        "2999-01-01",
        "2999-12-31",
    ],
    "datetime64[D]",
).astype(float)
# The zeros of Stata and of Unix are real dates too, so it takes a crowd to suspect them.
_ZEROS, _CROWD, _MANY_DAYS = np.array([-3653.0, 0.0]), 5, 30


def cohort_dates(
    table: pd.DataFrame, given: Mapping[str, Any]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """By role, the days since 1970; and notes on how they were read."""
    orders = _by_column(table, given.get("date_order"), "date_order", ORDERS)
    origins = _by_column(table, given.get("date_origin"), "date_origin", ORIGINS)
    found: dict[str, np.ndarray] = {}
    notes = []
    for role in (role for role in ROLES if role in given):
        series = _column_or_date(table, given[role], role)
        name, own = quoted(series.name), str(series.name)
        read = read_dates(
            series, orders.get(own, orders.get("")), origins.get(own, origins.get(""))
        )
        if own not in origins and origins.get("") != "years":
            _require_days(read.counts, name)
        if role != "censor" and np.isnan(read.days).all():
            raise JaxlinkError(f"{name} holds no date, so it cannot be {role}.")
        if role == "end" and any("9999" in note for note in read.notes):
            raise JaxlinkError(
                f"{name} has dates in 9999, for people whose follow-up has not ended. Give that "
                "column as censor, and as end the date up to which the register is complete."
            )
        _require_no_placeholder(read, name, role)
        found[role] = np.broadcast_to(read.days, len(table))
        notes += read.notes
        if read.has_short_year.any():
            found[role], how = _in_centuries(found, role, read.has_short_year, name)
            notes.append(f"{name} has years of two digits, which were read {how}.")
    for role, days in found.items():
        if (is_far := np.abs(days - found["entry"]) > _LONGEST_LIFE).any():
            raise JaxlinkError(
                f"{quoted(given[role])} is more than a lifetime from the entry {in_rows(is_far)}. "
                "Correct that date, check any date_origin, or if it means unknown, make it blank."
            )
    return found, notes


def _require_days(counts: np.ndarray, name: str) -> None:
    """One origin for all columns may have been meant for the others."""
    is_small = not np.isnan(counts).all() and np.nanmax(np.abs(counts)) <= _MOST_MONTHS
    if is_small or are_years(counts):
        raise JaxlinkError(
            f"{name} holds numbers that look like {'months or ages' if is_small else 'years'}, and "
            "not like a count of days. Give date_origin for that column by its name "
            "(--date-origin COL=NAME), as 'years' if they are years."
        )


def _require_no_placeholder(read: Dates, name: str, role: str) -> None:
    """A usual one that stands out from the dates around it is nobody's real date."""
    suspects = [*_PLACEHOLDERS, *read.days[read.counts == 0][:1]]
    if not np.isin(read.days, [*suspects, *_ZEROS]).any():
        return
    days, counts = np.unique(read.days[~np.isnan(read.days)], return_counts=True)
    if role in ("entry", "end") and len(days) == 1:
        return
    if role != "entry" and len(days) > _MANY_DAYS:
        suspects += list(days[np.isin(days, _ZEROS) & (counts >= _CROWD)])
    for at in np.flatnonzero(np.isin(days, suspects)):
        is_near = (np.abs(days - days[at]) < 5 * DAYS_A_YEAR) & ~np.isin(days, suspects)
        if counts[at] > 3 * counts[is_near].max(initial=0):
            is_there = read.days == days[at]
            day = "0" if read.counts[is_there][0] == 0 else as_text(days[at])
            raise JaxlinkError(
                f"{name} is {day} {in_rows(is_there)}, which programs write for none or unknown. "
                "Make those cells blank, or name the value with --missing."
            )


def _in_centuries(
    dates: Mapping[str, np.ndarray], role: str, is_short: np.ndarray, name: str
) -> tuple[np.ndarray, str]:
    """With each short year in the one century that fits, and which that is in words."""
    days, century = dates[role], 100 * DAYS_A_YEAR
    if role == "end":
        return days, "as 1940 to 2039"
    latest = dates["entry"] if role == "birth" else dates["end"] + _AFTER_THE_END
    later = np.nan_to_num(np.floor((latest - days) / century)) * is_short
    stamps = days.astype("datetime64[D]")
    months = stamps.astype("datetime64[M]")
    moved = months + (1200 * later).astype(int) + (stamps - months)
    days = np.where(np.isnan(days), np.nan, moved.astype(float))
    if role == "birth":
        ages = latest - days
        is_unsure = ages + century < min(np.nanmax(ages) + _BEYOND_THE_OLDEST, _LONGEST_LIFE)
    else:
        is_unsure = (days > dates["end"]) & (role == "entry" or days - century >= dates["entry"])
    if (is_unsure & is_short).any():
        raise JaxlinkError(
            f"{name} has a year of two digits that fits either of two centuries "
            f"{in_rows(is_unsure & is_short)}. Save its years with four digits."
        )
    return days, "as the last before the entry" if role == "birth" else "to fit the follow-up"


def _by_column(
    table: pd.DataFrame, given: object, option: str, known: Mapping[str, object]
) -> dict[str, str]:
    """A word for every column, under "", or for some of them by name."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:  # The command line gives a list of "word" and "column=word".
        words = given if isinstance(given, list | tuple) else [given]
        pairs = [str(word).rpartition("=")[::2] for word in words]
    found = {name and columns.find_column(table, name): str(word).lower() for name, word in pairs}
    if unknown := sorted({*found.values()} - known.keys()):
        raise JaxlinkError(f"{option} is one of {', '.join(known)}, and not {quoted(unknown[0])}.")
    return found


def _column_or_date(table: pd.DataFrame, given: str | datetime.date, role: str) -> pd.Series:
    may_be_a_date = role in ("entry", "end") and isinstance(given, str) and looks_like_a_date(given)
    is_date = may_be_a_date and not columns.matching_columns(table, str(given))
    if not (is_date or isinstance(given, datetime.date | np.datetime64)):
        return table[columns.find_column(table, given)]  # type: ignore[arg-type]
    found = pd.Series([str(given)], name=role)
    found.attrs[FOR_ALL] = True
    return found
