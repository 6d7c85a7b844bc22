"""What a file said that a column of numbers or labels cannot hold. It travels in `attrs`.

Inside jaxlink, text stays as it was written until its use is known: NA may be a level. A user gets
plain pandas columns, in which it is missing.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec

import pandas as pd
import pyarrow as pa

from jaxlink.tables.cells import trimmed_cells

# By column: its [code, label] pairs; and, where it is as written, any spellings of one number.
LABELS, WRITTEN = "value_labels", "as_written"
SOURCES = "sources"  # by path: the files that the table was read from, which no output may replace
BROUGHT = "brought"  # by column: whether a link brought it, or it is the record's own
P = ParamSpec("P")


class ByColumn(dict[str, Any]):
    """pandas would copy it deeply at every step. Saved or pickled, it is a plain dict."""

    def __deepcopy__(self, _: object) -> "ByColumn":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (dict(self),)


def value_labels(table: pd.DataFrame, name: str) -> dict[Any, str]:
    """The label of each code that a Stata or SPSS file stored in this column."""
    return dict(table.attrs.get(LABELS, {}).get(name, ()))


def kept_originals(
    *tables: pd.DataFrame, names: Sequence[Mapping[str, str]] = ({},)
) -> dict[str, Any]:
    """The `attrs` of a table that holds all their columns, some under new `names`."""
    kept = {
        kind: ByColumn(
            (new.get(name, name), value)
            for table, new in zip(tables, names, strict=True)
            for name, value in table.attrs.get(kind, {}).items()
        )
        for kind in (LABELS, WRITTEN, BROUGHT, SOURCES)
    }
    return {kind: found for kind, found in kept.items() if found}


def only_columns(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """With nothing of the other columns, not even their labels or spellings."""
    kept = table[list(dict.fromkeys(names))]
    kept.attrs = {
        kind: ByColumn((name, value) for name, value in found.items() if name in names)
        for kind, found in kept_originals(table).items()
    }
    return kept


def published(table: pd.DataFrame) -> pd.DataFrame:
    """With the missing markers in a file's text as blanks."""
    written = table.attrs.pop(WRITTEN, {})
    for position, (name, series) in enumerate(table.items()):
        if name in written and pd.api.types.infer_dtype(series) == "string":
            cells = pa.table({"text": pa.array(series, from_pandas=True)})["text"]
            table.isetitem(position, trimmed_cells(cells).to_pandas().array)
    return table


def publishing(make: Callable[P, pd.DataFrame]) -> Callable[P, pd.DataFrame]:
    """For a public function. Its `__wrapped__` gives the table with its text as written."""
    return wraps(make)(lambda *arguments, **keywords: published(make(*arguments, **keywords)))
