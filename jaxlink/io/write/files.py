"""Write a table in the format that its file name asks for."""

import gzip
import os
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain, spreadsheet_text
from jaxlink.io.originals import LABELS
from jaxlink.io.write.whole import output_file

_XLSX_ROWS, _XLSX_COLUMNS, _XLSX_CELL = 1_048_575, 16_384, 32_767
# A spreadsheet that expects another delimiter would start a new cell, or formula, at these.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
# What XML cannot hold, and the start of any text that would pass for the escape of such a thing.
_XLSX_ESCAPED = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the frame without its index. The file appears whole or not at all.

    The path "-" writes CSV to standard output.
    """
    if path == "-":
        sys.stdout.flush()
        if sys.stdout.isatty():
            frame = frame.map(lambda v: plain(v) if isinstance(v, str) else v).rename(columns=plain)
        write_text(frame, sys.stdout.buffer, ",")
        return
    write = _writer(path)
    with output_file(path) as file:
        write(frame, file)


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work is done, a name that `write_table` could not write to."""
    if path != "-":
        _writer(path)
        check_folder(path)


def check_folder(path: str | os.PathLike[str]) -> None:
    if not os.path.isdir(folder := Path(path).expanduser().parent):
        raise JaxlinkError(f"Cannot write {plain(path)}: there is no folder {plain(folder)}.")


def refuse_overwriting(out: str | os.PathLike[str], inputs: Iterable[object]) -> None:
    """Refuse an output that is one of the inputs, under whatever name or link."""
    for source in inputs:
        if isinstance(source, str | os.PathLike) and "-" not in (source, out):
            with suppress(OSError):
                if Path(out).expanduser().samefile(Path(source).expanduser()):
                    raise JaxlinkError(
                        f"The output {plain(out)} would overwrite the input {plain(source)}. "
                        "Choose another name."
                    )


def _writer(path: str | os.PathLike[str]) -> Callable[[pd.DataFrame, BinaryIO], None]:
    writers: dict[str, Callable[[pd.DataFrame, BinaryIO], None]] = {
        ".csv": partial(write_text, delimiter=","),
        ".tsv": partial(write_text, delimiter="\t"),
        ".tsv.gz": partial(_write_gzip, delimiter="\t"),
        ".gz": partial(_write_gzip, delimiter=","),
        ".parquet": _write_parquet,
        ".xlsx": _write_xlsx,
    }
    for ending, write in writers.items():
        if os.fspath(path).lower().endswith(ending):
            return write
    raise JaxlinkError(
        f"Cannot tell which format to write from the name {plain(path)}. End it with .csv, .tsv, "
        ".csv.gz, .tsv.gz, .parquet or .xlsx."
    )


def write_text(
    frame: pd.DataFrame, file: Any, delimiter: str, *, header: bool = True, blank: str = ""
) -> None:
    if header:
        file.write((delimiter.join(_field(str(name)) for name in frame.columns) + "\n").encode())
    for start in range(0, len(frame), 100_000):
        columns = [
            _fields(series, blank) for _, series in frame.iloc[start : start + 100_000].items()
        ]
        rows = (delimiter.join(row) + "\n" for row in zip(*columns, strict=True))
        file.write("".join(rows).encode(errors="backslashreplace"))


def _fields(series: pd.Series, blank: str) -> list[str]:
    if series.dtype.kind in "iuf":
        # Whole numbers are floats only because of a missing value: write 1, not 1.0.
        fields = [str(value).removesuffix(".0") for value in series.tolist()]
    else:
        fields = [_field(str(value)) for value in series.tolist()]
    for position in np.flatnonzero(series.isna()):
        fields[position] = blank
    return fields


def _field(text: str) -> str:
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_gzip(frame: pd.DataFrame, file: BinaryIO, delimiter: str) -> None:
    with gzip.GzipFile(filename="", mode="wb", fileobj=file, compresslevel=6, mtime=0) as packed:
        write_text(frame, packed, delimiter)


def _write_parquet(frame: pd.DataFrame, file: BinaryIO) -> None:
    frame = frame.copy(deep=False)
    frame.attrs = {LABELS: frame.attrs[LABELS]} if LABELS in frame.attrs else {}
    for position, (_, series) in enumerate(frame.items()):
        # A Parquet column has one type, and a column from a spreadsheet may have several.
        if pd.api.types.infer_dtype(series) in ("mixed", "mixed-integer"):
            frame.isetitem(position, series.map(str, na_action="ignore"))
    try:
        frame.to_parquet(file, index=False)
    except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
        raise JaxlinkError(f"Parquet cannot hold a column ({plain(error)}). Write .csv.") from None


def _write_xlsx(frame: pd.DataFrame, file: BinaryIO) -> None:
    import openpyxl
    from openpyxl.cell.cell import WriteOnlyCell

    if len(frame) > _XLSX_ROWS or frame.shape[1] > _XLSX_COLUMNS:
        raise JaxlinkError(
            f"A workbook holds {_XLSX_ROWS:,} rows of {_XLSX_COLUMNS:,} columns, and the table has "
            f"{len(frame):,} of {frame.shape[1]:,}. Write .csv or .parquet."
        )
    rows = [list(map(str, frame.columns)), *frame.astype(object).to_numpy().tolist()]
    rows = [[xlsx_value(value) for value in row] for row in rows]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def text_cell(text: str) -> object:
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # openpyxl would store text that starts with = as a formula.
        return cell

    for row in rows:
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
    book.save(file)


def xlsx_value(value: object) -> object:
    """The value itself if a spreadsheet holds it faithfully, and otherwise its text."""
    if pd.isna(value) is True:
        return None
    if isinstance(value, float) and np.isfinite(value):
        return value
    if isinstance(value, int) and abs(value) < 10**15:
        return value
    if isinstance(value, pd.Timestamp) and value.tzinfo is None:
        return value
    text = str(value).encode(errors="backslashreplace").decode()
    text = _XLSX_ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
    if len(text) > _XLSX_CELL:
        raise JaxlinkError(f"A workbook's cell holds {_XLSX_CELL:,} characters. Write .csv.")
    return text
