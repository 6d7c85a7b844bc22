"""Tables from outside the cohort: a population's rates, and a standard population."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import listed, plain, quoted
from jaxlink.estimand.rates.axes import read_bands, require_fixed, scale_columns
from jaxlink.estimand.rates.person_time import Places
from jaxlink.io import columns
from jaxlink.io.labelled import find_groups

_MOST_CELLS = 5_000_000
_PEOPLE_A_GROUP = 10  # A column with fewer to a value may identify them.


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

    @property
    def cells(self) -> tuple[object, ...]:
        """Equal for tables that are laid out alike."""
        return self.levels, {scale: list(own) for scale, own in self.edges.items()}

    def level_codes(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's combination of levels."""
        codes = np.zeros(len(table), np.intp)
        for name, levels in self.levels.items():
            own = columns.label_column(table, name)
            places = np.full(len(own.labels) + 1, -1)
            places[find_groups(table, name, own, levels)] = np.arange(len(levels))
            if (code := first_true(places[:-1] < 0)) is not None:
                row = columns.row_number(table.index, np.argmax(own.codes == code))
                lacking = f"the {quoted(name)} in row {row} of the cohort"
                if len(table) >= _PEOPLE_A_GROUP * len(own.labels):
                    lacking = f"{plain(name)} = {quoted(own.labels[code])}. It has {listed(levels)}"
                raise JaxlinkError(
                    f"{self.name} has no row for {lacking}. Code the column in the same way in "
                    "both, or drop it from that table."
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


def on_wide_bands(name: str, scale: str, starts: np.ndarray) -> Iterator[str]:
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


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Say which table a refusal is about."""
    try:
        yield
    except JaxlinkError as error:
        raise JaxlinkError(f"{name}: {error}") from None


def read_reference(table: pd.DataFrame, cohort: pd.DataFrame, value: str, name: str) -> Reference:
    value = columns.find_column(table, value)
    given = columns.numeric_column(table, value)
    if (given < 0).any() or np.isnan(given).all():
        raise JaxlinkError(f"{quoted(value)} must hold numbers of at least 0.")
    scales, repeats = scale_columns(table)
    others = [own for own in table if own not in (value, *scales.values(), *repeats)]
    shared = {own: named[0] for own in others if (named := columns.matching_columns(cohort, own))}
    levels, starts, ends, codes = {}, {}, {}, []
    for own in [*shared, *scales.values()]:
        labels = columns.label_column(table, own)
        if (labels.codes < 0).any():
            blank = columns.row_number(table.index, labels.codes.argmin())
            raise JaxlinkError(f"{quoted(own)} is blank in row {blank}.")
        if own in shared:
            require_fixed(cohort, shared[own], scales)
            levels[shared[own]], places = labels.labels, np.arange(len(labels.labels))
        else:
            scale = next(scale for scale in scales if scales[scale] == own)
            starts[scale], places, ends[scale] = read_bands(labels.labels, own, scale, cohort)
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
        cause = (
            f" They may differ in {listed(unused)}, which the cohort lacks. Rename a column of "
            "bands age or period, and any other as in the cohort."
        ) * bool(unused)
        raise JaxlinkError(
            f"it has several rows for {found.cell_in_words(cells[row]) or 'everyone'}.{cause}"
        )
    found.values.reshape(-1)[cells] = given
    return found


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
