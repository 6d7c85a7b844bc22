"""What a sheet of any workbook holds, and which sheet to read."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.tables.cells import fold
from jaxlink.tables.read.unpacking import check_size

SAMPLE_ROWS = 200
WAY_OUT = "save the table as plain CSV"


class Merge(NamedTuple):
    rows: range
    columns: range


class Sheet(NamedTuple):
    """Positions count from 0 at A1. A merged range has its value in its first cell."""

    rows: Sequence[Sequence[Any]]
    merges: list[Merge]
    # The cells with formulas whose stored results the workbook does not vouch for.
    unverified: Sequence[tuple[int, int]] = ()


def choose_sheet(
    visible: Mapping[str, bool],
    first_rows: Callable[[str], Iterable[Sequence[Any]]],
    wanted: str | int | None,
    notes: list[str],
) -> str:
    """The title of the sheet that was asked for, or of the first visible one with a table."""
    titles = list(visible)
    if wanted is not None:
        by_number = {str(number): title for number, title in enumerate(titles, start=1)}
        by_title = {fold(title): title for title in titles}
        known = by_number if isinstance(wanted, int) else by_number | by_title
        if fold(str(wanted)) not in known:
            raise JaxlinkError(f"There is no sheet {quoted(wanted)}, only {listed(titles)}.")
        return known[fold(str(wanted))]
    shown = [title for title in titles if visible[title]] or titles
    chosen = next((title for title in shown if _holds_a_table(first_rows(title))), shown[0])
    if len(titles) > 1:
        notes.append(f"Read sheet {quoted(chosen)} of {listed(titles)}; --sheet changes that.")
    return chosen


def _holds_a_table(rows: Iterable[Sequence[Any]]) -> bool:
    """A cover sheet has no two rows of several cells."""
    return sum(sum(map(is_filled, row)) > 1 for row in rows) > 1


def within_limit(rows: Iterable[Sequence[Any]], packed: int) -> Iterator[Sequence[object]]:
    """Cells that share one string in the file each get a copy of it in a table."""
    size = 0
    for row in rows:
        size += len(row) + sum(len(cell) for cell in row if isinstance(cell, str))
        check_size(size, packed, WAY_OUT)
        yield row


def is_filled(cell: object) -> bool:
    return cell is not None and (not isinstance(cell, str) or bool(cell.strip()))


def uncalculated(row: int, column: int, stored: str = "no stored result") -> JaxlinkError:
    from openpyxl.utils import get_column_letter

    return JaxlinkError(
        f"Cell {get_column_letter(column + 1)}{row + 1} holds a formula with {stored}. Open the "
        "workbook in a spreadsheet program, recalculate it and save it again."
    )
