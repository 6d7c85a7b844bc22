"""Excel workbooks."""

import io
import warnings
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxlink.errors import JaxlinkError
from jaxlink.io import layout
from jaxlink.io.cells import MISSING_MARKERS, fold
from jaxlink.io.escaping import listed, quoted
from jaxlink.io.inference import infer_numbers
from jaxlink.io.options import ReadOptions
from jaxlink.io.originals import WRITTEN

_SAMPLE_ROWS = 200


def read_xlsx(data: bytes, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it ignores. They do not affect values.
        warnings.filterwarnings("ignore", module="openpyxl")
        rows = _sheet_rows(data, options.sheet, notes)[options.skip :]
    sample = [_as_text(row) for row in rows[:_SAMPLE_ROWS]]
    position = layout.find_header(sample, notes, titles=options.skip is None)
    body = [row for row in rows[position + 1 :] if any(map(_is_filled, row))]
    width = max(map(len, rows[position:]))
    header, *body = ([*row, *[None] * (width - len(row))] for row in [rows[position], *body])
    used = [
        index
        for index in range(width)
        if _is_filled(header[index]) or any(_is_filled(row[index]) for row in body)
    ]
    names = layout.column_names(_as_text([header[index] for index in used]))
    body = [[row[index] for index in used] for row in body]
    text = pa.table([_text_array([row[i] for row in body]) for i in range(len(used))], names=names)
    body = body[: layout.without_footer(text, notes).num_rows]
    return _typed_frame(names, body, options, notes)


def _sheet_rows(data: bytes, wanted: str | int | None, notes: list[str]) -> list[Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a size that would cut the sheet short.
    sheet = _choose_sheet(book.worksheets, wanted, notes)
    rows = list(sheet.iter_rows(values_only=True))
    with sheet._get_source() as source:
        has_formulas = b"</f>" in source.read()
    if has_formulas:
        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
        formulas.reset_dimensions()
        _refuse_uncalculated(sheet, formulas)
    return rows


def _choose_sheet(sheets: list[Any], wanted: str | int | None, notes: list[str]) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        by_number = {str(number): sheet for number, sheet in enumerate(sheets, start=1)}
        by_title = {fold(sheet.title): sheet for sheet in sheets}
        known = by_number if isinstance(wanted, int) else by_number | by_title
        if fold(str(wanted)) not in known:
            raise JaxlinkError(f"There is no sheet {quoted(wanted)}, only {listed(titles)}.")
        return known[fold(str(wanted))]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    chosen = next(filter(_holds_a_table, visible), visible[0])
    if len(sheets) > 1:
        notes.append(
            f"Read sheet {quoted(chosen.title)} of {listed(titles)}; --sheet changes that."
        )
    return chosen


def _holds_a_table(sheet: Any) -> bool:
    """A cover sheet has no two rows of several cells."""
    rows = sheet.iter_rows(max_row=_SAMPLE_ROWS, values_only=True)
    return sum(sum(map(_is_filled, row)) > 1 for row in rows) > 1


def _refuse_uncalculated(values: Any, formulas: Any) -> None:
    """A formula that no spreadsheet has calculated would pass for a missing value."""
    for value_row, formula_row in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for value, formula in zip(value_row, formula_row, strict=True):
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                raise JaxlinkError(
                    f"Cell {formula.coordinate} holds a formula with no stored result. Open the "
                    "workbook in a spreadsheet program and save it again."
                )


def _is_filled(cell: object) -> bool:
    return cell is not None and (not isinstance(cell, str) or bool(cell.strip()))


def _as_text(cells: Any) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]


def _text_array(cells: list[Any]) -> pa.Array:
    return pa.array(_as_text(cells), pa.string())


def _typed_frame(
    names: list[str], body: list[list[Any]], options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Cells stored as numbers are taken as they are. Only cells of text are interpreted."""
    columns = [[row[index] for row in body] for index in range(len(names))]
    text = [
        pa.array([c if isinstance(c, str) else None for c in cs], pa.string()) for cs in columns
    ]
    frame = infer_numbers(pa.table(text, names=names), options, notes)
    for position, (cells, (name, read)) in enumerate(zip(columns, frame.items(), strict=True)):
        if all(cell is None or isinstance(cell, str) for cell in cells):
            continue
        if frame.attrs[WRITTEN].pop(name, None) is not None and not options.is_verbatim(name):
            read = read.mask(read.isin(MISSING_MARKERS))
        pairs = zip(cells, read.astype(object).where(read.notna(), None), strict=True)
        merged = [new if isinstance(old, str) else old for old, new in pairs]
        frame.isetitem(position, pd.Series(merged).array)
    return frame
