"""Write a table in the format that its file name asks for."""

import csv
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain, spreadsheet_text
from jaxlink.tables.inputs_read import require_no_input
from jaxlink.tables.originals import LABELS
from jaxlink.tables.write.whole import output_file

_XLSX_ROWS, _XLSX_COLUMNS, _XLSX_CELL = 1_048_575, 16_384, 32_767
# A spreadsheet that expects another delimiter would start a formula here.
_FORMULA_WITHIN = r"[,;\t]\s*[=+\-@]"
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
        _write_for_a_spreadsheet(frame, sys.stdout.buffer, "-")
        return
    ending = _ending(path)
    with output_file(path, frame) as file:
        if ending == ".parquet":
            _write_parquet(frame, file)
        elif ending == ".xlsx":
            _write_xlsx(frame, file)
        else:
            _write_for_a_spreadsheet(frame, file, ending)


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work is done, a name that `write_table` could not write to."""
    if path != "-":
        _ending(path)
        check_folder(path)
        require_no_input(path)


def check_folder(path: str | os.PathLike[str]) -> None:
    if not os.path.isdir(folder := Path(path).expanduser().parent):
        raise JaxlinkError(f"Cannot write {plain(path)}: there is no folder {plain(folder)}.")


def _ending(path: str | os.PathLike[str]) -> str:
    return ending_among((".csv", ".tsv", ".csv.gz", ".tsv.gz", ".gz", ".parquet", ".xlsx"), path)


def ending_among(endings: Sequence[str], path: str | os.PathLike[str]) -> str:
    for ending in endings:
        if os.fspath(path).lower().endswith(ending):
            return ending
    raise JaxlinkError(
        f"Cannot tell which format to write from the name {plain(path)}. End it with "
        f"{', '.join(endings)}."
    )


def write_text(frame: pd.DataFrame, file: BinaryIO, ending: str, **how: Any) -> None:
    """`how` are further options of pandas."""
    packing = {"method": "gzip", "filename": "", "compresslevel": 6, "mtime": 0}
    frame.to_csv(
        file,
        sep="\t" if ending.startswith(".tsv") else ",",
        index=False,
        lineterminator="\n",
        errors="backslashreplace",
        # Whole numbers are floats only because of a missing value: write 1, not 1.0.
        float_format=lambda value: str(value).removesuffix(".0"),
        compression=packing if ending.endswith(".gz") else None,
        **how,
    )


def _write_for_a_spreadsheet(frame: pd.DataFrame, file: BinaryIO, ending: str) -> None:
    def guarded(cell: object) -> object:
        return spreadsheet_text(cell) if isinstance(cell, str) else cell

    found, quoting = frame.rename(columns=guarded), csv.QUOTE_MINIMAL
    for position, (_, series) in enumerate(frame.items()):
        if series.dtype.kind not in "iufbmM":
            found.isetitem(position, series.astype(object).map(guarded))
            if series.astype(str).str.contains(_FORMULA_WITHIN).any():
                quoting = csv.QUOTE_ALL
    write_text(found, file, ending, quoting=quoting)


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
