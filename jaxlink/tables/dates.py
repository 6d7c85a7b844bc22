"""A column of dates, however it was saved, as days since 1970."""

import datetime
import re
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import quoted
from jaxlink.tables.cells import fold, trimmed_cells
from jaxlink.tables.columns import holds_numbers, stored_numbers
from jaxlink.tables.privacy import form_of

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# For dates that are stored as a count: the day that is 0, and how many make a day.
ORIGINS = {
    "excel": ("1899-12-30", 1),
    "excel1904": ("1904-01-01", 1),
    "stata": ("1960-01-01", 1),
    "stata-tc": ("1960-01-01", 86_400_000),
    "sas": ("1960-01-01", 1),
    "sas-datetime": ("1960-01-01", 86_400),
    "spss": ("1582-10-14", 86_400),
    "r": ("1970-01-01", 1),
    "unix": ("1970-01-01", 86_400),
    "years": ("1970-01-01", 1 / 365.25),
}
FOR_ALL = "for_all"  # in the attrs of a column that is one date for every row, and so nobody's own
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_FIRST_YEAR, _LAST_WRITTEN_YEAR, _NEVER = 1500, 2999, 9999
# A count that gives a later year is some other number, such as 195003 for a month.
_LAST_COUNTED_YEAR = 2300
_YEARS = 1800, 2200  # A column with no other numbers holds years.
_CENTURY_FROM = 1940  # a year of two digits is read as the first such year from this one on
_FEWEST_CONVERTED = 5  # dates in text, to show that a spreadsheet converted only some
_MONTHS = [
    "jan ene", "feb fév fev", "mar mär mrz", "apr avr abr", "may mai", "jun juin", "jul juil",
    "aug aoû aou ago", "sep", "oct okt", "nov", "dec déc dez dic",
]  # fmt: skip
_STARTS = {start: month for month, each in enumerate(_MONTHS, 1) for start in each.split()}
# What stays of a cell is its groups: a date before a time, or around it as C's ctime writes one.
_TIME_OF_DAY = (
    r"^(\w{3} \w{3} +\d\d?) \d\d:\d\d:\d\d(?: [A-Z]{3,5})?( \d{4})$"
    r"|^(.{6,}?\d)(?:(?:,?\s+|T|:)\d\d?:\d\d|\s+\d\d?\.\d\d).{0,30}$"
    r"|^(\d{8})T\d{4}.{0,20}$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_COUNT = re.compile(r"-?\d+([.,]\d+)?")


class Dates(NamedTuple):
    days: np.ndarray  # since 1970, with NaN where there is no date
    notes: list[str]
    has_short_year: np.ndarray  # of two digits, so that the century is only a first guess
    counts: np.ndarray  # as they were stored, and NaN where a date was no count


def read_dates(series: pd.Series, order: str | None = None, origin: str | None = None) -> Dates:
    """`order` and `origin` are needed only where the column leaves them open."""
    if series.dtype.kind == "M":
        stamps = pa.array(series)
        stamps = pc.local_timestamp(stamps) if getattr(stamps.type, "tz", None) else stamps
        stamps = stamps.to_numpy(zero_copy_only=False).astype("datetime64[D]")
        days = np.where(np.isnat(stamps), np.nan, stamps.astype(float))
        found = Dates(days, [], np.zeros(len(days), bool), np.full(len(days), np.nan))
    else:
        codes, cells = _distinct(series, keeps_fractions=origin == "years")
        days, notes, is_short, counts = _Reader(series, cells, codes, order, origin).dates()
        is_short = np.append(is_short, False)[codes]
        days, counts = (np.append(own, np.nan)[codes] for own in (days, counts))
        found = Dates(days, notes, is_short, counts)
    is_never = (found.days >= _day(_NEVER, 1, 1)) & (found.days <= _day(_NEVER, 12, 31))
    if is_never.any():
        found.days[is_never] = np.nan
        found.notes.append(
            f"In {quoted(series.name)}, {is_never.sum():,} dates in 9999 were read as blank."
        )
    is_far = (found.days > _day(_LAST_COUNTED_YEAR, 1, 1)) & ~np.isnan(found.counts)
    if (row := first_true(is_far | (found.days < _day(_FIRST_YEAR, 1, 1)))) is not None:
        raise JaxlinkError(
            f"{quoted(series.name)} has a date in row {row + 1} that is not between the years "
            f"{_FIRST_YEAR} and {_LAST_COUNTED_YEAR}. Correct it, name it with --missing, or check "
            "any date_origin."
        )
    return found


def looks_like_a_date(text: str) -> bool:
    """Whether it is meant as one, even if it is no real day."""
    return sum(map(str.isdecimal, text)) >= 5 or bool(_readings(text)[0])


def as_text(day: float) -> str:
    return str(np.datetime64(int(day), "D"))


def _day(year: int, month: int, day: int) -> int:
    return datetime.date(year, month, day).toordinal() - _EPOCH


def _distinct(series: pd.Series, *, keeps_fractions: bool) -> tuple[np.ndarray, list[str]]:
    """Millions of rows hold some thousands of days, once their times of day are gone."""
    if holds_numbers(series):
        numbers = stored_numbers(series).astype(float)
        codes, cells = pd.factorize(numbers if keeps_fractions else np.floor(numbers))
        return codes, list(map(_written, cells.tolist()))
    try:
        codes, cells = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise JaxlinkError(f"{quoted(series.name)} holds nested values, and not dates.") from None
    text = pa.chunked_array([list(map(_written, cells.tolist()))], pa.string())
    text = pc.replace_substring_regex(trimmed_cells(text), _TIME_OF_DAY, r"\1\2\3\4")
    merged, cells = pd.factorize(text.to_numpy())
    return np.append(merged, -1)[codes], cells.tolist()


def _written(cell: object) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, Real) else str(cell)


