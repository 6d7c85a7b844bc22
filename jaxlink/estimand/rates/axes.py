"""Which columns of a table of rates or weights are bands of time, and which are fixed traits."""

import re

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import quoted
from jaxlink.io import columns
from jaxlink.io.cells import name_key
from jaxlink.linkage.episodes import SCALE_NAMES, SCALES

_OF_BANDS = "((gr(ou)?p?|gp|band|cat(egory)?|class|range|interval|start|from|lower|year|yr)s?)*"
_NAMES = {
    "age": re.compile(f"(attained|current|start|min)?ages?(min)?{_OF_BANDS}"),
    "period": re.compile(f"(cal|calendar)?(period|year|yr){_OF_BANDS}"),
}
_FIXED = re.compile("entry|baseline|birth|born|diagnosis")  # in the name of a trait
_BAND = re.compile(
    r"(?:≥|>=)?\s*(\d+(?:\.\d+)?)\s*(?:\+|plus|(?:and|or) (?:over|older|later|more)"
    r"|(?:-|–|to)\s*(\d+(?:\.\d+)?))?(?: years?)?",
    re.I,
)
_RANGE_OF_AGES, _YEAR = re.compile(r"\d\d?\s*(-|–|to)\s*\d"), re.compile(r"(18|19|20)\d\d")
_MOST_CODES = 25  # of groups that are numbered from 0 or 1
_FEWEST_ROWS = 20  # With fewer, a trait may follow age by chance.


def scale_columns(table: pd.DataFrame) -> tuple[dict[str, str], list[str]]:
    """The column of each scale, and any others that only name its bands again."""
    keys = {own: re.sub("[^a-z]", "", name_key(own)) for own in table}
    scales, repeats = {}, []
    for scale, pattern in _NAMES.items():
        named = [own for own, key in keys.items() if pattern.fullmatch(key)]
        if named := sorted(named, key=lambda own: (keys[own] != scale, -table[own].nunique())):
            scales[scale], by_band = named[0], table.groupby(named[0], observed=True)
            repeats += [own for own in named[1:] if by_band[own].nunique().max() <= 1]
    return scales, repeats


def require_fixed(cohort: pd.DataFrame, name: str, scales: dict[str, str]) -> None:
    """Refuse a column that may stand for a scale that the table lacks, as people move on in it."""
    if _FIXED.search(name_key(name)):
        return
    own = columns.label_column(cohort, name)
    texts = [str(label) for label in own.labels]
    are_years = all(map(_YEAR.match, texts))
    may_be = {
        "age": any(map(_RANGE_OF_AGES.match, texts))
        or (not are_years and _follows(own.codes, _at_entry(cohort, "age"))),
        "period": are_years and _follows(own.codes, _at_entry(cohort, "period")),
    }
    for scale in (scale for scale in may_be if may_be[scale] and scale not in scales):
        raise JaxlinkError(
            f"{quoted(name)} looks like bands of {scale}, and the cohort's column of that name "
            f"would keep each person in one band. To go by {SCALE_NAMES[scale]}, rename it {scale} "
            "in this table, and give where each band starts. If it is fixed at entry, rename it "
            f"{quoted(f'entry_{name}')} in both."
        )


def _at_entry(cohort: pd.DataFrame, scale: str) -> pd.Series:
    names = columns.matching_columns(cohort, str(SCALES[scale]))
    return pd.Series(columns.numeric_column(cohort, names[0]) if names else [], dtype=float)


def _follows(codes: np.ndarray, values: pd.Series) -> bool:
    """Whether each level has a stretch of the values to itself, apart from a few at its ends."""
    if len(values) < _FEWEST_ROWS:
        return False
    by_level = values[codes >= 0].groupby(codes[codes >= 0])
    low, high = (np.sort(by_level.quantile(share)) for share in (0.1, 0.9))
    return len(low) > 1 and bool(np.all(high[:-1] < low[1:]))


def read_bands(
    labels: list[Label], name: str, scale: str, cohort: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray, float]:
    """Where the bands start, each label's place among those, and where the last band ends."""
    bands = np.array([_band(each, name) for each in labels])
    starts, places = np.unique(bands[:, 0], return_inverse=True)
    are_counted = starts[0] <= 1 < len(starts) <= _MOST_CODES and np.all(np.diff(starts) == 1)
    are_bare = all(str(each).isdecimal() for each in labels)
    if are_counted and are_bare and _at_entry(cohort, scale).max() > starts[-1] + 5:
        raise JaxlinkError(
            f"{quoted(name)} runs from {starts[0]:g} to {starts[-1]:g}, which look like the codes "
            f"of groups. Give the {scale} at which each band starts, or write the last as "
            f"{starts[-1]:g}+."
        )
    return starts, places, _end_of(bands, starts, name)


def _band(label: Label, name: str) -> tuple[float, float]:
    """Where it starts, and the last value that is written for it, or NaN."""
    if re.match(r"<|under ", str(label), re.I):
        return 0.0, np.nan
    if band := _BAND.fullmatch(str(label)):
        return float(band[1]), float(band[2] or np.nan)
    raise JaxlinkError(
        f"{quoted(name)} holds {quoted(label)}. Give the number at which each band starts."
    )


def _end_of(bands: np.ndarray, starts: np.ndarray, name: str) -> float:
    """Of the last band. 50-54 and 50-55 both reach 55, and the other bands show which is meant."""
    following = np.append(starts, np.nan)[np.searchsorted(starts, bands[:, 0]) + 1]
    short = following - bands[:, 1]
    if (row := first_true((short > 1) | (short < 0))) is not None:
        start, last = bands[row]
        raise JaxlinkError(
            f"{quoted(name)} has a band {start:g}-{last:g}, and the next does not start where it "
            "ends."
        )
    last = np.max(np.nan_to_num(bands[np.isnan(following), 1], nan=np.inf))
    return float(last + (0 if (short == 0).any() else 1))
