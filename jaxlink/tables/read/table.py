"""The one way in for every table: a file, standard input, or a data frame."""

import io
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import unwrap
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxlink.aliases import Source
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import plain, quoted
from jaxlink.tables.categories import label_order
from jaxlink.tables.columns import find_column, matching_columns
from jaxlink.tables.inputs_read import note_inputs
from jaxlink.tables.originals import (
    SOURCES,
    WRITTEN,
    ByColumn,
    kept_originals,
    publishing,
    value_labels,
)
from jaxlink.tables.read.frames import as_frame
from jaxlink.tables.read.inference import infer_numbers
from jaxlink.tables.read.options import ReadOptions
from jaxlink.tables.read.unpacking import unpacked

_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    # Before version 13, a Stata file begins with its format number, byte order and a 1.
    **{bytes([version, order, 1]): "dta" for version in range(104, 116) for order in (1, 2)},
}


@publishing
def read_table(
    source: Source,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    skip: int | None = None,
    missing: Iterable[str] | Mapping[str, Any] = (),
    identifiers: Iterable[str] = (),
    verbatim: Iterable[str] = (),
) -> pd.DataFrame:
    r"""Read a table into a pandas frame whose rows are numbered from 0.

    Args:
        source: A path, "-" for standard input, an open file, a pandas, polars or Arrow table,
            or a dict of columns. A table in memory is neither copied nor changed.
        encoding: The encoding of a file's text.
        decimal: "." or ",", for numbers such as 1,234 that can be read both ways.
        sheet: The name of a workbook's sheet, or its number from 1.
        delimiter: The character between the fields of a text file.
        skip: The number of lines above the column names.
        missing: More markers of a missing value, such as "-99". For one column, write "age=99"
            or give a dict, `{"age": [98, 99]}`.
        identifiers: Columns in which 1.10 and 1E5 are labels, not numbers.
        verbatim: Columns of categories that are exactly as written: NA is one of them, and
            Aa is not aa.

    Returns:
        The table. `attrs["notes"]` lists what was assumed or skipped in reading it.

    Examples:
        >>> import io
        >>> jl.read_table(io.StringIO("age;bmi\n40;22,5\n-99;31"), missing=["-99"])
            age   bmi
        0  40.0  22.5
        1   NaN  31.0
    """
    options = ReadOptions(encoding, decimal, delimiter, sheet, skip, missing, identifiers, verbatim)
    table = read_with(source, options)
    table.attrs["notes"] += require_applied([(options, table)])
    return table


# For jaxlink's own use, with text left as written until its use is known.
load_table: Callable[..., pd.DataFrame] = unwrap(read_table)


def load_sheets(
    source: Source, is_wanted: Callable[[Sequence[Sequence[object]]], bool]
) -> list[pd.DataFrame]:
    """The sheets of a workbook that are wanted, by their first rows. Failing any, the one table."""
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    is_stream = isinstance(source, io.IOBase) if path is None else source == "-" or path.is_fifo()
    if not (is_stream or (path and path.is_file())):
        return [load_table(source)]
    kept = _bytes(source) if is_stream else None  # A stream can be read only once.

    def afresh() -> Source:
        return source if kept is None else io.BytesIO(kept)

    first = load_table(afresh())  # It refuses a file that is damaged, or unpacks to too much.
    if _kind(data := unpacked(_bytes(afresh()))) != "workbook":
        return [first]
    from jaxlink.tables.read.workbook.xls_ods import first_rows

    titles = [title for title, rows in first_rows(data).items() if is_wanted(rows)]
    return [load_table(afresh(), sheet=title) for title in titles] or [first]


def read_with(source: Source, options: ReadOptions) -> pd.DataFrame:
    notes: list[str] = []
    if isinstance(source, str | os.PathLike | io.IOBase):
        frame = _read_file(source, options, notes)
    else:
        _refuse_unused(options, "memory")
        frame = _with_options(as_frame(source), options, notes)
        earlier = frame.attrs.get("notes")
        notes[:0] = earlier if isinstance(earlier, list) else []
    if options.missing or options.verbatim:
        for position, (name, series) in enumerate(frame.items()):
            series = options.missing.masked(series, value_labels(frame, name))
            is_new = options.is_verbatim(name) and series.dtype != "category"
            frame.isetitem(position, _declared(series) if is_new else series)
    frame.attrs = {"notes": notes + options.missing.notes(), **kept_originals(frame)}
    if isinstance(source, str | os.PathLike) and source != "-":
        frame.attrs[SOURCES] = ByColumn({os.path.abspath(Path(source).expanduser()): True})
    note_inputs(frame.attrs.get(SOURCES, ()))
    return frame


