"""Turn the columns of text that hold only numbers into numbers, unless something would be lost."""

from collections.abc import Collection

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.escaping import quoted
from jaxlink.tables.cells import trimmed_cells
from jaxlink.tables.number_text import NumberText, looks_numeric
from jaxlink.tables.originals import WRITTEN
from jaxlink.tables.read.options import ReadOptions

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
) -> pd.DataFrame:
    """A column with one unreadable cell stays text, and is refused only if used as a number.

    `proven` holds the decimal marks of columns that the caller has converted already.
    """
    columns, names = table.columns, table.column_names
    written: dict[str, list[str]] = {}
    candidates: dict[int, NumberText] = {}
    for index, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
            continue
        columns[index] = column = options.missing.blanked(name, trimmed_cells(column, [""]))
        if options.is_verbatim(name):
            continue
        cells = trimmed_cells(column)
        first = cells.slice(0, 20).drop_null().to_pylist()
        if cells.null_count > column.null_count:
            written[name] = []
        if not all(map(looks_numeric, first)):
            if pc.any(pc.equal(column, "NA")).as_py() and _holds_short_codes(first):
                notes.append(
                    f"'NA' in column {quoted(name)} counts as missing; --verbatim changes that."
                )
        elif pc.all(pc.ascii_is_decimal(cells), min_count=0).as_py():
            columns[index] = column if _are_identifiers(cells) else cells.cast(pa.int64())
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
        name, decimal = names[index], options.decimal or own_marks[index]
        decimal = decimal or _decimal_from_context(numbers, name, marks, delimiter, notes)
        bare = numbers.bare(decimal)
        columns[index] = values = options.missing.blanked(name, bare.cast(pa.float64()))
        bare = pc.if_else(values.is_valid(), bare, None)
        if names.count(name) == 1 and (spellings := _spellings_of_one_number(bare, values)):
            columns[index], written[name] = bare, spellings
    frame = pa.table(columns, names=names).to_pandas(split_blocks=True)
    frame.attrs[WRITTEN] = written
    return frame


def _spellings_of_one_number(text: pa.ChunkedArray, values: pa.ChunkedArray) -> list[str]:
    """Two texts with one value, such as the diagnoses 250.1 and 250.10."""
    distinct = pc.unique(text).drop_null()
    if len(distinct) == pc.count_distinct(values).as_py():
        return []
    # Where every value is whole, 2 and 2.0 come from two programs and mean the same.
    if pc.all(pc.equal(values, pc.round(values))).as_py():
        distinct = pc.unique(pc.replace_substring_regex(distinct, r"\.0*$", ""))
    numbers = distinct.cast(pa.float64()).to_pandas()
    repeated = numbers[numbers.duplicated()]
    if not len(repeated):
        return []
    return sorted(distinct.filter(pa.array(numbers == repeated.iloc[0])).to_pylist())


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
