"""What a message may say of a column's cells. Messages end up in logs and in papers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxlink.escaping import Private, count_of, listed, quoted
from jaxlink.tables.cells import name_key
from jaxlink.tables.date_text import mostly_dates
from jaxlink.tables.number_text import looks_numeric

_PERSONAL = re.compile(
    r"name|\b(id|ids|dob|born|nhs|ssn|mrn|zip|record|person|patient|number)\b"
    r"|birth|address|street|post ?code|phone|e-?mail"
)
_LONG_NUMBER = re.compile(r"\d{6,}(\.0)?")
_SAMPLE, _FEWEST_DISTINCT, _MOST_LEVELS = 2000, 5, 100


def may_identify(column: pd.Series) -> bool:
    """By its name; or because it holds dates, long numbers, or text that few rows share."""
    if _PERSONAL.search(name_key(column.name)) or column.dtype.kind == "M":
        return True
    cells = [str(cell) for cell in column.dropna().iloc[:_SAMPLE]]
    distinct = {*cells}
    if 2 * sum(bool(_LONG_NUMBER.fullmatch(cell)) for cell in cells) > len(cells):
        return True
    words = sum(not looks_numeric(cell) for cell in distinct)
    is_varied = words > _MOST_LEVELS or (words >= _FEWEST_DISTINCT and 4 * words > len(cells))
    return is_varied or mostly_dates(cells)


def form_of(cell: object) -> str:
    """Enough to see what is wrong with a date or an ID."""
    form = re.sub(r"\d", "#", re.sub(r"[^\W\d_]", "x", str(cell)))
    return f"a cell like {quoted(form)}"


def cell_in_words(column: pd.Series, cell: object) -> str:
    return form_of(cell) if may_identify(column) else quoted(cell)


def values_in_words(column: pd.Series, values: Sequence[object], most: int = 6) -> str:
    return count_of(len(values), "value") if may_identify(column) else listed(values, most)


def private_labels(labels: Sequence[object], codes: np.ndarray) -> list[Private]:
    found, rows = list(map(Private, labels)), np.unique(codes, return_index=True)[1]
    for label, row in zip(found, rows[-len(found) :], strict=False):
        label.stand_in = f"(that of row {row + 1})"
    return found


@dataclass(frozen=True, eq=False)
class RowLabels:
    """The index of the caller's table, which often holds IDs. A pickle has only its length."""

    index: pd.Index

    def __reduce__(self) -> tuple[type["RowLabels"], tuple[pd.Index]]:
        return RowLabels, (pd.RangeIndex(len(self.index)),)

    def __deepcopy__(self, _: object) -> "RowLabels":
        return self
