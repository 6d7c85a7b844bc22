"""A review as a workbook, with a sheet for each reviewer."""

import re
from typing import BinaryIO

from openpyxl import Workbook
from openpyxl.cell import Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.worksheet import Worksheet

from jaxlink.review.fields import Field
from jaxlink.review.wave import FORMAT
from jaxlink.tables.cells import fold
from jaxlink.tables.write.files import xlsx_value

_HEADING, _DIFFERENT = Font(bold=True), Font(bold=True, underline="single")
_TINT = PatternFill("solid", fgColor="FFF2C2")
_HOW = "Work down from the top, and stop where you like. Do not skip a pair: answer unsure."


def write_workbook(
    file: BinaryIO, pairs: list[str], fields: list[Field], queues: dict[str, list[int]]
) -> None:
    book = Workbook()
    book.remove(book.active)
    sides = [(field, side) for field in fields for side in (0, 1) if field.sides[side]]
    heading = ["answer", *(f"{field.label} ({'AB'[side]})" for field, side in sides), "comment"]
    heading += ["pair", "reviewer", "reviewers", "format"]
    for reviewer, places in queues.items():
        sheet = book.create_sheet(re.sub(r"[^\w ]", "_", reviewer)[:28])
        for column, name in enumerate(heading, 1):
            _put(sheet, 1, column, name).font = _HEADING
        for row, place in enumerate(places, 2):
            for column, (field, side) in enumerate(sides, 2):
                texts = [own[place] if own else "" for own in field.sides]
                cell = _put(sheet, row, column, texts[side])
                if all(texts) and fold(texts[0]) != fold(texts[1]):
                    cell.font, cell.fill = _DIFFERENT, _TINT
            for column, value in enumerate(
                [pairs[place], reviewer, str(len(queues)), FORMAT], len(sides) + 3
            ):
                _put(sheet, row, column, value)
        _laid_out(sheet, len(places))
    book.save(file)


def _put(sheet: Worksheet, row: int, column: int, text: str) -> Cell:
    cell = sheet.cell(row, column, xlsx_value(text) or None)
    if text:
        # openpyxl would store text that starts with = as a formula, as would Excel on an edit.
        cell.data_type, cell.number_format = "s", "@"
    cell.alignment = Alignment(vertical="top")
    return cell


def _laid_out(sheet: Worksheet, pairs: int) -> None:
    choices = DataValidation(
        "list", formula1='"match,no match,unsure"', allow_blank=True, showErrorMessage=True
    )
    choices.add(f"A2:A{pairs + 2}")
    advice = DataValidation(prompt=_HOW, promptTitle="Is this one person?", showInputMessage=True)
    advice.add("A1")
    for each in (choices, advice):
        sheet.add_data_validation(each)
    sheet.freeze_panes = "B2"
    for number, cells in enumerate(sheet.iter_cols(values_only=True), 1):
        longest = max(len(cell or "") for cell in cells)
        sheet.column_dimensions[get_column_letter(number)].width = min(max(longest, 9) + 3, 45)
