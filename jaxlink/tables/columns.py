"""One column of a table as the numbers, yes/no values or groups that a model needs."""

import difflib
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import count_of, listed, quoted
from jaxlink.tables.categories import Categories, categorize, clean_label
from jaxlink.tables.cells import (
    MISSING_MARKERS,
    binary_meaning,
    fold,
    name_key,
    read_binary_words,
    trimmed_cells,
)
from jaxlink.tables.date_text import mostly_dates
from jaxlink.tables.number_text import NumberText, as_written, looks_numeric
from jaxlink.tables.originals import LABELS, value_labels
from jaxlink.tables.privacy import cell_in_words, may_identify, values_in_words


class Binary(NamedTuple):
    values: np.ndarray  # float64: 1, 0, or NaN where missing
    one: str | None = None  # the label taken as 1, unless the column is plain 1/0


def matching_columns(table: pd.DataFrame, name: str) -> list[str]:
    """The columns with exactly this name, or else with it in another case or spacing."""
    names = table.columns.tolist()
    for key in (str, lambda text: fold(unicodedata.normalize("NFKC", str(text))), name_key):
        wanted = key(name)
        if matches := [column for column in names if key(column) == wanted]:
            return matches
    return []


def find_column(table: pd.DataFrame, name: str) -> str:
    """The table's own spelling of a column's name."""
    if not isinstance(name, str):
        raise JaxlinkError(f"A column is given by its name, not as {type(name).__name__}.")
    matches = matching_columns(table, name)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise JaxlinkError(
            f"{quoted(name)} could be any of the columns {listed(matches)}. Give them distinct "
            "names, or spell the one you mean exactly."
        )
    keys = {name_key(column): column for column in table.columns}
    close = [keys[key] for key in difflib.get_close_matches(name_key(name), keys)]
    hint = f"Did you mean {' or '.join(map(quoted, close))}? " if close else ""
    present = f"The columns are {listed(list(table.columns), 12)}." if keys else "There are none."
    raise JaxlinkError(f"There is no column {quoted(name)}. {hint}{present}")


def row_number(rows: pd.Index, position: Any) -> int:
    """The number, from 1, that a row had before any rows were dropped."""
    return int(rows[position] if rows.dtype.kind in "iu" else position) + 1


def holds_numbers(series: pd.Series) -> bool:
    """Whether the column's type is numeric or boolean, nullable or not."""
    return series.dtype.kind in "biuf"


def stored_numbers(series: pd.Series) -> np.ndarray:
    """A numeric column in its own type and memory, or as floats if it is nullable."""
    if isinstance(series.dtype, np.dtype):
        values = series.to_numpy()
        return values.view(np.int8) if values.dtype == bool else values
    kind = getattr(series.dtype, "numpy_dtype", float) if series.dtype.kind == "f" else float
    return series.to_numpy(dtype=kind, na_value=np.nan)


def all_finite(values: np.ndarray) -> bool:
    if values.dtype.kind != "f":
        return True
    # A sum needs no array of flags, and is finite only if every term is.
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum()) or np.isfinite(values).all())


def missing_cells(
    table: pd.DataFrame, name: str, declared: Collection[Any] = ()
) -> np.ndarray | None:
    """Which rows of the column are missing, or None if none is. A `declared` level is not."""
    series = table[find_column(table, name)]
    if holds_numbers(series):
        values = stored_numbers(series)
        return None if all_finite(values) or not (flags := np.isnan(values)).any() else flags
    if not declared and (cells := _text_cells(series)) is not None:
        flags = cells.is_null().to_numpy()
    else:
        flags = categorize(series, declared=declared).codes < 0
    return flags if flags.any() else None


def numeric_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """The column as float64, with NaN where missing. It may be a read-only view."""
    series = table[find_column(table, name)]
    values = as_written(score_column(table, name))
    if not all_finite(values) and (infinite := np.isinf(values)).any():
        raise _bad_cell(series, int(infinite.argmax()), "is not a finite number")
    return values


