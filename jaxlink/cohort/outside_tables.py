"""Tables from outside the cohort: a population's rates, and a standard population."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label, Source
from jaxlink.cohort.person_time import PersonTime, Places
from jaxlink.core.causes import cause_column
from jaxlink.core.counted import at_face_value
from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import listed, plain, quoted
from jaxlink.linkage.described import Described
from jaxlink.linkage.episodes import SCALE_NAMES, SCALES
from jaxlink.linkage.follow_up import NO_EVENT
from jaxlink.methods.baselines import Naive
from jaxlink.model.sample import Sample
from jaxlink.tables import columns
from jaxlink.tables.categories import find_levels
from jaxlink.tables.cells import name_key
from jaxlink.tables.labelled import as_held, find_groups
from jaxlink.tables.read.table import load_table

# Which columns of a table of rates or weights are bands of time, and which are fixed traits.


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


# Tables from outside the cohort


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
    found = Reference(name, starts, levels, values=np.full(shape, np.nan), notes=notes, ends=ends)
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


# A population's rates, of the cause and in the unit that the cohort's events have.


_NAME = "The table of population rates"
_EVERY_CAUSE = ("all", "all causes", "all cause", "all-cause", "any", "total")
# A whole cohort's SMR beyond these is likelier to come from a wrong unit: a percentage, or a day.
_LOWEST_SMR, _HIGHEST_SMR = 0.05, 100
_MANY_EXPECTED, _FEW_OBSERVED = 100, 5


def population_rates(source: Source, linkage: Described, causes: list[Label] | None) -> Reference:
    """With a column of causes, the sum of the rates of those that are counted."""
    with reading(_NAME):
        parts = _by_cause(load_table(source), linkage, causes)
        found, *others = (read_reference(own, linkage.table, "rate", _NAME) for own in parts)
        if any(own.cells != found.cells for own in others):
            raise JaxlinkError("its causes have different bands or groups. Give all the same rows.")
    for scale, starts in found.starts.items():
        found.notes.extend(on_wide_bands(found.name, scale, starts))
    return found._replace(values=found.values + sum(own.values for own in others))


def _by_cause(
    table: pd.DataFrame, linkage: Described, causes: list[Label] | None
) -> list[pd.DataFrame]:
    source = cause_column(linkage)
    names = [
        own for n in (source, "cause", "outcome") for own in columns.matching_columns(table, n)
    ]
    if not names:
        return [table]
    own = columns.label_column(table, names[0])
    held = as_held(linkage.table, source, own.labels) if source in linkage.table else own.labels
    if causes is None:
        places = [max(find_levels(_EVERY_CAUSE, own.labels))]
        # A table's one cause may be what every event is, unless the cohort has others beside it.
        if places == [-1] and len(held) == 1 and not _is_among_others(held[0], linkage.table):
            places = [0]
        if places == [-1]:
            raise JaxlinkError(
                f"it has rates for {listed(own.labels)}, and events of every cause are counted. "
                f"Name the causes with outcome (--outcome), or add the rates up and drop "
                f"{quoted(names[0])}."
            )
    elif -1 in (places := find_levels(causes, held)):
        raise JaxlinkError(
            f"it has rates for {listed(own.labels)}, and none for "
            f"{quoted(causes[places.index(-1)])}. Add those or, if its rates are already those of "
            f"your outcome, drop {quoted(names[0])}."
        )
    return [table[own.codes == at].drop(columns=names[0]) for at in dict.fromkeys(places)]


def _is_among_others(cause: Label, cohort: pd.DataFrame) -> bool:
    labels = columns.label_column(cohort, "outcome").labels if "outcome" in cohort else []
    return find_levels([cause], labels) != [-1] and len({*labels} - {NO_EVENT}) > 1


def require_plausible_unit(sample: Sample, table: PersonTime) -> None:
    """No rate is too high or too low by itself, so the cohort's own events are the measure."""
    rows = at_face_value(Naive(), replace(sample, scale=1.0))
    observed, expected = (np.sum(rows.totals(own)) for own in (table.events, table.exposure))
    is_telling = expected > min(_MANY_EXPECTED, 2 * sample.count())
    is_low = is_telling and observed < _LOWEST_SMR * expected
    if is_low or observed - _FEW_OBSERVED > _HIGHEST_SMR * expected > 0:
        raise JaxlinkError(
            f"The cohort has {observed:,.0f} events, and the population's rates would give it "
            f"{expected:,.6g}, so they seem to be in another unit than events a person-year. Say "
            "how many person-years they are for with per (--per): 1000 for rates per 1,000, "
            "0.002738 for rates a day, or 1 if they are right as they are."
        )