class _Reader(NamedTuple):
    """Of a column's distinct cells."""

    series: pd.Series
    cells: list[str]
    codes: np.ndarray
    order: str | None
    origin: str | None

    def dates(self) -> Dates:
        counts, is_short = self._counts(), np.zeros(len(self.cells), bool)
        days, is_iso, open_cells = self._counted(counts), is_short.copy(), {}
        for place in np.flatnonzero(np.isnan(counts)).tolist():
            cell = self.cells[place]
            if len(cell) == 10 and cell[4] == cell[7] == "-":
                with suppress(ValueError):
                    days[place] = datetime.date.fromisoformat(cell).toordinal() - _EPOCH
                    is_iso[place] = True
                    continue
            readings, is_short[place] = _readings(cell, is_year_first=self.order == "ymd")
            if not readings:
                raise self._refusal(place, "is not a whole date. Correct it, or leave it blank")
            if "" in readings:
                days[place] = readings[""]
            else:
                open_cells[place] = readings
        notes = []
        if open_cells:
            self._require_unswapped(days[is_iso | ~np.isnan(counts)], open_cells)
            order = self._order_of(open_cells)
            days[list(open_cells)] = [readings[order] for readings in open_cells.values()]
            if not self.order:
                name = quoted(self.series.name)
                notes.append(f"{name} was read as dates with the {ORDERS[order]}.")
        return Dates(days, notes, is_short, counts)

    def _counts(self) -> np.ndarray:
        """So many days would be thousands of years, so 20200131 can be a count only of seconds."""
        is_number = np.array([bool(_COUNT.fullmatch(cell)) for cell in self.cells], bool)
        is_written = np.array(
            [
                len(cell) in (7, 8)
                and cell.isdecimal()
                and (not self.origin or bool(_readings(cell)[0]))
                for cell in self.cells
            ],
            bool,
        )
        if self.origin and ORIGINS[self.origin][1] > 1 and is_written.sum() < 0.9 * len(is_written):
            is_written[:] = False
        found = np.full(len(self.cells), np.nan)
        for place in np.flatnonzero(is_number & ~is_written):
            found[place] = float(self.cells[place].replace(",", "."))
        return found

    def _counted(self, counts: np.ndarray) -> np.ndarray:
        if (place := first_true(~np.isnan(counts))) is None:
            return counts.copy()
        if self.origin is None and are_years(counts):
            raise self._refusal(
                place,
                "looks like a year. Give that column the date_origin 'years' (--date-origin "
                "COL=years), which takes a whole year as its middle",
            )
        if self.origin is None:
            raise self._refusal(
                place,
                "is a number, and programs count days from different dates. Say which one saved "
                f"it, with date_origin (--date-origin): {', '.join(ORIGINS)}",
            )
        first, per_day = ORIGINS[self.origin]
        if self.origin == "years":
            return np.round((counts - 1970 + 0.5 * (np.nanmax(counts % 1) == 0)) / per_day)
        return np.floor(counts / per_day) + np.datetime64(first).astype(int)

    def _require_unswapped(self, converted: np.ndarray, text: dict[int, dict[str, int]]) -> None:
        """A spreadsheet that expects the other order converts just the dates that fit it."""
        stamps = pd.DatetimeIndex(converted.astype("datetime64[D]"))
        fits_both = any({"dmy", "mdy"} <= own.keys() for own in text.values())
        if fits_both or not (stamps.day <= 12).all() or (stamps.day == stamps.month).all():
            return
        is_typed = any(isinstance(cell, datetime.date) for cell in self.series)
        if is_typed or len(stamps) >= _FEWEST_CONVERTED:
            raise JaxlinkError(
                f"{quoted(self.series.name)} mixes text, as in row {self._row(min(text))}, with "
                "dates whose day is never above 12. A spreadsheet has probably swapped their day "
                "and month. Go back to the file as it was before that, or import it as text."
            )

    def _order_of(self, readings: dict[int, dict[str, int]]) -> str:
        """The one order in which every cell is a date."""
        orders = [self.order] if self.order else list(ORDERS)
        for place, own in readings.items():
            if not (left := [order for order in orders if order in own]):
                source = "as date_order says" if self.order else "as the rows above have it"
                raise self._refusal(place, f"is no date with the {ORDERS[orders[0]]}, {source}")
            orders = left
        for place, own in readings.items():
            if len({own[order] for order in orders}) > 1:
                raise self._refusal(
                    place,
                    f"may have the {' or the '.join(ORDERS[order] for order in orders)}, and no "
                    f"other row settles that. State it with date_order (--date-order): "
                    f"{' or '.join(orders)}",
                )
        return orders[0]

    def _row(self, place: int) -> int:
        return int(np.argmax(self.codes == place)) + 1

    def _refusal(self, place: int, fault: str) -> JaxlinkError:
        name, cell = quoted(self.series.name), self.cells[place]
        found = f"{name} has {form_of(cell)} in row {self._row(place)}"
        found = f"{name} is {quoted(cell)}" if self.series.attrs.get(FOR_ALL) else found
        return JaxlinkError(f"{found}, which {fault}.")


