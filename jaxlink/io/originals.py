"""What a file said that a column of numbers or labels cannot hold. It travels in `attrs`.

Inside jaxlink, text stays as it was written until its use is known. A user gets plain pandas
columns, in which 250.1 and 250.10 are one number, and `restored` parts those again.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxlink.io.cells import trimmed_cells

# By column: its [code, label] pairs; and, where it is still text, any spellings of one number.
LABELS, WRITTEN = "value_labels", "as_written"
_SPELLINGS = "spellings"
BROUGHT = "brought"  # by column: whether a link brought it, or it is the record's own
P = ParamSpec("P")


class ByColumn(dict[str, Any]):
    """pandas would copy it deeply at every step. Saved or pickled, it is a dict with no rows."""

    rows: pd.DataFrame | None = None

    def __deepcopy__(self, _: object) -> "ByColumn":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (dict(self),)


def value_labels(table: pd.DataFrame, name: str) -> dict[Any, str]:
    """The label of each code that a Stata or SPSS file stored in this column."""
    return dict(table.attrs.get(LABELS, {}).get(name, ()))


def lost_spellings(table: pd.DataFrame, name: str) -> list[list[str]]:
    """Texts that became one number, in a column that could not be restored."""
    spellings = table.attrs.get(_SPELLINGS, {}).get(name)
    return [spellings] if spellings and (table[name] == float(spellings[0])).any() else []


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
        for kind in (LABELS, WRITTEN, _SPELLINGS, BROUGHT)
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
    """Blank the missing markers in a file's text, and turn what is numbers into numbers."""
    written = table.attrs.pop(WRITTEN, {})
    spelt = ByColumn({name: spellings for name, spellings in written.items() if spellings})
    if spelt and table.columns.is_unique:
        witness = max(table, key=lambda name: table[name].iloc[:1000].astype(str).nunique())
        spelt.rows = table[list({*spelt, witness})].copy()
        spelt.rows.attrs = {}
    for position, (name, series) in enumerate(table.items()):
        if name in written and pd.api.types.infer_dtype(series) == "string":
            table.isetitem(position, _converted(series, numbers=name in spelt))
    if spelt:
        table.attrs[_SPELLINGS] = spelt
    return table


def publishing(make: Callable[P, pd.DataFrame]) -> Callable[P, pd.DataFrame]:
    """For a public function. Its `__wrapped__` gives the table with its text as written."""
    return wraps(make)(lambda *arguments, **keywords: published(make(*arguments, **keywords)))


def restored(table: pd.DataFrame) -> pd.DataFrame:
    """Put the text back into columns that `published` made numbers, if the rows are the same."""
    spelt = table.attrs.get(_SPELLINGS)
    if getattr(spelt, "rows", None) is None or not table.columns.is_unique:
        return table
    rows = spelt.rows.reindex(table.index)

    def is_unchanged(name: str) -> bool:
        now, before = table[name], rows[name]
        if pd.api.types.infer_dtype(before) == "string":
            before = pd.Series(_converted(before, numbers=name in spelt), before.index)
        return bool(np.all(now.isna() | (now.astype(object) == before.astype(object))))

    # The most varied column shows whether the index still numbers the rows of the file.
    if not all(is_unchanged(name) for name in rows if name in table and name not in spelt):
        return table
    names = [name for name in spelt if name in table and is_unchanged(name)]
    table = table.assign(**{name: rows[name].where(table[name].notna()) for name in names})
    table.attrs[WRITTEN] = {name: spelt[name] for name in names}
    table.attrs[_SPELLINGS] = {name: spelt[name] for name in spelt if name not in names}
    return table


def _converted(text: pd.Series, *, numbers: bool) -> object:
    cells = trimmed_cells(pa.table({"text": pa.array(text, from_pandas=True)})["text"])
    return (cells.cast(pa.float64()) if numbers else cells).to_pandas().array