def stored_codes(table: pd.DataFrame, name: str) -> np.ndarray | None:
    """The numbers behind a column of value labels, or None if it is not such a column."""
    name = find_column(table, name)
    codes = {label: code for code, label in value_labels(table, name).items()}
    if not codes or holds_numbers(table[name]):
        return None
    found = categorize(table[name], declared=codes)
    if not all(isinstance(codes.get(label), Real) for label in found.labels):
        return None
    return found.spread([codes[label] for label in found.labels])


def with_labels_of(fitted: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """New rows under the value labels of the fitted table, whose codes they may give instead."""
    for name in fitted:
        labels, own = value_labels(fitted, name), matching_columns(table, name)
        if labels and len(own) == 1:
            table = table.copy(deep=False)
            table.attrs[LABELS] = {**table.attrs.get(LABELS, {}), own[0]: list(labels.items())}
            series = table[own[0]]
            if not holds_numbers(fitted[name]) and series.isin(list(labels)).all():
                table[own[0]] = series.map(labels).astype("category")
    return table


def _text_cells(series: pd.Series) -> pa.ChunkedArray | None:
    if pd.api.types.infer_dtype(series) != "string":
        return None
    try:
        cells = pa.array(series, from_pandas=True)
    except UnicodeError:
        raise JaxlinkError(
            f"Column {quoted(series.name)} holds undecoded bytes. Read its file with the right "
            "encoding."
        ) from None
    cells = cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])
    return trimmed_cells(cells.cast(pa.large_string()))


def _parse_numbers(cells: pa.ChunkedArray, series: pd.Series) -> np.ndarray:
    numbers = NumberText(cells)
    decimal = numbers.proven_decimal()
    if (position := numbers.first_unreadable(decimal or ".")) is not None:
        if mostly_dates(cells.drop_null()):
            raise _holds_dates(series)
        if NumberText(cells.slice(position, 1)).proven_decimal():
            raise _bad_cell(series, position, "has another decimal mark than the other rows")
        raise _bad_cell(series, position, "is not a number")
    if decimal is None and (position := numbers.first_with(",")) is not None:
        raise numbers.ambiguity(str(series.name), position, row_number(series.index, position))
    return np.asarray(numbers.values(decimal or ".").to_numpy())


def _mixed_numbers(series: pd.Series) -> np.ndarray:
    """Numbers stored as such beside numbers stored as text, as a spreadsheet allows."""
    if series.dtype.kind in "mM":
        raise _holds_dates(series)
    cells = series.astype(object).where(series.notna(), None).tolist()
    cells = [clean_label(cell) if isinstance(cell, np.floating) else cell for cell in cells]
    stored = [isinstance(cell, Real | Decimal | np.bool_) for cell in cells]
    pairs = list(zip(cells, stored, strict=True))
    text = [
        None if known or cell is None else str(clean_label(cell) or "") for cell, known in pairs
    ]
    values = _parse_numbers(trimmed_cells(pa.chunked_array([text], pa.string())), series).copy()
    values[stored] = [float(cell) for cell, known in pairs if known]
    return values


def _holds_dates(series: pd.Series) -> JaxlinkError:
    return JaxlinkError(
        f"Column {quoted(series.name)} holds dates or times. Turn it into a number first, "
        "such as a year or a count of days."
    )


def _bad_cell(series: pd.Series, position: int, fault: str) -> JaxlinkError:
    return JaxlinkError(
        f"Column {quoted(series.name)} has {cell_in_words(series, series.iloc[position])} in row "
        f"{row_number(series.index, position)}, which {fault}. Correct it, or leave the cell "
        "blank if the value is missing."
    )


def score_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """As `numeric_column`, but in its stored type, and an infinity stays: a certain match."""
    series = table[find_column(table, name)]
    if holds_numbers(series):
        return stored_numbers(series)
    if (codes := stored_codes(table, name)) is not None:
        return codes
    cells = _text_cells(series)
    return _mixed_numbers(series) if cells is None else _parse_numbers(cells, series)


