"""Tables from outside the cohort: a population's rates, and a standard population."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label, Source
from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import listed, plain, quoted
from jaxlink.estimand.rates.person_time import Places
from jaxlink.io import columns
from jaxlink.io.labelled import find_groups
from jaxlink.io.read.table import load_table

_NAMES = {"age": ("age", "age_group", "age_band"), "period": ("period", "year")}
_HIGHEST_RATE = 2.0  # a person-year. Even centenarians die at well under that.
_MOST_CELLS = 5_000_000
_BAND = re.compile(
    r"(\d+(?:\.\d+)?)\s*(?:\+|and (?:over|later)|or more"
    r"|(?:-|–|to)\s*(\d+(?:\.\d+)?))?(?: years?)?",
    re.I,
)


class Reference(NamedTuple):
    """A value for each band of some scales and each level of some columns, or NaN."""

    name: str
    starts: dict[str, np.ndarray]  # by scale, where its bands begin. The last is open.
    levels: dict[str, list[Label]]  # by the cohort's column
    values: np.ndarray  # by those columns, and then by those scales
    notes: list[str]
    ends: dict[str, float]  # by scale, where the last band ends if it was written with an end

    @property
    def edges(self) -> dict[str, np.ndarray]:
        return {scale: np.append(own, self.ends[scale]) for scale, own in self.starts.items()}

    def level_codes(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's combination of levels."""
        codes = np.zeros(len(table), np.intp)
        for name, levels in self.levels.items():
            own = columns.label_column(table, name)
            places = np.full(len(own.labels) + 1, -1)
            places[find_groups(table, name, own, levels)] = np.arange(len(levels))
            if (code := first_true(places[:-1] < 0)) is not None:
                raise JaxlinkError(
                    f"{self.name} has no row for {plain(name)} = {quoted(own.labels[code])}. It "
                    f"has {listed(levels)}. Code the column in the same way in both."
                )
            codes = codes * len(levels) + places[own.codes]
        return codes

    def at(self, codes: np.ndarray, places: Places) -> np.ndarray:
        for scale, starts in self.starts.items():
            rising, own = places[scale]
            if len(own) and rising[own.min()] < starts[0]:
                raise JaxlinkError(
                    f"{self.name} starts at {scale} {starts[0]:g}, and some follow-up is earlier. "
                    f"Add those rates, or leave that follow-up out: {scale}=[{starts[0]:g}, inf]."
                )
            if len(own) and rising[own.max()] >= self.ends[scale]:
                raise JaxlinkError(
                    f"{self.name} ends at {scale} {self.ends[scale]:g}, and some follow-up is "
                    f"later. Add those rates, write the last band as {starts[-1]:g}+, or leave "
                    f"that follow-up out: {scale}=[{starts[0]:g}, {self.ends[scale]:g}]."
                )
            codes = codes * len(starts) + (np.searchsorted(starts, rising, "right") - 1)[own]
        found = self.values.ravel()[codes]
        if (is_gap := np.isnan(found)).any():
            gaps = np.unique(codes[is_gap])
            others = " and some other cells" if len(gaps) > 1 else ""
            raise JaxlinkError(
                f"{self.name} has no rate for {self.cell_in_words(gaps[0])}{others}, where "
                "the cohort has follow-up. Add it."
            )
        return found

    def cell_in_words(self, code: int) -> str:
        axes = self.levels | {scale: [f"{s:g}" for s in own] for scale, own in self.starts.items()}
        places = np.unravel_index(code, self.values.shape)
        return plain(
            ", ".join(f"{n} = {own[at]}" for (n, own), at in zip(axes.items(), places, strict=True))
        )


def population_rates(source: Source, cohort: pd.DataFrame) -> Reference:
    found = read_reference(source, cohort, "rate", "The table of population rates")
    if np.nanmax(found.values) > _HIGHEST_RATE:
        raise JaxlinkError(
            f"{found.name} holds a rate of {np.nanmax(found.values):g}. It must be in events a "
            "person-year, so divide any that is per 1,000 or per 100,000."
        )
    for scale, starts in found.starts.items():
        found.notes.extend(_on_wide_bands(found.name, scale, starts))
    return found