def require_applied(read: list[tuple[ReadOptions, pd.DataFrame]]) -> list[str]:
    """An option that reaches no cell of any table has been mistyped, or is not needed."""
    for name in read[0][0].verbatim:
        if not any(matching_columns(table, name) for _, table in read):
            find_column(read[0][1], name)
    unmatched = set.intersection(*({*options.missing.unmatched()} for options, _ in read))
    messages = [
        f"The missing-value code {quoted(code)} matches no cell." for code in sorted(unmatched)
    ]
    warn(*messages, stacklevel=5)
    return messages


def _read_file(source: Any, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    name = "the open file" if isinstance(source, io.IOBase) else plain(os.fspath(source))
    name = "standard input" if name == "-" else name
    try:
        frame = as_frame(_parse(source, options, notes))
    except JaxlinkError as error:
        raise JaxlinkError(f"{name}: {error}") from None
    except MemoryError:
        raise JaxlinkError(f"{name}: The table does not fit in memory.") from None
    # Each library has exceptions of its own for a damaged file.
    except Exception as error:
        reason = getattr(error, "strerror", None) or f"it seems damaged ({plain(error)})"
        if "Integers with more than 64 bits" in reason:
            reason = "it holds polars's Int128. Cast that to Int64 or String, or pass the frame"
        raise JaxlinkError(f"Cannot read {name}: {reason}.") from error
    if not len(frame):
        raise JaxlinkError(f"{name}: The table has column names but no rows.")
    return frame


def _bytes(source: Any) -> bytes:
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise JaxlinkError("Nothing was piped in. Pipe a table, or give the path of a file.")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if isinstance(source, str | os.PathLike):
        return Path(source).expanduser().read_bytes()
    data = source.read()
    return data.encode("utf-8-sig") if isinstance(data, str) else bytes(data)


def _kind(data: bytes) -> str:
    if data[:500].find(b"SPSS PORT FILE") > 0:
        return "por"
    return next((kind for mark, kind in _SIGNATURES.items() if data.startswith(mark)), "text")


def _parse(source: Any, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    is_path = not isinstance(source, io.IOBase) and source not in ("-", "")
    if is_path and (path := Path(source).expanduser()).is_dir():
        from jaxlink.tables.read.columnar import read_parquet_folder

        _refuse_unused(options, "parquet")
        return _with_options(read_parquet_folder(path, options, notes), options, notes)
    data = _bytes(source)
    packed, data = len(data), unpacked(data)
    kind = _kind(data)
    _refuse_unused(options, kind)
    if kind == "text":
        from jaxlink.tables.read.delimited import read_delimited

        return read_delimited(data, options, notes)
    if kind == "workbook":
        from jaxlink.tables.read.workbook.table import read_workbook

        return read_workbook(data, options, notes)
    if kind in ("parquet", "arrow"):
        from jaxlink.tables.read.columnar import read_arrow, read_parquet

        frame = read_parquet(data, packed) if kind == "parquet" else read_arrow(data, packed)
    else:
        from jaxlink.tables.read.statistical import read_statistical

        frame = read_statistical(data, kind, packed, options, notes)
    return _with_options(frame, options, notes)


def _refuse_unused(options: ReadOptions, kind: str) -> None:
    if options.sheet is not None and kind != "workbook":
        raise JaxlinkError("A sheet was named, but the table is not a workbook.")


def _with_options(frame: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Apply a stated decimal mark or missing marker to the text of a table that has types.

    Without them, text is interpreted only when a column is used, so other columns cost nothing.
    """
    if options.decimal or options.missing:
        written = dict(frame.attrs.get(WRITTEN, {}))
        for position, (name, series) in enumerate(frame.items()):
            if pd.api.types.infer_dtype(series) == "string":
                cells = pa.table({str(name): pa.array(series, pa.string(), from_pandas=True)})
                column = infer_numbers(cells, options, notes)
                frame.isetitem(position, column.iloc[:, 0].array)
                written |= column.attrs[WRITTEN]
        frame.attrs[WRITTEN] = written
    return frame


def _declared(series: pd.Series) -> pd.Categorical:
    """As a Categorical, whose levels are never missing and never merged."""
    found = pd.Categorical(series)
    return found.reorder_categories(sorted(found.categories, key=label_order))