def binary_column(table: pd.DataFrame, name: str, *, role: str) -> Binary:
    """The column as 1, 0 and NaN. `role` says in messages what the column is for."""
    series = table[find_column(table, name)]
    if holds_numbers(series):
        values = stored_numbers(series)
        valid = np.count_nonzero(values == 0) + np.count_nonzero(values == 1)
        if valid == len(values) or valid + np.count_nonzero(np.isnan(values)) == len(values):
            one = "True" if series.dtype.kind == "b" else None
            return Binary(values.astype(np.float64, copy=False), one)
        # A message needs some of the values and one that is wrong, not millions of them.
        wrong = np.argmax((values != 0) & (values != 1) & ~np.isnan(values))
        series = series.iloc[np.union1d(np.arange(min(len(values), 10_000)), wrong)]
    if isinstance(series.dtype, pd.CategoricalDtype):  # A level called NA is neither yes nor no.
        series = series.mask(series.isin(MISSING_MARKERS))
    categories = categorize(series)
    if (binary := as_binary(categories)) is None:
        raise _not_binary(series, categories, role)
    return binary


def number_or_yes_no(table: pd.DataFrame, name: str) -> Binary:
    """Yes and no as 1 and 0, even where they label other codes; anything else as numbers."""
    series = table[find_column(table, name)]
    if not holds_numbers(series) and series.iloc[:1000].astype(str).nunique() <= 50:
        with suppress(JaxlinkError):
            return binary_column(table, name, role="yes/no")
    return Binary(numeric_column(table, name))


def as_binary(categories: Categories) -> Binary | None:
    """The categories as 1 and 0, if each of their labels is a word for one of them."""
    if len(categories.labels) > 50 or (meanings := read_binary_words(categories.labels)) is None:
        return None
    words = [str(label) for label in categories.labels]
    if not any(char.isalpha() for word in words for char in word):
        return Binary(categories.spread(meanings))
    ones = [word for word, meaning in zip(words, meanings, strict=True) if meaning]
    return Binary(categories.spread(meanings), " / ".join(ones) or f"not {words[0]}")


def _not_binary(series: pd.Series, categories: Categories, role: str) -> JaxlinkError:
    labels: list[Any] = categories.labels
    name = quoted(series.name)
    start = f"The {role} column {name} holds {values_in_words(series, labels)}"
    accepted = "1/0, true/false, yes/no, Y/N or match/non-match"
    if mostly_dates(labels):
        return JaxlinkError(f"{start}, which are dates. Make a column of {accepted} from them.")
    odd = next((code for code, label in enumerate(labels) if binary_meaning(label) is None), None)
    if odd is None:
        return JaxlinkError(f"{start}, which mixes two codings. Use one of {accepted}.")
    words = [str(label) for label in labels]
    is_a_coding = words == ["1", "2"] or all(binary_meaning(word) is None for word in words)
    if len(labels) == 2 and is_a_coding and not may_identify(series):
        way_out = f"Recode it as {accepted}"
        column = series.name if str(series.name).isidentifier() else f"`{series.name}`"
        if role == "status":
            way_out += f", or name the event in the formula: Surv(time, {column} == {labels[1]!r})"
        if role == "response":
            way_out += f", or name the event in the formula: I({column} == {labels[1]!r}) ~ ..."
        return JaxlinkError(f"{start}, and it is unclear which of them means yes. {way_out}.")
    row = row_number(series.index, int(np.argmax(categories.codes == odd)))
    fault = f"{start}; {cell_in_words(series, labels[odd])} in row {row} is neither yes nor no."
    if role == "response" and 2 * sum(map(looks_numeric, words[:1000])) > len(words[:1000]):
        fault += (
            " The family is binomial unless you name another: give --family gaussian for a "
            "measurement, or --family poisson for a count (in Python, family=)."
        )
    return JaxlinkError(
        f"{fault} For yes and no, use {accepted}, and leave the cell blank where the answer is "
        "not known."
    )


def label_column(table: pd.DataFrame, name: str, declared: Collection[Label] = ()) -> Categories:
    """The column as labels, in their declared order if they have one."""
    return categorize(table[find_column(table, name)], declared_order=True, declared=declared)


def merged_note(column: pd.Series, categories: Categories) -> str:
    examples = "; ".join(" = ".join(map(quoted, group)) for group in categories.merged[:3])
    if may_identify(column):
        examples = f"{count_of(len(categories.merged), 'set')} that differ in case or a full stop"
    return (
        f"In {quoted(column.name)}, these spellings were taken as one label: {examples}. To keep "
        "them apart, read the column with --verbatim, or declare them in C(..., levels=[...])."
    )
