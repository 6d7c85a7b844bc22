"""CSV, TSV and their relatives."""

import codecs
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
from jaxlink.escaping import SPREADSHEET_GUARD, quoted
from jaxlink.tables.cells import MISSING_MARKERS
from jaxlink.tables.number_text import looks_numeric
from jaxlink.tables.read import layout
from jaxlink.tables.read.inference import infer_numbers
from jaxlink.tables.read.options import ReadOptions

# Bytes to UTF-8.


_WESTERN = "cp1252"
# Among all that it knows, the library takes Western names for Baltic or Central European ones.
_ENCODINGS = [
    *[_WESTERN, "utf_16", "utf_32", "cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256"],
    *["gb18030", "cp950", "cp949", "cp932", "euc_jp"],
]
_ACCENT_IN_UTF8 = re.compile(rb"[a-z]\xc3[\x80-\xbf]")


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = "utf-8-sig" if data.startswith(codecs.BOM_UTF8) else encoding
    if encoding is None and data.isascii():
        return data
    try:
        return data.decode(encoding or "utf-8").encode()
    except UnicodeError as error:
        # In a file that is partly UTF-8, any guess would spell one label in two ways.
        if encoding is not None or _ACCENT_IN_UTF8.search(data):
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise JaxlinkError(
                f"Line {line} is not valid {encoding or 'UTF-8, as others are'}. Name the file's "
                "encoding with --encoding, or save it as UTF-8."
            ) from None
    from charset_normalizer import from_bytes

    found = [
        name
        for each in from_bytes(data, cp_isolation=_ENCODINGS)
        for name in each.could_be_from_charset
    ]
    encoding = _WESTERN if _WESTERN in found or not found else found[0]
    if not encoding.startswith("utf"):
        notes.append(f"The file is not UTF-8, and was read as {encoding}; --encoding changes that.")
    return to_utf8(data, encoding, notes)


# Text to a table


# In order of preference: with decimal commas, a file of semicolons also splits evenly on commas.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200
_END = "\udc00"  # cannot occur in UTF-8
_EXCEL_DELIMITER_LINE = re.compile(rb'"?sep=([\t -~])"?[\t;,]*(\r\n|\r|\n)', re.IGNORECASE)
# More decimals than a thousands separator or a dotted code, such as 250.10, would have.
_MEASUREMENT = re.compile(r"-?\d+\.\d{6,}")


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
            "This is not a table in a known format: CSV, TSV, Parquet, Arrow, Excel, ods, "
            "Stata, SAS or SPSS. If it is text in UTF-16, give --encoding utf-16-le."
        )
    skip, delimiter = options.skip or 0, options.delimiter
    if declared := _EXCEL_DELIMITER_LINE.match(data):
        skip, delimiter = max(skip, 1), delimiter or declared[1].decode()
    delimiter = delimiter or _find_delimiter(data, skip)
    data = _with_double_quotes(data, delimiter, skip)
    sample = _sample(data, delimiter, skip, notes)
    position = layout.find_header([row.cells for row in sample], notes, titles=options.skip is None)
    header, first_rows = sample[position], [row.cells for row in sample[position + 1 :]]
    while not header.cells[-1].strip() and len(header.cells) > layout.usual_width(first_rows)[0]:
        header.cells.pop()
    names = [re.sub(SPREADSHEET_GUARD, r"\1", name) for name in layout.column_names(header.cells)]
    body = _Body(data, delimiter, header.last_line, names)

    table = _parse_quickly(body, _measurements(names, first_rows, options))
    table = _parse_row_by_row(body, notes) if table is None else layout.without_footer(table, notes)
    proven = ["."] if pa.float64() in table.schema.types else []
    table = layout.without_empty_rows(_without_guards(table, data))
    return infer_numbers(table, options, notes, delimiter=delimiter, proven=proven)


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


