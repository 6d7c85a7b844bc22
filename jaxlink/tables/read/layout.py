"""Where a table starts and ends among the titles and footnotes that people put around it."""

import re
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import count_of
from jaxlink.tables.cells import MISSING_MARKERS, fold, tidy, trimmed_cells
from jaxlink.tables.number_text import looks_numeric

FOOT_ROWS = 200
_RULE = re.compile(r"[-=_*]{3,}")
_REMARK = re.compile(
    r"^([*†©]|# |(sources?|notes?|end of)\b)|^[^\d:]+: |\w \w+ \w{2,}\.$|^\(?\d+ rows?\b",
    re.IGNORECASE,
)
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
            "The table starts with numbers where column names should be. "
            "Add a row of names, or give --skip 0 if these are the names."
        )
    if above := sum(index < header for index in counts):
        skipped = count_of(above, "line")
        notes.append(f"Skipped {skipped} above the column names; --skip changes that.")
    return header


def _names_all_but_index(row: Sequence[str], width: int) -> bool:
    """pandas and R leave the column of row labels unnamed, or both of an index of pairs."""
    if len(row) == 2:
        return not row[0] and bool(row[1])
    return len(row) == width and not any(row[:2]) and all(row[2:])


def column_names(header: Sequence[str]) -> list[str]:
    return [tidy(name) or f"column_{number}" for number, name in enumerate(header, start=1)]


def footer_length(rows: Sequence[Sequence[str]], notes: list[str]) -> int:
    """How many of the last rows are totals, or remarks such as "Source: census".

    A row with only its first cell may be a person, such as one with an ID and no date of death. So
    it counts as a remark only if it is written as one, or is quite unlike the cells above it.
    """
    cells = [filled(row) for row in rows]
    firsts = [tidy(row[0]) for row, own in zip(rows, cells, strict=True) if len(own) > 1]
    longest = max((len(first.split()) for first in firsts), default=None)
    labels = Counter(own[0] for own in cells if own)
    are_numbers = all(map(looks_numeric, filter(None, firsts)))

    def is_below(row: Sequence[str], own: list[str]) -> bool:
        if not own or longest is None:
            return not own
        if fold(own[0]).rstrip(":") in _TOTALS:  # Among kinds of surgery, it is a label.
            return labels[own[0]] == 1 and all(map(looks_numeric, own[1:]))
        if len(own) > 1 or not tidy(row[0]) or own[0] in firsts or looks_numeric(own[0]):
            return False
        words = len(own[0].split())
        return bool(_REMARK.search(own[0])) or words > (1 if are_numbers else longest + 2)

    end = len(rows)
    last_record = max((at for at, own in enumerate(cells) if len(own) > 1), default=end)
    rules = (at for at in range(last_record + 1, end) if _RULE.fullmatch("".join(cells[at])))
    end = next(rules, end)
    while end and is_below(rows[end - 1], cells[end - 1]):
        end -= 1
    if skipped := sum(map(bool, cells[end:])):
        notes.append(f"Skipped {count_of(skipped, 'line')} of totals or remarks below the table.")
    return len(rows) - end


def without_footer(table: pa.Table, notes: list[str]) -> pa.Table:
    last = table.slice(max(table.num_rows - FOOT_ROWS, 0))
    rows = zip(
        *(own.cast(pa.string()).fill_null("").to_pylist() for own in last.columns), strict=True
    )
    return table.slice(0, table.num_rows - footer_length(list(rows), notes))


def without_empty_rows(table: pa.Table) -> pa.Table:
    used = None
    for column in sorted(table.columns, key=lambda column: pa.types.is_string(column.type)):
        filled = (trimmed_cells(column) if pa.types.is_string(column.type) else column).is_valid()
        used = filled if used is None else pc.or_(used, filled)
        if pc.all(used, min_count=0).as_py():
            return table
    return table.filter(used)
