"""A sheet of an Excel 97-2003 or OpenDocument workbook, by calamine."""

import io
from datetime import date, datetime, time
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.io.read.workbook.ods import completed_sheet, overlooked_cells
from jaxlink.io.read.workbook.sheets import SAMPLE_ROWS, Merge, Sheet, choose_sheet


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
        lambda title: book.get_sheet_by_name(title).to_python(False, SAMPLE_ROWS),
        wanted,
        notes,
    )
    sheet = book.get_sheet_by_name(title)
    rows = [list(map(_as_in_xlsx, row)) for row in sheet.to_python(skip_empty_area=False)]
    if is_ods:
        return completed_sheet(rows, [cell for cell in overlooked if cell.sheet == title])
    merges = [
        Merge(range(top, bottom + 1), range(left, right + 1))
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or []
    ]
    return Sheet(rows, merges, hides_errors=True)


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


def _as_in_xlsx(cell: Any) -> Any:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= 2**53:
        return int(cell)
    if type(cell) is date:
        return datetime.combine(cell, time())
    return None if cell == "" else cell