def _on_wide_bands(name: str, scale: str, starts: np.ndarray) -> Iterator[str]:
    """Refuse what looks like a lost row. Ages often widen at either end, so those get a note."""
    widths = np.diff(starts)
    if len(widths) < 2:
        return
    usual = pd.Series(widths).mode().min()
    places = np.flatnonzero(widths == usual)
    if 2 * len(places) < len(widths):  # No width is the usual one.
        return
    for at in np.flatnonzero((widths > usual) & (widths % usual == 0) & (starts[:-1] > 0)):
        lacking = f"{name} has no row for {scale} = {starts[at] + usual:g}"
        if places[0] < at < places[-1] or (scale != "age" and len(places) > 1):
            raise JaxlinkError(
                f"{lacking}, though its other bands are evenly spaced. Add it. If the band before "
                "is really that wide, repeat its rate."
            )
        yield f"{lacking}, so the rate at {starts[at]:g} is used up to {starts[at + 1]:g}."


def read_reference(source: Source, cohort: pd.DataFrame, value: str, name: str) -> Reference:
    try:
        table = load_table(source)
        return _read(table, cohort, columns.find_column(table, value), name)
    except JaxlinkError as error:
        raise JaxlinkError(f"{name}: {error}") from None


def _read(table: pd.DataFrame, cohort: pd.DataFrame, value: str, name: str) -> Reference:
    given = columns.numeric_column(table, value)
    if (given < 0).any() or np.isnan(given).all():
        raise JaxlinkError(f"{quoted(value)} must hold numbers of at least 0.")
    scales = {
        scale: named[0]
        for scale, names in _NAMES.items()
        if (named := [own for each in names for own in columns.matching_columns(table, each)])
    }
    others = [own for own in table if own != value and own not in scales.values()]
    shared = {own: named[0] for own in others if (named := columns.matching_columns(cohort, own))}
    levels, starts, ends, codes = {}, {}, {}, []
    for own in [*shared, *scales.values()]:
        labels = columns.label_column(table, own)
        if (labels.codes < 0).any():
            raise JaxlinkError(f"{quoted(own)} is blank in row {labels.codes.argmin() + 1}.")
        if own in shared:
            levels[shared[own]], places = labels.labels, np.arange(len(labels.labels))
        else:
            scale = next(scale for scale in scales if scales[scale] == own)
            bands = np.array([_band(each, own) for each in labels.labels])
            starts[scale], places = np.unique(bands[:, 0], return_inverse=True)
            ends[scale] = _end_of(bands, starts[scale], own)
        codes.append(places[labels.codes])
    shape = [*map(len, levels.values()), *map(len, starts.values())]
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        raise JaxlinkError(f"its columns {listed([*shared, *scales])} make too many combinations.")
    cells = np.ravel_multi_index(codes, shape) if shape else np.zeros(len(table), int)
    unused = [own for own in others if own not in shared]
    notes = list(table.attrs["notes"])
    if unused:
        notes.append(f"{name} has {listed(unused)}, which the cohort lacks, so that was not used.")
    found = Reference(name, starts, levels, np.full(shape, np.nan), notes, ends)
    if (row := first_true(pd.Series(cells).duplicated())) is not None:
        cause = f" They may differ in {listed(unused)}, which the cohort lacks." if unused else ""
        raise JaxlinkError(
            f"it has several rows for {found.cell_in_words(cells[row]) or 'everyone'}.{cause}"
        )
    found.values.reshape(-1)[cells] = given
    return found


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


def standard_weights(standard: Reference, edges: np.ndarray) -> np.ndarray:
    """By any levels and then by these bands of age, adding up to 1."""
    starts = standard.starts["age"]
    if refused := list(edges[~np.isin(edges, standard.edges["age"])]):
        raise JaxlinkError(
            f"{standard.name} cannot be cut at age {refused[0]:g}. The edges of its bands are "
            f"{', '.join(f'{own:g}' for own in standard.edges['age'])}."
        )
    if (code := first_true(np.isnan(standard.values))) is not None:
        raise JaxlinkError(f"{standard.name} has no weight for {standard.cell_in_words(code)}.")
    is_inside = (edges[:-1] <= starts[:, None]) & (starts[:, None] < edges[1:])
    weights = standard.values.reshape(-1, len(starts)) @ is_inside
    if not weights.sum():
        raise JaxlinkError(f"{standard.name} has no weight at those ages.")
    return weights / weights.sum()
