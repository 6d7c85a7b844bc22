"""Turn the columns of text that hold only numbers into numbers."""

from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.io.cells import trimmed_cells
from jaxlink.io.escaping import quoted
from jaxlink.io.number_text import NumberText, looks_numeric
from jaxlink.io.options import ReadOptions

# A longer run of digits may not survive as a float, and is an identifier in any case.
_EXACT_DIGITS = 15
_SIGNED_INTEGER = f"^-?[0-9]{{1,{_EXACT_DIGITS}}}$"


def infer_numbers(
    table: pa.Table,
    options: ReadOptions,
    notes: list[str],
    *,
    delimiter: str | None = None,
    proven: Collection[str] = (),
) -> pa.Table:
    """Trim the text columns, mark their missing cells, and convert those that are numbers.

    A column with one unreadable cell stays text, and is refused only if it is used as a number.
    `proven` holds the decimal marks of columns that the caller has converted already.
    """
    columns, names = table.columns, table.column_names
    candidates: dict[int, NumberText] = {}
    for index, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
            continue
        columns[index] = cells = trimmed_cells(column, options.missing)
        first = cells.slice(0, 20).drop_null().to_pylist()
        if not all(map(looks_numeric, first)):
            if pc.any(pc.equal(column, "NA")).as_py() and _holds_short_codes(first):
                notes.append(f"'NA' in column {quoted(name)} was read as missing.")
        elif pc.all(pc.ascii_is_decimal(cells), min_count=0).as_py():
            columns[index] = cells if _are_identifiers(cells) else cells.cast(pa.int64())
        elif pc.all(pc.match_substring_regex(cells, _SIGNED_INTEGER)).as_py():
            columns[index] = cells.cast(pa.int64())
        elif not options.is_identifier(name):
            candidates[index] = NumberText(cells)

    own_marks = {index: numbers.proven_decimal() for index, numbers in candidates.items()}
    readable = {
        index: numbers
        for index, numbers in candidates.items()
        if numbers.first_unreadable(options.decimal or own_marks[index] or ".") is None
    }
    marks = {*proven, *(mark for index in readable if (mark := own_marks[index]))}
    for index, numbers in readable.items():
        decimal = options.decimal or own_marks[index]
        decimal = decimal or _decimal_from_context(numbers, names[index], marks, delimiter, notes)
        columns[index] = numbers.values(decimal)
    return pa.table(columns, names=names)


def _holds_short_codes(cells: list[str]) -> bool:
    """Whether NA could be one more code among these, as North America is beside EU."""
    return any(len(cell) == 2 and cell.isupper() and cell != "NO" for cell in cells)


def _are_identifiers(digits: pa.ChunkedArray) -> bool:
    """Whether converting would lose something: a leading zero, or the last digits."""
    lengths = pc.binary_length(digits)
    padded = pc.and_(pc.starts_with(digits, "0"), pc.greater(lengths, 1))
    return bool(pc.any(padded).as_py()) or (pc.max(lengths).as_py() or 0) > _EXACT_DIGITS


def _decimal_from_context(
    numbers: NumberText, name: str, marks: set[str], delimiter: str | None, notes: list[str]
) -> str:
    """The decimal mark of a column whose every cell reads both ways, as 1.234 does."""
    point, comma = numbers.first_with("."), numbers.first_with(",")
    position = point if comma is None else comma
    if position is None:
        return "."
    if len(marks) == 1:
        (decimal,) = marks
        reason = "as in the other columns"
    elif comma is None and delimiter != ";":
        decimal, reason = ".", "by default"
    else:
        raise numbers.ambiguity(name, position, position + 1)
    ordinary = delimiter == "," or (marks == {"."} and delimiter != ";")
    if comma is not None or "," in marks or not ordinary:
        notes.append(
            f"In column {quoted(name)}, {quoted(numbers.cells[position])} was read as "
            f"{numbers.values(decimal)[position].as_py():g}, with a decimal "
            f"{'point' if decimal == '.' else 'comma'} {reason}; --decimal changes that."
        )
    return decimal
