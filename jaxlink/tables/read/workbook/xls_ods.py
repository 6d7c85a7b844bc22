"""A sheet of an Excel 97-2003 or OpenDocument workbook, by calamine."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError, iterparse

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    CellError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.tables.read.unpacking import check_size
from jaxlink.tables.read.workbook.sheets import (
    SAMPLE_ROWS,
    WAY_OUT,
    Merge,
    Sheet,
    choose_sheet,
    uncalculated,
)

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_CONTENT = ("value", "}value-type", "}formula")
_CALAMINE_CELL_BYTES = 32


class Cell(NamedTuple):
    """One element, with the rows and columns over which it is repeated."""

    sheet: str | None
    rows: range
    columns: range
    element: Element


def overlooked_cells(data: bytes) -> list[Cell]:
    """The merges and formulas of an ods file, of which calamine tells nothing.

    It also checks the size, as calamine would abort on a value that is repeated a billion times.
    """
    found: list[Cell] = []
    sizes: dict[str | None, tuple[int, int]] = {}
    text = 0
    with suppress(KeyError, ParseError):  # calamine names the cause, such as a password.
        for cell in _filled_cells(zipfile.ZipFile(io.BytesIO(data)).read("content.xml")):
            _, width = sizes.get(cell.sheet, (0, 0))
            sizes[cell.sheet] = cell.rows.stop, max(width, cell.columns.stop)
            text += _text_length(cell.element) * len(cell.rows) * len(cell.columns)
            if any(key.endswith(("-spanned", "}formula")) for key in cell.element.attrib):
                found.append(cell)
    cells = sum(height * width for height, width in sizes.values())
    check_size(cells * _CALAMINE_CELL_BYTES + text, len(data), WAY_OUT)
    return found


def _text_length(cell: Element) -> int:
    """A run of spaces is stored as its count."""
    spaces = sum(max(int(run.get(_TEXT + "c", 1)), 0) for run in cell.iter(_TEXT + "s"))
    stored = [text for key, text in cell.items() if key.endswith(("}string-value", "}formula"))]
    return spaces + sum(map(len, [*cell.itertext(), *stored]))


def completed_sheet(rows: list[list[Any]], overlooked: list[Cell]) -> Sheet:
    merges = []
    for _, down, across, cell in overlooked:
        if not cell.get(_VALUE_TYPE) and not len(cell):
            raise uncalculated(down.start, across.start)
        height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        for row in range(len(rows))[down.start : down.stop]:
            for column in range(len(rows[row]))[across.start : across.stop]:
                if cell.get(_CALC_TYPE) == "error":
                    rows[row][column] = cell.findtext(_TEXT + "p")
                if height * width > 1:
                    merges.append(Merge(range(row, row + height), range(column, column + width)))
    return Sheet(rows, merges)


def _filled_cells(xml: bytes) -> Iterator[Cell]:
    sheet, rows = None, range(0)
    for event, element in iterparse(io.BytesIO(xml), ("start", "end")):
        if event == "start" and element.tag == _TABLE + "table":
            sheet, rows = element.get(_TABLE + "name"), range(0)
        elif event == "end" and element.tag == _TABLE + "table-row":
            rows, columns = _following(rows, _count(element, "rows-repeated")), range(0)
            for cell in element:
                columns = _following(columns, _count(cell, "columns-repeated"))
                if len(cell) or any(key.endswith(_CONTENT) for key in cell.attrib):
                    yield Cell(sheet, rows, columns, cell)
            element.clear()


def _following(previous: range, count: int) -> range:
    return range(previous.stop, previous.stop + count)


def _count(element: Element, name: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{name}", 1)), 1)


def read_sheet(data: bytes, wanted: str | int | None, notes: list[str]) -> Sheet:
    is_ods = data.startswith(b"PK")
    overlooked = overlooked_cells(data) if is_ods else []
    book = _open(data)
    visible = {
        sheet.name: sheet.visible == SheetVisibleEnum.Visible
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    }
    title = choose_sheet(
        visible,
        lambda title: _sheet(book, title).to_python(False, SAMPLE_ROWS),
        wanted,
        notes,
    )
    sheet = _sheet(book, title, with_merges=not is_ods)
    stored = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    rows = [list(map(_as_in_xlsx, row)) for row in stored]
    if is_ods:
        return completed_sheet(rows, [cell for cell in overlooked if cell.sheet == title])
    merges = [
        Merge(range(top, bottom + 1), range(left, right + 1))
        for (top, left), (bottom, right) in sheet.merged_cell_ranges
    ]
    return Sheet(rows, merges)


def first_rows(data: bytes) -> dict[str, list[list[Any]]]:
    """Of each sheet, by its title. This serves for xlsx too."""
    book = _open(data)
    return {title: _sheet(book, title).to_python(nrows=SAMPLE_ROWS) for title in book.sheet_names}


def _sheet(book: CalamineWorkbook, title: str, *, with_merges: bool = False) -> CalamineSheet:
    return book.get_sheet_by_name(title, load_merged_cells=with_merges)


def _open(data: bytes) -> CalamineWorkbook:
    try:
        return CalamineWorkbook.from_filelike(io.BytesIO(data))
    except BaseException as error:
        # A panic in Rust is no Exception, and its class cannot be imported.
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise JaxlinkError(
            f"This workbook has a password, is damaged, or is another kind of document "
            f"({plain(error)}). Save it as xlsx or CSV, without a password."
        ) from None


def _as_in_xlsx(cell: object) -> object:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= 2**53:
        return int(cell)
    if isinstance(cell, CellError):
        return cell.value
    if type(cell) is date:
        return datetime.combine(cell, time())
    return None if cell == "" else cell
