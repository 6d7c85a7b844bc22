"""Merged ranges in the header and the body of a sheet's table."""

from bisect import bisect_left
from collections import Counter
from itertools import product
from typing import Any

from jaxlink.escaping import quoted
from jaxlink.io.read.workbook.sheets import Merge, is_filled


def merged_header(
    rows: list[list[Any]], merges: list[Merge], top: int, notes: list[str]
) -> tuple[list[object], int]:
    """The name of each column, and the first row beneath the names.

    Columns under one merged name all take it, unless a lower row of the header tells them apart.
    """
    header, single = list(rows[top]), {i for i, cell in enumerate(rows[top]) if is_filled(cell)}
    start = end = top + 1
    for merge in (merge for merge in merges if top in merge.rows):
        end = max(end, min(merge.rows.stop, len(rows)))
        for index in range(merge.columns.start, min(merge.columns.stop, len(header))):
            header[index] = rows[merge.rows.start][merge.columns.start]
            single.discard(index)
    # A value beneath a name that is not merged shows that the data have begun.
    while start < end and not any(is_filled(rows[start][index]) for index in single):
        pairs = zip(header, rows[start], strict=True)
        header = [lower if is_filled(lower) else upper for upper, lower in pairs]
        start += 1
    if start > top + 1:
        notes.append(f"The header takes rows {top + 1} to {start}. Its lowest names were used.")
    return header, start


def fill_merged(
    rows: list[list[Any]],
    merges: list[Merge],
    body: list[int],
    names: dict[int, str],
    notes: list[str],
) -> None:
    """Give the value of a range that starts in one of the `body` rows to its other cells."""
    counts: Counter[int] = Counter()
    for merge in merges:
        numbers = body[bisect_left(body, merge.rows.start) : bisect_left(body, merge.rows.stop)]
        columns = [index for index in names if index in merge.columns]
        is_heading = len(columns) == len(names) > 1
        if is_heading or numbers[:1] != [merge.rows.start]:
            continue
        for number, index in list(product(numbers, columns))[1:]:
            rows[number][index] = rows[merge.rows.start][merge.columns.start]
            counts[index] += 1
    if counts:
        each = ", ".join(f"{counts[index]:,} in {quoted(names[index])}" for index in sorted(counts))
        notes.append(f"Merged cells were given the value of their range: {each}.")