def are_years(counts: np.ndarray) -> bool:
    """Apart from a few, which may be codes for unknown."""
    known = counts[~np.isnan(counts)]
    return len(known) > 0 and np.mean((known >= _YEARS[0]) & (known <= _YEARS[1])) > 0.8


def _readings(cell: str, *, is_year_first: bool = False) -> tuple[dict[str, int], bool]:
    """The day in each order that makes one, or under "" if the cell shows its own order.

    Last comes whether its year has only two digits.
    """
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b| de ", " ", _WEEKDAY.sub("", fold(cell)))
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub("[年月日]", " ", text))
    if len(parts) == 1 and parts[0].isdecimal() and len(parts[0]) in (7, 8):
        digits = parts[0].zfill(8)  # A number has lost its leading zero.
        if found := _valid({"": (digits[:4], digits[4:6], digits[6:])}):
            return found, False
        parts = [digits[:2], digits[2:4], digits[4:]]
    words = [part for part in parts if not part.isdecimal()]
    if len(parts) != 3 or len(words) > 1:
        return {}, False
    first, second, third = parts
    orders = {"dmy": (third, second, first), "mdy": (third, first, second)}
    if words:
        month = str(_STARTS.get(words[0][:4]) or _STARTS.get(words[0][:3], 0))
        day, year = (part for part in parts if part.isdecimal())
        if len(day) == 4 or (is_year_first and len(year) <= 2):
            day, year = year, day
        orders = {"": (year, month, day)}
    elif len(first) == 4:
        orders = {"": (first, second, third)}
    elif len(first) == len(third) == 2:
        orders["ymd"] = (first, second, third)
    return _valid(orders), max(map(len, (p for p in parts if p.isdecimal()))) < 4


def _valid(orders: dict[str, tuple[str, str, str]]) -> dict[str, int]:
    found = {}
    for order, (digits, month, day) in orders.items():
        year = int(digits)
        year = _CENTURY_FROM + (year - _CENTURY_FROM) % 100 if len(digits) == 2 else year
        if _FIRST_YEAR <= year <= _LAST_WRITTEN_YEAR or year == _NEVER:
            with suppress(ValueError, OverflowError):
                found[order] = _day(year, int(month), int(day))
    return found
