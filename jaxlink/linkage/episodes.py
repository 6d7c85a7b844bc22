"""Follow-up cut into bands of age, of calendar time and of time since entry."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.linkage.follow_up import NO_EVENT
from jaxlink.tables import columns

# For each scale, the column that holds its value at entry. Time since entry starts at 0.
SCALES = {"age": "entry_age", "period": "entry_year", "time": None}
SCALE_NAMES = {"age": "attained age", "period": "calendar period", "time": "time since entry"}
_MOST_BANDS, _A_DAY = 200, 1 / 365
_ROUNDING = 1e-9  # years: an exit on a birthday must not spill into the next band
Bands = Mapping[str, np.ndarray]  # by scale, the edges


class Episodes(NamedTuple):
    """Stretches of follow-up, each within one band of every scale."""

    row: np.ndarray
    start: np.ndarray  # in years since entry
    stop: np.ndarray
    is_last: np.ndarray
    bands: list[np.ndarray]  # how many of each scale's edges lie at or below it

    @property
    def years(self) -> np.ndarray:
        return self.stop - self.start


def checked_bands(**given: object) -> dict[str, np.ndarray]:
    found = {}
    for scale, edges in given.items():
        if edges is None:
            continue
        try:
            found[scale] = values = np.array(edges, float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if (
            values.ndim != 1
            or not 2 <= len(values) <= _MOST_BANDS
            or not np.all(np.diff(values) > 0)
        ):
            raise JaxlinkError(
                f"{scale} gives the edges of the bands, from 2 to {_MOST_BANDS} rising numbers. "
                "End with inf to leave the last band open, as in [0, 50, 60, inf]."
            )
    return found


def needed_columns(table: pd.DataFrame, scales: Sequence[str]) -> list[str]:
    """Those that hold these scales' values at entry, once the table is known to be followed up."""
    names = [name for scale in scales if (name := SCALES[scale])]
    for name in ("time", "event", *names):
        if not columns.matching_columns(table, name):
            way_out = "birth" if name == "entry_age" else "entry, event and end"
            raise JaxlinkError(
                f"There is no column {name!r}. Call follow_up with {way_out}, or give those as "
                "flags."
            )
    return names


def origins(table: pd.DataFrame, scales: Sequence[str], *bands: Bands) -> list[np.ndarray]:
    """In years of 365.25 days, 1 January or a birthday can lie just before its own band."""
    found = []
    for scale in scales:
        name = SCALES[scale]
        values = columns.numeric_column(table, name) if name else np.zeros(len(table))
        for first in (own[scale][0] for own in bands if scale in own and name):
            values = np.where((values < first) & (values > first - _A_DAY), first, values)
        found.append(values)
    return found


def band_names(edges: np.ndarray, scale: str = "age") -> list[str]:
    over, under = ("later", "before") if scale == "period" else ("over", "under")

    def name(low: float, high: float) -> str:
        if np.isinf(high):
            return "all" if np.isinf(low) else f"{low:g} and {over}"
        if np.isinf(low):
            return f"{under} {high:g}"
        if np.any(edges[np.isfinite(edges)] % 1):
            return f"{low:g} to {under} {high:g}"
        return f"{low:g}" if high - low == 1 else f"{low:g} to {high - 1:g}"

    return [name(*pair) for pair in pairwise(edges)]


def kept_to(bands: Bands) -> str:
    """For a paper's methods, a sentence on any ends that the bands put to the follow-up."""
    ranges = []
    for scale, edges in bands.items():
        ends = [f"from {edges[0]:g}"] if edges[0] > 0 else []
        if np.isfinite(edges[-1]):
            ends.append(f"up to {edges[-1]:g}")
        if ends:
            ranges.append(f"{SCALE_NAMES[scale]} {' '.join(ends)}")
    return f"Only follow-up and events at {' and '.join(ranges)} were counted." if ranges else ""


def episodes(
    rows: np.ndarray, time: np.ndarray, at_entry: Sequence[np.ndarray], edges: Sequence[np.ndarray]
) -> Iterator[Episodes]:
    """Each of these rows' first episode, then the second of those that have one, and so on.

    A band holds its upper edge, so a death at exactly 60 belongs to the fifties.
    """
    time, at_entry, start = time[rows], [each[rows] for each in at_entry], np.zeros(len(rows))
    bands = [
        np.searchsorted(e, at + _ROUNDING, "right") for e, at in zip(edges, at_entry, strict=True)
    ]
    uppers = [np.append(each, np.inf) for each in edges]
    while len(rows):
        leaves = [u[band] - at for u, band, at in zip(uppers, bands, at_entry, strict=True)]
        stop = reduce(np.minimum, leaves, time)
        is_last = stop >= time - _ROUNDING
        yield Episodes(rows, start, np.where(is_last, time, stop), is_last, bands)
        on = np.flatnonzero(~is_last)
        rows, time, start, at_entry = rows[on], time[on], stop[on], [at[on] for at in at_entry]
        bands = [b[on] + (at[on] <= start + _ROUNDING) for b, at in zip(bands, leaves, strict=True)]


def split_table(
    table: pd.DataFrame, time: np.ndarray, event: np.ndarray, bands: Bands
) -> pd.DataFrame:
    """A row for each episode within the bands, with its own row's position as its index."""
    at_entry = origins(table, list(bands), bands)
    rows = np.flatnonzero(~np.isnan(time + sum(at_entry)))
    none = Episodes(rows[:0], time[:0], time[:0], time[:0] > 0, [rows[:0]] * len(bands))
    rounds = [none, *episodes(rows, time, at_entry, list(bands.values()))]
    row, start, stop, is_last, places = (
        np.concatenate(each, axis=-1) for each in zip(*rounds, strict=True)
    )
    is_inside = np.all(
        [(p > 0) & (p < len(e)) for p, e in zip(places, bands.values(), strict=True)], axis=0
    )
    kept = np.flatnonzero(is_inside)[np.argsort(row[is_inside], kind="stable")]
    row, start, stop, is_last = row[kept], start[kept], stop[kept], is_last[kept]
    found = table.iloc[row].set_axis(row)
    new = {"time": stop - start, "event": event[row] * is_last, "start": start, "stop": stop}
    if "outcome" in found:
        outcome = pd.Categorical(found["outcome"])
        outcome = outcome if NO_EVENT in outcome.categories else outcome.add_categories(NO_EVENT)
        new["outcome"] = pd.Series(outcome).where(new["event"] == 1, NO_EVENT).array
    if "entry_age" in found:
        age = columns.numeric_column(found, "entry_age")
        new |= {"start_age": age + start, "exit_age": age + stop}
    for place, (scale, edges) in zip(places, bands.items(), strict=True):
        new[f"{scale}_band"] = pd.Categorical.from_codes(
            place[kept] - 1, band_names(edges, scale), ordered=True
        )
    return found.assign(**new)


def added_by_split(bands: Bands) -> list[str]:
    return ["start", "stop", "start_age", *(f"{scale}_band" for scale in bands)]
