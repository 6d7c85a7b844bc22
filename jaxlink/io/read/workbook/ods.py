"""What calamine passes over in an OpenDocument workbook: merged ranges, errors and formulas."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError, iterparse

from jaxlink.io.read.unpacking import check_size
from jaxlink.io.read.workbook.sheets import Merge, Sheet, uncalculated

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_PARAGRAPH = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}p"
_CONTENT = ("value", "}value-type", "}formula")
_CALAMINE_CELL_BYTES = 32


class Cell(NamedTuple):
    """One element, with the rows and columns over which it is repeated."""

    sheet: str | None
    rows: range
    columns: range
    element: Element


def overlooked_cells(data: bytes) -> list[Cell]:
    """Also checks the size, as a few bytes can repeat a value over millions of cells."""
    found: list[Cell] = []
    sizes: dict[str | None, tuple[int, int]] = {}
    with suppress(KeyError, ParseError):  # calamine names the cause, such as a password.
        for cell in _filled_cells(zipfile.ZipFile(io.BytesIO(data)).read("content.xml")):
            _, width = sizes.get(cell.sheet, (0, 0))
            sizes[cell.sheet] = cell.rows.stop, max(width, cell.columns.stop)
            if any(key.endswith(("-spanned", "}formula")) for key in cell.element.attrib):
                found.append(cell)
    cells = sum(height * width for height, width in sizes.values())
    check_size(cells * _CALAMINE_CELL_BYTES, len(data), "save the table as plain CSV")
    return found


def completed_sheet(rows: list[list[Any]], overlooked: list[Cell]) -> Sheet:
    merges = []
    for _, down, across, cell in overlooked:
        if not cell.get(_VALUE_TYPE) and not len(cell):
            raise uncalculated(down.start, across.start)
        height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        for row in range(len(rows))[down.start : down.stop]:
            for column in range(len(rows[row]))[across.start : across.stop]:
                if cell.get(_CALC_TYPE) == "error":
                    rows[row][column] = cell.findtext(_PARAGRAPH)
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
