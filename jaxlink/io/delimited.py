"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxlink.errors import JaxlinkError
from jaxlink.io import layout
from jaxlink.io.cells import MISSING_MARKERS
from jaxlink.io.decoding import to_utf8
from jaxlink.io.escaping import SPREADSHEET_GUARD, quoted
from jaxlink.io.inference import infer_numbers
from jaxlink.io.number_text import looks_numeric
from jaxlink.io.options import ReadOptions

# In order of preference: with decimal commas, a file of semicolons also splits evenly on commas.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200
_END = "\udc00"  # cannot occur in UTF-8
_EXCEL_DELIMITER_LINE = re.compile(rb'"?sep=([\t -~])"?[\t;,]*(\r\n|\r|\n)', re.IGNORECASE)
# A decimal point that cannot be a thousands separator.
_PROVEN_POINT = re.compile(r"-?(0\.\d+|\d+\.(\d{1,2}|\d{4,})|\d{4,}\.\d+)")


class _Row(NamedTuple):
    cells: list[str]
    first_line: int
    last_line: int


class _Body(NamedTuple):
    """The rows beneath the header."""

    data: bytes
    delimiter: str
    skip: int  # lines before the first of them
    names: list[str]


def read_delimited(data: bytes, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    data = to_utf8(data, options.encoding, notes)
    if data.count(b"\0", 0, 4096) > 1:
        raise JaxlinkError(
            "This is not a table in a known format: CSV, TSV, Parquet, Arrow, xlsx, Stata, SAS "
            "or SPSS."
        )
    skip, delimiter = options.skip or 0, options.delimiter
    if declared := _EXCEL_DELIMITER_LINE.match(data):
        skip, delimiter = max(skip, 1), delimiter or declared[1].decode()
    delimiter = delimiter or _find_delimiter(data, skip)
    sample = _sample(data, delimiter, skip)
    position = layout.find_header([row.cells for row in sample], notes, titles=options.skip is None)
    header, first_rows = sample[position], [row.cells for row in sample[position + 1 :]]
    while not header.cells[-1].strip() and len(header.cells) > layout.usual_width(first_rows)[0]:
        header.cells.pop()
    names = [re.sub(SPREADSHEET_GUARD, r"\1", name) for name in layout.column_names(header.cells)]
    body = _Body(data, delimiter, header.last_line, names)

    table = _parse_quickly(body, _decimal_point_columns(names, first_rows, options), options)
    if table is None:
        table = _parse_row_by_row(body, notes)
    proven = ["."] if pa.float64() in table.schema.types else []
    table = layout.without_footer(_without_guards(table, data), notes)
    table = infer_numbers(table, options, notes, delimiter=delimiter, proven=proven)
    return layout.without_empty_rows(table).to_pandas(split_blocks=True)


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")


def _rows(data: bytes, delimiter: str, skip: int) -> Iterator[_Row]:
    # The csv module closes a quotation at the end of the file. This last line shows if it did.
    lines = chain(islice(_lines(data), skip, None), [_END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = skip
    with suppress(csv.Error):  # a cell of more than 128 kB
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield _Row(cells, line + 1, skip + reader.line_num)
            line = skip + reader.line_num
    raise _open_quote(line + 1)


def _open_quote(line: int) -> JaxlinkError:
    return JaxlinkError(f'Line {line} opens a quotation mark (") that is not closed. Remove it.')


def _sample(data: bytes, delimiter: str, skip: int) -> list[_Row]:
    return list(islice(_rows(data, delimiter, skip), _SAMPLE_ROWS))


def _find_delimiter(data: bytes, skip: int) -> str:
    """The delimiter that cuts the most rows into the same number of fields."""

    def evenness(delimiter: str) -> tuple[bool, int, int]:
        try:
            rows = [row.cells for row in _sample(data, delimiter, skip)]
        except JaxlinkError:
            return False, 0, 0
        width, count = layout.usual_width(rows)
        first = next((row for row in rows if len(row) == width), [])
        # Under the wrong delimiter the header is not among the rows that split evenly.
        has_names = count > 0 and not any(map(looks_numeric, first))
        return 2 * count > len(rows) and has_names, count, width if has_names else 0

    present = [mark for mark in _DELIMITERS if mark.encode() in data[:1_000_000]]
    if len(present) == 1 and present != [","]:
        return present[0]
    return max(present, key=evenness, default=",") if len(present) > 1 else ","


def _decimal_point_columns(
    names: list[str], rows: list[list[str]], options: ReadOptions
) -> set[int]:
    """The columns that Arrow can convert as it parses, which is much the fastest way."""
    if options.decimal == ",":
        return set()
    rows = [row for row in rows if len(row) == len(names)]
    return {
        index
        for index, name in enumerate(names)
        if not options.is_identifier(name)
        and any(_PROVEN_POINT.fullmatch(row[index]) for row in rows)
    }


def _parse_quickly(body: _Body, floats: set[int], options: ReadOptions) -> pa.Table | None:
    """Parse with Arrow, or give None if the rows need a closer look."""
    start = sum(len(line.encode()) for line in islice(_lines(body.data), body.skip))
    quotes = body.data.find(b'"', start) >= 0
    if quotes and f'{body.delimiter} "'.encode() in body.data:
        return None  # Arrow takes a quotation mark after a space as part of the cell.
    keys = [str(index) for index in range(len(body.names))]
    for as_float in [floats, set()] if floats else [floats]:
        with suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(body.data).slice(start)),
                pyarrow.csv.ReadOptions(column_names=keys),
                pyarrow.csv.ParseOptions(delimiter=body.delimiter, newlines_in_values=quotes),
                pyarrow.csv.ConvertOptions(
                    column_types={
                        key: pa.float64() if int(key) in as_float else pa.string() for key in keys
                    },
                    null_values=[*MISSING_MARKERS, *options.missing],
                    check_utf8=False,
                ),
            )
            # A stray quotation mark swallows the following rows into one cell.
            if quotes and any(_any_match(column, "[\r\n]") for column in table.columns):
                return None
            return table.rename_columns(body.names)
    return None


def _any_match(column: pa.ChunkedArray, pattern: str) -> bool:
    if not pa.types.is_string(column.type):
        return False
    return bool(pc.any(pc.match_substring_regex(column, pattern)).as_py())


def _parse_row_by_row(body: _Body, notes: list[str]) -> pa.Table:
    width = len(body.names)
    rows = [
        row
        for row in _rows(body.data, body.delimiter, body.skip)
        if "".join(row.cells).strip(" \t\xa0\x1a")
    ]
    while rows and len(rows[-1].cells) < width and layout.is_footer(rows[-1].cells, width):
        layout.note_footer(rows.pop().cells, notes)
    for cells, line, last_line in rows:
        if last_line > line and _swallows_rows(cells, body):
            raise _open_quote(line)
        if len(cells) < width or layout.filled(cells[width:]):
            raise JaxlinkError(
                f"Line {line} has {len(cells)} fields where the header has {width}: "
                f"{quoted(body.delimiter.join(cells))}. Give every row one field per column, "
                f"and put quotation marks around a value that holds {quoted(body.delimiter)}."
            )
    columns = [pa.array([row.cells[index] for row in rows], pa.string()) for index in range(width)]
    return pa.table(columns, names=body.names)


def _swallows_rows(cells: list[str], body: _Body) -> bool:
    """Whether a cell of several lines holds what looks like whole rows of the table."""
    lines = (line.split(body.delimiter) for cell in cells for line in cell.splitlines()[1:])
    return any(len(line) >= len(body.names) and any(map(looks_numeric, line)) for line in lines)


def _without_guards(table: pa.Table, data: bytes) -> pa.Table:
    """Undo what keeps a cell as text in a spreadsheet: '=x, and ="007"."""
    guards = [(b"'", SPREADSHEET_GUARD), (b"=", r'^="([^"]*)"$')]
    columns = table.columns
    for pattern in (pattern for sign, pattern in guards if sign in data):
        columns = [
            pc.replace_substring_regex(column, pattern, r"\1")
            if _any_match(column, pattern)
            else column
            for column in columns
        ]
    return pa.table(columns, names=table.column_names)
