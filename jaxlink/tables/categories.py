"""A column as codes and labels."""

from collections import Counter
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.tables.cells import MISSING_MARKERS, fold, tidy
from jaxlink.tables.number_text import as_written


class Categories(NamedTuple):
    codes: np.ndarray  # positions in `labels`, and -1 where missing
    labels: list[Any]
    merged: list[list[str]]  # spellings that were taken as one label

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    def spread(self, values: list[float]) -> np.ndarray:
        """For each row the value of its label, and NaN where it has none."""
        return np.array([*values, np.nan])[self.codes]


def categorize(
    series: pd.Series, *, declared_order: bool = False, declared: Collection[Label] = ()
) -> Categories:
    """Code the values that occur, in sorted order or that of a pandas Categorical.

    A level that is `declared`, as a Categorical's are, is never missing or merged with another.
    """
    if series.dtype.kind in "iuf":
        is_float = series.dtype.kind == "f"
        kind = getattr(series.dtype, "numpy_dtype", series.dtype)
        numbers = series.to_numpy(kind, na_value=np.nan) if is_float else series
        codes, uniques = pd.factorize(numbers, sort=True)
        values = as_written(uniques) if is_float else uniques
        return Categories(codes, [clean_label(value) for value in values.tolist()], [])
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise JaxlinkError(
            f"Column {quoted(series.name)} holds lists or other nested values. Give it one number "
            "or label per row."
        ) from None
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    values = uniques.tolist()
    if is_categorical and series.dtype.categories.dtype.kind == "f":
        values = as_written(np.asarray(uniques)).tolist()
    levels = {tidy(v) for v in (values if is_categorical else declared) if isinstance(v, str)}
    rivals = Counter(map(label_key, levels))
    spellings = [clean_label(value, levels) for value in values]
    groups: dict[object, list[int]] = {}
    for position, spelling in enumerate(spellings):
        if spelling is not None:
            key = label_key(spelling)
            groups.setdefault((key, rivals[key] > 1 and spelling), []).append(position)

    members, merged = list(groups.values()), []
    if len(members) < len(spellings):
        counts = np.bincount(codes + 1, minlength=len(spellings) + 1)[1:]
        for group in members:
            group.sort(key=lambda position: (-counts[position], str(spellings[position])))
            if len(distinct := dict.fromkeys(str(spellings[position]) for position in group)) > 1:
                merged.append(list(distinct))
    if declared_order and is_categorical:
        ranks = series.dtype.categories.get_indexer(uniques)
        members.sort(key=lambda group: ranks[group[0]])
    else:
        members.sort(key=lambda group: label_order(spellings[group[0]]))

    recode = np.full(len(spellings) + 1, -1)
    for code, group in enumerate(members):
        recode[group] = code
    return Categories(recode[codes], [spellings[group[0]] for group in members], merged)


def find_levels(wanted: Sequence[Label], levels: Sequence[Label]) -> list[int]:
    """The position of each among the levels, or -1: as it is spelt, or else by a looser key."""
    wanted = [tidy(label) if isinstance(label, str) else clean_label(label) for label in wanted]
    found = [-1] * len(wanted)
    for key in (str, label_key, _number_key):
        keys = [key(level) for level in levels]
        counts = Counter(keys)
        known = {each: code for code, each in enumerate(keys) if counts[each] == 1}
        for position, label in enumerate(wanted):
            code = known.get(key(label), -1)
            # Two texts that are one number, as 250.1 and 250.10 are, remain two labels.
            are_texts = code >= 0 and isinstance(label, str) and isinstance(levels[code], str)
            if found[position] < 0 and not (key is _number_key and are_texts):
                found[position] = code
    return found


def clean_label(value: object, declared: Collection[str] = ()) -> object:
    """None for a missing value, and 2 for 2.0, as formats differ in which they store."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        text = tidy(value)
        return None if not text or (text in MISSING_MARKERS and text not in declared) else text
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return None
        number = float(as_written(np.array([value]))[0]) if type(value) is not float else value
        return int(number) if number.is_integer() and abs(number) < 1e18 else number
    return value.item() if isinstance(value, np.integer | np.bool_) else value


def label_key(label: object) -> str:
    """Equal for labels that differ only in case, a final full stop, or type, as 2 and "2" do."""
    return fold(str(label)).removesuffix(".")


def label_order(label: Label) -> tuple[bool, float, str, str]:
    """Numbers by value, also when written as text, and then words in any case."""
    number = _number_key(label)
    if isinstance(number, float):
        return False, number, "", str(label)
    return True, 0.0, number, str(label)


def _number_key(label: Label) -> float | str:
    if isinstance(label, Real):
        return float(label)
    text = label_key(label)
    return float(text) if text.removeprefix("-").replace(".", "", 1).isdecimal() else text
