"""A sheet of an xlsx workbook, by openpyxl, since calamine tells of no formula and cannot stop."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries
from openpyxl.utils.escape import unescape

from jaxlink.errors import JaxlinkError
from jaxlink.tables.read.workbook.sheets import (
    SAMPLE_ROWS,
    Merge,
    Sheet,
    choose_sheet,
    uncalculated,
    within_limit,
)

_FORMULA = re.compile(rb"[<:]f[\s/>]")
_MERGE = re.compile(rb"""<(?:[\w.-]+:)?mergeCell\s+ref\s*=\s*["']([A-Z]+\d+:[A-Z]+\d+)""")
_CALCULATE_ON_LOAD = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")


def read_sheet(data: bytes, wanted: str | int | None, notes: list[str]) -> Sheet:
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it ignores. They do not affect values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = _opened(data, with_results=True)
        title = choose_sheet(
            {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets},
            lambda title: book[title].iter_rows(max_row=SAMPLE_ROWS, values_only=True),
            wanted,
            notes,
        )
        stored = within_limit(book[title].iter_rows(values_only=True), len(data))
        rows = [list(map(_unescaped, row)) for row in stored]
        with book[title]._get_source() as source:
            xml = source.read()
        formulas = list(_calculated_formulas(data, book[title])) if _FORMULA.search(xml) else []
    bounds = (range_boundaries(found.decode()) for found in _MERGE.findall(xml))
    merges = [
        Merge(range(top - 1, end), range(left - 1, right)) for left, top, right, end in bounds
    ]
    return Sheet(rows, merges, formulas if _asks_to_be_calculated(data) else ())


def _opened(data: bytes, *, with_results: bool) -> openpyxl.Workbook:
    """Row by row, so that reading can stop at the limit on size."""
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=with_results)
    if not book.worksheets:
        raise JaxlinkError(
            "No sheet can be read, as in a Strict Open XML workbook. Save it as an ordinary xlsx."
        )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a size that would cut the sheet short.
    return book


def _unescaped(cell: object) -> object:
    """_x000D_ stands for a carriage return, and so on for any unit of UTF-16."""
    if not isinstance(cell, str) or "_x" not in cell:
        return cell
    return unescape(cell).encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _calculated_formulas(data: bytes, results: Any) -> Iterator[tuple[int, int]]:
    """The position of each formula. One with no result would pass for a missing value."""
    as_typed = _opened(data, with_results=False)[results.title]
    for cell, result in zip(
        chain.from_iterable(as_typed), chain.from_iterable(results), strict=True
    ):
        if cell.data_type == "f":
            if result.value is None and result.data_type == "n":
                raise uncalculated(cell.row - 1, cell.column - 1)
            yield cell.row - 1, cell.column - 1


def _asks_to_be_calculated(data: bytes) -> bool:
    """openpyxl cannot tell, as it reports the flag as set where a workbook leaves it out."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(_CALCULATE_ON_LOAD.search(archive.read(name)) for name in names)