def _sample(data: bytes, delimiter: str, skip: int, notes: list[str]) -> list[_Row]:
    rows = list(islice(_rows(data, delimiter, skip), _SAMPLE_ROWS))
    header, *body = [row.cells for row in rows if layout.filled(row.cells)] or [[]]
    # R's write.table leaves the column of row names out of the header. Without its quotation
    # marks, an extra comma in every row is as likely to be a decimal one.
    if (
        {len(row) for row in body} == {len(header) + 1}
        and len({row[0] for row in body}) == len(body)
        and any(row[-1].strip() for row in body)
        and (delimiter != "," or re.match(rb'"[^\n]*","[^\n]*\n"', data))
        and (len(header) > 1 or looks_numeric(body[0][0]))
    ):
        header.insert(0, "")
        notes.append("The header is one name short, so the first field was read as row names.")
    return rows


def _with_double_quotes(data: bytes, delimiter: str, skip: int) -> bytes:
    """Rewrite a file that puts single quotation marks around its names and values."""
    first, mark = next(islice(_lines(data), skip, None), "").strip(), re.escape(delimiter)
    if not re.fullmatch(f"'[^']*'({mark} *'[^']*')*", first):
        return data
    field = f"(?m)(^|(?<={mark})) *'((?:[^'\r\n]|'')*)'(?={mark}|\r?$)".encode()

    def requoted(found: re.Match[bytes]) -> bytes:
        return b'"' + found[2].replace(b"''", b"'").replace(b'"', b'""') + b'"'

    return re.sub(field, requoted, data)


def _find_delimiter(data: bytes, skip: int) -> str:
    """The delimiter that cuts the most rows into the same number of fields."""

    def evenness(delimiter: str) -> tuple[bool, int, int]:
        try:
            rows = [row.cells for row in _sample(data, delimiter, skip, [])]
        except JaxlinkError:
            return False, 0, 0
        width, count = layout.usual_width(rows)
        first = next((row for row in rows if len(row) == width), [])
        # Under the wrong delimiter the header is not among the rows that split evenly.
        has_names = count > 0 and not any(map(looks_numeric, first))
        return 2 * count > len(rows) and has_names, count, width if has_names else 0

    present = [mark for mark in _DELIMITERS if mark.encode() in data[:1_000_000]]
    best = max(present, key=evenness, default=",")
    # R's default. A single column of words also holds spaces, but no numbers between them.
    if not evenness(best)[0] and evenness(" ")[0]:
        cells = (cell for row in _sample(data, " ", skip, []) for cell in row.cells)
        if re.search(rb'^"[^"]*" "', data[:1000]) or (
            not present and any(map(looks_numeric, cells))
        ):
            return " "
    return best


def _measurements(names: list[str], rows: list[list[str]], options: ReadOptions) -> set[int]:
    """The columns that Arrow can convert as it parses, which is much the fastest way."""
    if options.decimal == "," or options.missing:
        return set()
    rows = [row for row in rows if len(row) == len(names)]
    return {
        index
        for index, name in enumerate(names)
        if not (options.is_identifier(name) or options.is_verbatim(name))
        and any(_MEASUREMENT.fullmatch(row[index]) for row in rows)
    }


def _parse_quickly(body: _Body, floats: set[int]) -> pa.Table | None:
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
                    null_values=list(MISSING_MARKERS),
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
    foot = layout.footer_length([row.cells for row in rows[-layout.FOOT_ROWS :]], notes)
    rows = rows[: len(rows) - foot]
    for cells, line, last_line in rows:
        if last_line > line and _swallows_rows(cells, body):
            raise _open_quote(line)
        if len(cells) < width or layout.filled(cells[width:]):
            raise JaxlinkError(
                f"Line {line} has {len(cells)} fields where the header has {width}. Give every "
                "row one field per column, and put quotation marks around a value that holds "
                f"{quoted(body.delimiter)}. If it is a note below the table, remove it."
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
