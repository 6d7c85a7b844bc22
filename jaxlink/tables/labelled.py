"""Values given for a column of a Stata or SPSS file, which has both codes and labels."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from jaxlink.aliases import Label
from jaxlink.tables.categories import Categories, find_levels
from jaxlink.tables.columns import find_column, holds_numbers
from jaxlink.tables.originals import value_labels


def as_held(table: pd.DataFrame, name: str, values: Sequence[Label]) -> list[Label]:
    """A number is a stored code, and text a label: each in the form that the column holds."""
    labels = value_labels(table, name)
    codes, held = list(labels), list(labels if holds_numbers(table[name]) else labels.values())

    def one(value: Any) -> Any:
        if isinstance(value, str) and (place := find_levels([value], [*labels.values()])[0]) >= 0:
            return held[place]
        with suppress(TypeError, ValueError):
            # False says "no", whichever code that has.
            return value if isinstance(value, bool) else held[codes.index(float(value))]
        return value

    return list(map(one, values) if labels else values)


def find_groups(
    table: pd.DataFrame, name: str, groups: Categories, wanted: Sequence[Label]
) -> list[int]:
    """The position of each code or label among the column's groups, or -1."""
    return find_levels(as_held(table, find_column(table, name), wanted), groups.labels)
