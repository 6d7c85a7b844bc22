"""Where a table starts and ends among the titles and footnotes that people put around it."""

from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.io.cells import MISSING_MARKERS, fold, tidy, trimmed_cells
from jaxlink.io.number_text import looks_numeric

_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totaal", "totale"}


def filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in map(tidy, row) if cell]


def usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """The commonest number of fields above one, and how many rows have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1 and filled(row))
    return max(widths.items(), key=lambda item: item[::-1], default=(1, 0))


def find_header(rows: Sequence[Sequence[str]], notes: list[str], *, titles: bool = True) -> int:
    """The position of the row of column names among the first rows of a file."""
    counts = {index: count for index, row in enumerate(rows) if (count := len(filled(row)))}
    if not counts:
        raise JaxlinkError("The file is empty.")
    if not titles:
        return min(counts)
    # A title fills few of the columns that the rows beneath it fill.
    usual = sorted(counts.values())[len(counts) * 3 // 4]
    width = usual_width(rows)[0]
    candidates = [
        index
        for index, count in counts.items()
        if (2 * count > usual or _names_all_but_index(rows[index], width))
        and not (rows[index][0].startswith("# ") and len(rows[index]) != width)
    ]
    header = candidates[0] if candidates else min(counts)
    # A title may hold delimiters. It then gives way to a row of words that has numbers beneath.
    for position, index in enumerate(candidates[1:-1], start=1):
        if any(looks_numeric(cell) or cell in MISSING_MARKERS for cell in filled(rows[index])):
            break
        set_apart = index - 1 not in counts or counts[index] > counts[header]
        if set_apart and any(map(looks_numeric, rows[candidates[position + 1]])):
            header = index
    names = filled(rows[header])
    is_numbered = list(rows[header]) == ["", "", *map(str, range(len(names)))]  # by pandas
    if all(map(looks_numeric, names)) and not is_numbered:
        raise JaxlinkError(
            f"The table starts with numbers ({listed(names)}) where column names should be. "
            "Add a row of names, or give --skip 0 if these are the names."
        )
    if above := [" ".join(filled(rows[index])) for index in counts if index < header]:
        notes.append(f"Skipped above the column names: {listed(above, 3)}; --skip changes that.")
    return header


def _names_all_but_index(row: Sequence[str], width: int) -> bool:
    """pandas and R leave the column of row labels unnamed, or both of an index of pairs."""
    if len(row) == 2:
        return not row[0] and bool(row[1])
    return len(row) == width and not any(row[:2]) and all(row[2:])


def column_names(header: Sequence[str]) -> list[str]:
    return [tidy(name) or f"column_{number}" for number, name in enumerate(header, start=1)]


def is_footer(row: Sequence[str], width: int) -> bool:
    """Whether a last row is a total, or a remark on its own such as "Source: census"."""
    cells = filled(row)
    if not cells:
        return True
    if fold(cells[0]).rstrip(":") in _TOTALS:
        return width > 1 and all(map(looks_numeric, cells[1:]))
    is_remark = " " in cells[0] and not looks_numeric(cells[0]) and bool(tidy(row[0]))
    return width > 1 and len(cells) == 1 and is_remark


def note_footer(row: Sequence[str], notes: list[str]) -> None:
    if cells := filled(row):
        notes.append(f"Skipped below the table: {quoted(' '.join(cells))}.")


def without_footer(table: pa.Table, notes: list[str]) -> pa.Table:
    while table.num_rows:
        last = [column[-1].as_py() for column in table.columns]
        row = ["" if cell is None else str(cell) for cell in last]
        if not any(row) or not is_footer(row, len(row)) or _is_a_category(table, row):
            break
        note_footer(row, notes)
        table = table.slice(0, table.num_rows - 1)
    return table


def _is_a_category(table: pa.Table, row: list[str]) -> bool:
    """A label that other rows share, as "total" may be among kinds of surgery, is data."""
    position = next(index for index, cell in enumerate(row) if cell)
    column = table.column(position)
    return bool(pc.sum(pc.equal(column, column[-1])).as_py() > 1)


def without_empty_rows(table: pa.Table) -> pa.Table:
    used = None
    for column in sorted(table.columns, key=lambda column: pa.types.is_string(column.type)):
        filled = (trimmed_cells(column) if pa.types.is_string(column.type) else column).is_valid()
        used = filled if used is None else pc.or_(used, filled)
        if pc.all(used, min_count=0).as_py():
            return table
    return table.filter(used)
