"""A sheet of an xlsx workbook, by openpyxl, since calamine would take #DIV/0! for a blank."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import iterparse

import openpyxl
from openpyxl.utils import coordinate_to_tuple, range_boundaries
from openpyxl.utils.escape import unescape

from jaxlink.io.read.workbook.sheets import (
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
_STRICT_NAMESPACE = re.compile(rb"""(["'])http://purl\.oclc\.org/ooxml/(\w+)/""")


def read_sheet(data: bytes, wanted: str | int | None, notes: list[str]) -> Sheet:
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it ignores. They do not affect values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(_for_openpyxl(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a size that would cut the sheet short.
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
    bounds = (range_boundaries(found.decode()) for found in _MERGE.findall(xml))
    merges = [
        Merge(range(top - 1, end), range(left - 1, right)) for left, top, right, end in bounds
    ]
    formulas = list(_calculated_formulas(xml)) if _FORMULA.search(xml) else []
    return Sheet(rows, merges, formulas if _asks_to_be_calculated(data) else ())


def _for_openpyxl(data: bytes) -> io.BytesIO:
    """It does not know the namespaces of Strict Open XML, and drops x005F_ from shared strings."""
    with (
        zipfile.ZipFile(io.BytesIO(data)) as given,
        zipfile.ZipFile(out := io.BytesIO(), "w") as new,
    ):
        for name in given.namelist():
            part = given.read(name)
            if b"purl.oclc.org" in part:
                part = _STRICT_NAMESPACE.sub(rb"\1http://schemas.openxmlformats.org/\2/2006/", part)
            new.writestr(name, part.replace(b"_x005F_", b"_x005f_"))
    return out


def _unescaped(cell: object) -> object:
    """_x000D_ stands for a carriage return, and so on for any unit of UTF-16."""
    if not isinstance(cell, str) or "_x" not in cell:
        return cell
    return unescape(cell).encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _calculated_formulas(xml: bytes) -> Iterator[tuple[int, int]]:
    """The position of each formula. One with no result would pass for a missing value."""
    number = 0
    for _, row in iterparse(io.BytesIO(xml)):
        if not row.tag.endswith("}row"):
            continue
        namespace = row.tag.removesuffix("row")
        number, column = int(float(row.get("r", number + 1))), 0
        for cell in row:
            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
            if cell.find(namespace + "f") is not None:
                result = cell.findtext(namespace + ("is" if cell.get("t") == "inlineStr" else "v"))
                if result is None or (not result and cell.get("t", "n") == "n"):
                    raise uncalculated(number - 1, column - 1)
                yield number - 1, column - 1
        row.clear()


def _asks_to_be_calculated(data: bytes) -> bool:
    """openpyxl cannot tell, as it reports the flag as set where a workbook leaves it out."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(_CALCULATE_ON_LOAD.search(archive.read(name)) for name in names)
