"""The fields that a reviewer compares: from the table, or from the two files by their IDs."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Names, Source
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.review.wave import Wave
from jaxlink.tables.categories import clean_label
from jaxlink.tables.cells import name_key
from jaxlink.tables.columns import find_column, matching_columns
from jaxlink.tables.date_text import mostly_dates
from jaxlink.tables.dates import as_text, read_dates
from jaxlink.tables.read.table import load_table

_ENDINGS = [("_a", "_b"), ("_l", "_r"), ("_x", "_y"), ("_1", "_2")]
_DIGITS = re.compile(r"\d{7,8}")
_TELLING = re.compile(
    r"((match|link(age)?) ?(weight|prob(ability)?|score)|score|posterior|band)( link)?"
    r"|review .*|to review|is match|is best|answer .*"
)


class Field(NamedTuple):
    label: str
    sides: list[list[str] | None]  # each file's text for every drawn pair, or None if it has none


class _Source(NamedTuple):
    name: str
    column: pd.Series  # whole, so that every row may help to settle how its dates are written
    rows: np.ndarray


def fields_of(
    wave: Wave,
    show: Sequence[str | tuple[str, str]],
    files: Sequence[Source] | None,
    ids: Names | None,
) -> list[Field]:
    if not (show := [show] if isinstance(show, str) else list(show or ())):
        raise JaxlinkError("Name the fields that reviewers should compare, with show (--show).")
    records = [] if files is None else _records(wave, files, ids)
    hidden, fields = {name_key(name) for name in wave.telling}, []
    for item in show:
        names = (
            item.split("=")
            if isinstance(item, str) and not matching_columns(wave.table, item)
            else item
        )
        names = [names] if isinstance(names, str) else list(names)
        if len(names) > 2 or not all(isinstance(name, str) for name in names):
            raise JaxlinkError(
                f"A field is a name, or a name for each file, and not {quoted(item)}."
            )
        sources = _from_files(records, names) or _from_table(wave, names)
        keys = {name_key(name) for name in (*names, *(each.name for each in sources if each))}
        if keys & hidden or any(map(_TELLING.fullmatch, keys)):
            warn(
                f"{listed(names)} was left out. Reviewers who see the score, its band or the "
                "outcome make errors that follow it, and the review is then no longer blind.",
                stacklevel=4,
            )
        else:
            fields.append(
                Field(
                    " / ".join(names).replace("_", " "), [each and _texts(each) for each in sources]
                )
            )
    if not fields:
        raise JaxlinkError(
            "No field is left to show. Name identifiers, such as names and dates of birth."
        )
    return fields


def _from_table(wave: Wave, names: list[str]) -> list[_Source | None]:
    table = wave.table
    if len(names) == 1:
        paired = ([names[0] + end for end in ends] for ends in _ENDINGS)
        names = next((own for own in paired if all(matching_columns(table, n) for n in own)), names)
    found = [find_column(table, name) for name in names]
    sources: list[_Source | None] = [_Source(name, table[name], wave.rows) for name in found]
    is_second = found[0].endswith(tuple(ends[1] for ends in _ENDINGS))
    return sources if len(found) == 2 else [None, *sources] if is_second else [*sources, None]


def _from_files(
    records: list[tuple[pd.DataFrame, np.ndarray]], names: list[str]
) -> list[_Source | None]:
    sources: list[_Source | None] = []
    for (file, rows), name in zip(records, names * 2, strict=False):
        own = matching_columns(file, name)
        sources.append(_Source(own[0], file[own[0]], rows) if own else None)
    return sources if (all if len(names) == 2 else any)(sources) else []


def _records(wave: Wave, files: Any, ids: Any) -> list[tuple[pd.DataFrame, np.ndarray]]:
    """Each file, and the row of it that each drawn pair has."""
    ids = [ids] * 2 if ids is None or isinstance(ids, str) else ids
    if not (isinstance(files, Sequence) and len(files) == len(ids) == 2):
        raise JaxlinkError(
            "Give the two files that were linked, in their order, and any ID column of each."
        )
    found = []
    for side, (source, name) in enumerate(zip(files, ids, strict=True)):
        file = load_table(source, identifiers=[name] if name else [])
        which = ("first", "second")[side]
        names = (
            [find_column(file, name)]
            if name
            else [n for n in file if re.search(r"(\b|unique|rec)id\b", name_key(n))]
        )
        usable = [(n, own[0]) for n in names if (own := _in_table(wave.table, n, side))]
        if len(usable) != 1:
            raise JaxlinkError(
                f"It is unclear which column of the {which} file is its ID in the table. Name both "
                "with ids (--ids)."
            )
        known, wanted = (
            pd.Index(map(_key, own))
            for own in (file[usable[0][0]], wave.table[usable[0][1]].iloc[wave.rows])
        )
        if known[known.isin(wanted)].has_duplicates or not wanted.isin(known).all():
            raise JaxlinkError(
                f"The {which} file must hold each drawn {quoted(usable[0][1])} exactly once, and "
                "does not. Check that the files are in the order in which they were joined."
            )
        rows = np.flatnonzero(known.isin(wanted))
        found.append((file, rows[known[rows].get_indexer(wanted)]))
    return found


def _in_table(table: pd.DataFrame, name: str, side: int) -> list[str]:
    return [
        own
        for end in (*(ends[side] for ends in _ENDINGS), "")
        for own in matching_columns(table, name + end)
    ]


def _key(value: object) -> str:
    text = str(clean_label(value))
    return text.lstrip("0") if text.isdecimal() else text


def _texts(source: _Source) -> list[str]:
    """Dates are all written in one way, so that two files' habits do not look like differences."""
    cells = source.column.iloc[source.rows]
    texts = [str(clean_label(cell)) for cell in cells.dropna()]
    # If every cell of eight digits makes a date, they are no IDs.
    if cells.dtype.kind == "M" or mostly_dates(texts) or all(map(_DIGITS.fullmatch, texts)):
        with suppress(JaxlinkError):
            if not (dates := read_dates(source.column)).has_short_year.any():
                return ["" if np.isnan(day) else as_text(day) for day in dates.days[source.rows]]
    return [
        "" if pd.isna(cell) is True else cell if isinstance(cell, str) else str(clean_label(cell))
        for cell in cells
    ]
