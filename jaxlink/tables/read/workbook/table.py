"""The table on a sheet of a workbook."""

import io
import zipfile
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain, product
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxlink.escaping import quoted
from jaxlink.tables.cells import MISSING_MARKERS
from jaxlink.tables.originals import WRITTEN
from jaxlink.tables.read import layout
from jaxlink.tables.read.inference import infer_numbers
from jaxlink.tables.read.options import ReadOptions
from jaxlink.tables.read.workbook.sheets import (
    SAMPLE_ROWS,
    Merge,
    Sheet,
    is_filled,
    uncalculated,
    within_limit,
)

# Merged ranges in the header and the body of a sheet's table.


def merged_header(
    rows: list[list[Any]], merges: list[Merge], top: int, notes: list[str]
) -> tuple[list[object], int]:
    """The name of each column, and the first row beneath the names.

    Columns under one merged name all take it, unless a lower row of the header tells them apart.
    """
    header, single = list(rows[top]), {i for i, cell in enumerate(rows[top]) if is_filled(cell)}
    start = end = top + 1
    for merge in (merge for merge in merges if top in merge.rows):
        end = max(end, min(merge.rows.stop, len(rows)))
        for index in range(merge.columns.start, min(merge.columns.stop, len(header))):
            header[index] = rows[merge.rows.start][merge.columns.start]
            single.discard(index)
    # A value beneath a name that is not merged shows that the data have begun.
    while start < end and not any(is_filled(rows[start][index]) for index in single):
        pairs = zip(header, rows[start], strict=True)
        header = [lower if is_filled(lower) else upper for upper, lower in pairs]
        start += 1
    if start > top + 1:
        notes.append(f"The header takes rows {top + 1} to {start}. Its lowest names were used.")
    return header, start


def fill_merged(
    rows: list[list[Any]],
    merges: list[Merge],
    body: list[int],
    names: dict[int, str],
    notes: list[str],
) -> None:
    """Give the value of a range that starts in one of the `body` rows to its other cells."""
    counts: Counter[int] = Counter()
    for merge in merges:
        numbers = body[bisect_left(body, merge.rows.start) : bisect_left(body, merge.rows.stop)]
        columns = [index for index in names if index in merge.columns]
        is_heading = len(columns) == len(names) > 1
        if is_heading or numbers[:1] != [merge.rows.start]:
            continue
        for number, index in list(product(numbers, columns))[1:]:
            rows[number][index] = rows[merge.rows.start][merge.columns.start]
            counts[index] += 1
    if counts:
        each = ", ".join(f"{counts[index]:,} in {quoted(names[index])}" for index in sorted(counts))
        notes.append(f"Merged cells were given the value of their range: {each}.")


# The table on a sheet of a workbook


def read_workbook(data: bytes, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    sheet = _read_sheet(data, options.sheet, notes)
    skip = options.skip or 0
    sample = [_as_text(row) for row in sheet.rows[skip : skip + SAMPLE_ROWS]]
    top = skip + layout.find_header(sample, notes, titles=options.skip is None)
    width = max(map(len, sheet.rows))
    blank = [None] * width  # shared, since a stray cell may lie a million rows down
    rows = [[*row, *blank[len(row) :]] if any(map(is_filled, row)) else blank for row in sheet.rows]
    # Titles and footers are told by their empty cells, so merged ranges are filled in last.
    merges = [
        merge
        for merge in sheet.merges
        if merge.rows.start < len(rows)
        and merge.columns.start < width
        and is_filled(rows[merge.rows.start][merge.columns.start])
    ]
    header, start = merged_header(rows, merges, top, notes)
    body = [number for number in range(start, len(rows)) if rows[number] is not blank]
    used = [i for i in range(width) if any(is_filled(rows[n][i]) for n in chain([top], body))]
    names = layout.column_names(_as_text([header[index] for index in used]))
    text = pa.table(
        [pa.array(_as_text(rows[n][index] for n in body), pa.string()) for index in used],
        names=names,
    )
    body = body[: layout.without_footer(text, notes).num_rows]
    _refuse_placeholders(sheet, set(body))
    fill_merged(rows, merges, body, dict(zip(used, names, strict=True)), notes)
    cells = list(within_limit(([rows[n][index] for index in used] for n in body), len(data)))
    return _typed_frame(names, cells, options, notes)


def _read_sheet(data: bytes, wanted: str | int | None, notes: list[str]) -> Sheet:
    parts = zipfile.ZipFile(io.BytesIO(data)).namelist() if data.startswith(b"PK") else []
    if "[Content_Types].xml" in parts:
        from jaxlink.tables.read.workbook.xlsx import read_sheet
    else:
        from jaxlink.tables.read.workbook.xls_ods import read_sheet
    return read_sheet(data, wanted, notes)


def _refuse_placeholders(sheet: Sheet, body: set[int]) -> None:
    """A library that cannot calculate stores 0 for each formula, unless it is given the result."""
    formula_rows = defaultdict(list)
    for row, column in sheet.unverified:
        if row in body:
            formula_rows[column].append(row)
    for column, rows in formula_rows.items():
        if all(str(sheet.rows[row][column]) in ("0", "0.0", "None") for row in rows):
            stored = "no calculated result: all in its column store 0 or nothing"
            raise uncalculated(rows[0], column, stored)


def _as_text(cells: Any) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]


def _typed_frame(
    names: list[str], body: list[Sequence[Any]], options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Cells stored as numbers are taken as they are. Only cells of text are interpreted."""
    columns = [[row[index] for row in body] for index in range(len(names))]
    text = [
        pa.array([c if isinstance(c, str) else None for c in cs], pa.string()) for cs in columns
    ]
    frame = infer_numbers(pa.table(text, names=names), options, notes)
    for position, (cells, (name, read)) in enumerate(zip(columns, frame.items(), strict=True)):
        if all(cell is None or isinstance(cell, str) for cell in cells):
            continue
        if frame.attrs[WRITTEN].pop(name, None) is not None and not options.is_verbatim(name):
            read = read.mask(read.isin(MISSING_MARKERS))
        pairs = zip(cells, read.astype(object).where(read.notna(), None), strict=True)
        merged = [new if isinstance(old, str) else old for old, new in pairs]
        frame.isetitem(position, pd.Series(merged).array)
    return frame
