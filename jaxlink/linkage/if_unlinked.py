"""Read `if_unlinked`: the response that a record has when it has no true link."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.tables import columns
from jaxlink.tables.categories import clean_label
from jaxlink.tables.cells import binary_meaning
from jaxlink.tables.labelled import as_held
from jaxlink.tables.originals import LABELS, value_labels

_EXAMPLE = '{"died": 0}, or --if-unlinked died=0'


def named_columns(table: pd.DataFrame, given: object) -> dict[str, Any]:
    """What it says of each column, by the table's own spelling."""
    pairs = stated_pairs(given)
    named = {columns.find_column(table, name): value for name, value in pairs}
    if len(named) < len(pairs):
        raise JaxlinkError("if_unlinked names a column twice.")
    return named


def with_labels_for(table: pd.DataFrame, stated: Mapping[str, pd.Series]) -> pd.DataFrame:
    """A code that no link has, and that the file does not label, becomes its own label."""
    table = table.copy(deep=False)
    for name, values in stated.items():
        if (labels := value_labels(table, name)) and not columns.holds_numbers(table[name]):
            codes = {code: clean_label(code) for code in values.unique() if isinstance(code, Real)}
            table.attrs[LABELS] = {**table.attrs[LABELS], name: list((codes | labels).items())}
    return table


def stated_pairs(given: object) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return list(given.items())
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        parts = [part.partition("=") for text in texts for part in _split(text)]
        if all(name.strip() and value.strip() for name, _, value in parts):
            return [(name.strip(), value.strip()) for name, _, value in parts]
    raise JaxlinkError(f"if_unlinked gives a value for each column, such as {_EXAMPLE}.")


def _split(text: str) -> list[str]:
    """Several pairs may be joined by commas, but a comma may also be part of a value."""
    return text.split(",") if all("=" in part for part in text.split(",")) else [text]


def stated_values(table: pd.DataFrame, name: str, value: Any, may_be_blank: bool) -> pd.Series:
    """What the column would hold in every row, if the row had no true link."""
    if isinstance(value, str):
        value = _meaning(table, name, value)
    elif isinstance(value, pd.Series):
        value = value.array
    if np.shape(value) not in ((), (len(table),)):
        raise JaxlinkError(f"if_unlinked needs one value of {quoted(name)}, or one for each row.")
    values = pd.Series(value, table.index)
    if may_be_blank:
        blank = columns.missing_cells(table, name)
        return values if blank is None else values.mask(blank)
    if (blank := columns.missing_cells(values.to_frame(name), name)) is not None:
        raise JaxlinkError(
            f"if_unlinked has no value of {quoted(name)} for row {blank.argmax() + 1}. It needs "
            "one for linked records too, whose link may be false."
        )
    if not value_labels(table, name):
        return values
    codes, distinct = pd.factorize(values)
    return pd.Series(as_held(table, name, distinct.tolist())).take(codes).set_axis(table.index)


def _meaning(table: pd.DataFrame, name: str, text: str) -> pd.Series | float | str:
    """A number, another column, or a label of a column of text."""
    with suppress(ValueError):
        return float(text)
    is_label = not columns.holds_numbers(table[name]) or as_held(table, name, [text]) != [text]
    if is_label and not columns.matching_columns(table, text):
        return text
    if not columns.matching_columns(table, text) and (meaning := binary_meaning(text)) is not None:
        return meaning
    other = columns.find_column(table, text)
    if columns.holds_numbers(table[name]):
        if value_labels(table, name) and (codes := columns.stored_codes(table, other)) is not None:
            return codes
        columns.number_or_yes_no(table, other)  # so that an error names the column at fault
    return table[other]
