"""The one way in for every table: a file, standard input, or a data frame."""

import io
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxlink.errors import JaxlinkError
from jaxlink.io.escaping import listed, plain, quoted
from jaxlink.io.frames import as_frame, from_arrow
from jaxlink.io.inference import infer_numbers
from jaxlink.io.options import ReadOptions

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh91AY&SY": "bz2", b"\xfd7zXZ\0": "lzma"}
_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    # Before version 13, a Stata file begins with its format number, byte order and a 1.
    **{bytes([version, order, 1]): "dta" for version in range(104, 116) for order in (1, 2)},
}
_DECIMALS = {".": ".", "point": ".", ",": ",", "comma": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_table(
    source: Any,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    skip: int | None = None,
    missing: Iterable[str] = (),
    identifiers: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a table into a pandas frame whose rows are numbered from 0.

    Args:
        source: A path, "-" for standard input, an open file, a pandas, polars or Arrow table,
            or a dict of columns. A table in memory is neither copied nor changed.
        encoding: The encoding of a file that has no byte-order mark.
        decimal: "." or ",", for numbers such as 1,234 that can be read both ways.
        sheet: The name of a workbook's sheet, or its number from 1.
        delimiter: The character between the fields of a text file.
        skip: The number of lines above the column names.
        missing: More markers of a missing value, such as "-99".
        identifiers: Columns in which 1.10 and 1E5 are labels, not numbers.

    Returns:
        The table. `attrs["notes"]` lists what was assumed or skipped in reading it.
    """
    options = ReadOptions(
        _checked_encoding(encoding),
        _checked_decimal(decimal),
        _checked_delimiter(delimiter),
        sheet,
        _checked_skip(skip),
        _strings(missing),
        _strings(identifiers),
    )
    notes: list[str] = []
    if isinstance(source, str | os.PathLike | io.IOBase):
        frame = _read_file(source, options, notes)
    else:
        _refuse_unused(options, "memory")
        frame = _with_options(as_frame(source), options, notes)
        earlier = frame.attrs.get("notes")
        notes[:0] = earlier if isinstance(earlier, list) else []
    if options.missing:
        _blank_missing_codes(frame, options.missing)
    frame.attrs = {"notes": notes}
    return frame


def _read_file(source: Any, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    name = "the open file" if isinstance(source, io.IOBase) else plain(os.fspath(source))
    name = "standard input" if name == "-" else name
    try:
        data = _unpacked(_bytes(source))
        kind = next((kind for mark, kind in _SIGNATURES.items() if data.startswith(mark)), "text")
        if data[:500].find(b"SPSS PORT FILE") > 0:
            kind = "por"
        frame = as_frame(_parse(data, kind, options, notes))
    except JaxlinkError as error:
        raise JaxlinkError(f"{name}: {error}") from None
    except MemoryError:
        raise JaxlinkError(f"{name}: The table does not fit in memory.") from None
    # Each library has exceptions of its own for a damaged file.
    except Exception as error:
        reason = getattr(error, "strerror", None) or f"it seems damaged ({plain(error)})"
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


def _unpacked(data: bytes) -> bytes:
    for signature, module in _COMPRESSIONS.items():
        if data.startswith(signature):
            return bytes(import_module(module).decompress(data))
    if not data.startswith(b"PK\x03\x04"):
        return data
    import zipfile

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [name for name in archive.namelist() if not name.endswith("/")]
        members = [name for name in members if not name.startswith("__MACOSX/")]
        if "[Content_Types].xml" in members:
            return data
        if len(members) != 1:
            raise JaxlinkError(
                f"The archive holds {listed(members)}. Unpack it and name one table, or, if it is "
                "a spreadsheet, save it as xlsx or CSV."
            )
        return archive.read(members[0])


def _parse(data: bytes, kind: str, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    _refuse_unused(options, kind)
    if kind == "text":
        from jaxlink.io.delimited import read_delimited

        return read_delimited(data, options, notes)
    if kind == "xlsx":
        from jaxlink.io.excel import read_xlsx

        return read_xlsx(data, options, notes)
    if kind == "xls":
        raise JaxlinkError(
            "This is an Excel 97-2003 workbook, or one with a password. Save it as xlsx or CSV, "
            "without a password."
        )
    if kind == "parquet":
        import pyarrow.parquet

        frame = from_arrow(pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read())
    elif kind == "arrow":
        frame = from_arrow(pa.ipc.open_file(pa.BufferReader(data)).read_all())
    else:
        from jaxlink.io.statistical import read_statistical

        frame = read_statistical(data, kind, options, notes)
    return _with_options(frame, options, notes)


def _refuse_unused(options: ReadOptions, kind: str) -> None:
    if options.sheet is not None and kind not in ("xlsx", "xls"):
        raise JaxlinkError("A sheet was named, but the table is not a workbook.")


def _with_options(frame: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Apply a stated decimal mark or missing marker to the text of a table that has types.

    Without them, text is interpreted only when a column is used, so other columns cost nothing.
    """
    if options.decimal or options.missing:
        for position, (name, series) in enumerate(frame.items()):
            if pd.api.types.infer_dtype(series) == "string":
                cells = pa.table({str(name): pa.array(series, pa.string(), from_pandas=True)})
                column = infer_numbers(cells, options, notes).column(0)
                frame.isetitem(position, column.to_pandas().array)
    return frame


def _blank_missing_codes(frame: pd.DataFrame, markers: tuple[str, ...]) -> None:
    """Match markers by value too, so that -99 also stands for -99.0."""
    codes: list[object] = list(markers)
    for marker in markers:
        with suppress(ValueError):
            codes.append(float(marker))
    for position, (_, series) in enumerate(frame.items()):
        if series.dtype.kind not in "bmM" and (found := series.isin(codes)).any():
            frame.isetitem(position, series.mask(found))


def _strings(values: Iterable[str]) -> tuple[str, ...]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(str(value).strip() for value in (values if several else [values]))


def _checked_encoding(encoding: str | None) -> str | None:
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise JaxlinkError(
            f"Unknown encoding {quoted(encoding)}. Common ones are utf-8, cp1252, cp1250, cp850, "
            "mac-roman and shift-jis."
        ) from None
    return encoding


def _checked_decimal(decimal: str | None) -> str | None:
    if decimal is not None and decimal not in _DECIMALS:
        raise JaxlinkError(f"The decimal mark is point or comma, not {quoted(decimal)}.")
    return decimal and _DECIMALS[decimal]


def _checked_delimiter(delimiter: str | None) -> str | None:
    if delimiter is None:
        return None
    delimiter = _DELIMITERS.get(delimiter, delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise JaxlinkError(
            f"The delimiter is one character, tab or space, not {quoted(delimiter)}."
        )
    return delimiter


def _checked_skip(skip: int | None) -> int | None:
    if skip is not None and (not isinstance(skip, int) or skip < 0):
        raise JaxlinkError(f"The number of lines to skip is 0 or more, not {quoted(skip)}.")
    return skip
