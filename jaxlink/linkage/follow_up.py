"""From a cohort's dates to each row's time at risk: if its link is true, and if it is not."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.engine.psi.collapse import representatives
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.linkage.cohort_dates import (
    DAYS_A_YEAR,
    account,
    cohort_dates,
    date_warnings,
    in_rows,
    in_words,
)
from jaxlink.linkage.columns import option_columns
from jaxlink.linkage.if_unlinked import stated_pairs
from jaxlink.tables import columns
from jaxlink.tables.categories import find_levels

NO_EVENT = "none"
OF_STATES = ("time", "event", "outcome", "exit_age")  # the columns that depend on the link
ARGUMENTS = ("entry", "event", "end", "censor", "birth", "cause", "date_order", "date_origin")
READ_BY_FOLLOW_UP = ("review", "unsure", "linked", "record", "if_unlinked")  # of the options
_LEAST_DAYS = 0.5  # A model of ages or of log time cannot take a follow-up of no length.


class FollowedUp(NamedTuple):
    """What `Linkage.follow_up` was given, and what it did."""

    arguments: dict[str, Any]
    added: list[str]  # columns
    replaced: dict[str, Any]  # the options that it set, as they were before
    notes: list[str]
    warnings: list[str]
    in_words: str  # for a paper's methods


def followed_up(
    table: pd.DataFrame, options: Mapping[str, Any], arguments: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any], FollowedUp]:
    """The table with its new columns, and the options that say what those mean."""
    dates, notes = cohort_dates(table, arguments)
    entry, event = dates["entry"], dates["event"]
    closed = np.minimum(dates["end"], np.fmin(dates.get("censor", np.nan), np.inf))
    _require_one_for_a_record(table, options, arguments, dates)
    linked, stated = _linked(table, options, event)
    event = np.where(linked, event, np.nan)

    is_followed = closed >= entry
    is_event = is_followed & (entry <= event) & (event <= closed)
    days_to_end = np.where(is_followed, np.maximum(closed - entry, _LEAST_DAYS), np.nan)
    days = np.where(is_event, np.maximum(event - entry, _LEAST_DAYS), days_to_end)
    outcome, of_causes = _outcome(table, arguments.get("cause"), is_event, is_followed)
    new = {
        "time": days / DAYS_A_YEAR,
        "event": np.where(is_followed, is_event, np.nan),
        "outcome": outcome,
        "time_to_end": days_to_end / DAYS_A_YEAR,
        "entry_year": 1970 + entry / DAYS_A_YEAR,
    }
    if_unlinked = {"time": "time_to_end", "event": 0, "outcome": NO_EVENT}
    if "birth" in dates:
        lived = entry - dates["birth"]
        _require_born(lived, arguments)
        spans = {"entry_age": 0, "exit_age": days, "age_at_end": days_to_end}
        new |= {name: (lived + span) / DAYS_A_YEAR for name, span in spans.items()}
        if_unlinked["exit_age"] = "age_at_end"
    if stated is None:
        new["linked"] = linked.astype(int)

    is_same_day = is_followed & (np.where(is_event, event, closed) == entry)
    notes = [
        *account(dates, event, closed, is_followed, is_event, is_same_day),
        *notes,
        *of_causes,
    ]
    warnings = list(date_warnings(table, options, arguments, dates, linked, closed))
    own = dict(stated_pairs(options["if_unlinked"])) if "if_unlinked" in options else {}
    settings = {"linked": "linked" if stated is None else stated, "if_unlinked": own | if_unlinked}
    added = _new_names(table, new)
    replaced = {name: options.get(name) for name in settings}
    words = in_words(dates, is_followed, event, is_same_day)
    return (
        table.assign(**new),
        settings,
        FollowedUp(arguments, added, replaced, notes, warnings, in_words=words),
    )


def _linked(
    table: pd.DataFrame, options: Mapping[str, object], event: np.ndarray
) -> tuple[np.ndarray, Any]:
    """Which rows are links, and the option or the column that says so, if there is one."""
    stated = options.get("linked", "linked" if "linked" in table else None)
    if stated is None:
        return ~np.isnan(event), None
    return option_columns(table, {"linked": stated})["linked"].values == 1, stated


def _outcome(
    table: pd.DataFrame, cause: str | None, is_event: np.ndarray, is_followed: np.ndarray
) -> tuple[pd.Categorical, list[str]]:
    codes, labels, notes = np.zeros(len(table), int), ["event"], []
    if cause is not None:
        causes = columns.label_column(table, cause)
        codes, labels = causes.codes, [*map(str, causes.labels)]
        if labels and not isinstance(causes.labels[0], str):
            notes.append(f"The causes are labels in outcome, so write outcome == {labels[0]!r}.")
        if causes.merged:
            notes.append(columns.merged_note(table[columns.find_column(table, cause)], causes))
        codes = np.where(codes == find_levels([NO_EVENT], labels)[0], -1, codes)
        if blank := np.count_nonzero(is_event & (codes < 0)):
            notes.append(
                f"{blank:,} events have no {quoted(cause)}, and their outcome is 'unknown'."
            )
            if "unknown" not in labels:
                labels.append("unknown")
            codes = np.where(codes < 0, labels.index("unknown"), codes)
    used = np.flatnonzero(np.bincount(codes[is_event], minlength=1))
    codes = np.where(is_event, 1 + np.searchsorted(used, codes), np.where(is_followed, 0, -1))
    return pd.Categorical.from_codes(codes, [NO_EVENT, *(labels[at] for at in used)]), notes


def _require_one_for_a_record(
    table: pd.DataFrame,
    options: Mapping[str, object],
    arguments: Mapping[str, object],
    dates: Mapping[str, np.ndarray],
) -> None:
    """Only the event comes with a candidate link. The other dates are the person's own."""
    if "record" not in options:
        return
    record = option_columns(table, {"record": options["record"]})["record"].values
    first = representatives(record + 1)[record + 1]
    for role in (role for role in dates if role != "event"):
        own = np.nan_to_num(dates[role], nan=np.inf)
        if (differs := (own != own[first]) & (record >= 0)).any():
            raise JaxlinkError(
                f"{quoted(arguments[role])} differs between a record's candidates "
                f"{in_rows(differs)}. It must be the person's own, whichever link is true."
            )


def _require_born(lived: np.ndarray, arguments: Mapping[str, object]) -> None:
    if (is_unborn := lived < 0).any():
        raise JaxlinkError(
            f"{quoted(arguments['birth'])} is later than the entry {in_rows(is_unborn)}. "
            "Correct it, or leave it blank. If follow-up starts at birth for some, make that their "
            "entry."
        )


def _new_names(table: pd.DataFrame, new: Mapping[str, Any]) -> list[str]:
    """A table that was followed up and saved may hold the same columns already."""

    def is_same(name: str) -> bool:
        if name == "outcome":
            own = columns.label_column(table, name)
            places = np.array([*find_levels(own.labels, list(new[name].categories)), -1])
            return np.array_equal(places[own.codes], new[name].codes)
        try:
            return np.allclose(columns.numeric_column(table, name), new[name], equal_nan=True)
        except JaxlinkError:
            return False

    if taken := [name for name in new if name in table and not is_same(name)]:
        raise JaxlinkError(
            f"follow_up adds {listed(taken, 9)}, which the table already has with other values. "
            "Rename your own, so that nothing is overwritten."
        )
    return [name for name in new if name not in table]
