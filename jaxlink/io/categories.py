"""A column as codes and labels."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.io.cells import MISSING_MARKERS, fold, tidy
from jaxlink.io.escaping import quoted


class Categories(NamedTuple):
    codes: np.ndarray  # positions in `labels`, and -1 where missing
    labels: list[Any]
    merged: list[list[str]]  # spellings of one `label_key`, taken as one label

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    def spread(self, values: list[float]) -> np.ndarray:
        """For each row the value of its label, and NaN where it has none."""
        return np.array([*values, np.nan])[self.codes]


def categorize(series: pd.Series, *, declared_order: bool = False) -> Categories:
    """Code the values that occur, in sorted order or that of a pandas Categorical."""
    if series.dtype.kind in "iuf":
        numbers = series.to_numpy(float, na_value=np.nan) if series.dtype.kind == "f" else series
        codes, uniques = pd.factorize(numbers, sort=True)
        return Categories(codes, [clean_label(value) for value in uniques.tolist()], [])
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise JaxlinkError(
            f"Column {quoted(series.name)} holds lists or other nested values. Give it one number "
            "or label per row."
        ) from None
    spellings = [clean_label(value) for value in uniques.tolist()]
    groups: dict[object, list[int]] = {}
    for position, spelling in enumerate(spellings):
        if spelling is not None:
            groups.setdefault(label_key(spelling), []).append(position)

    members, merged = list(groups.values()), []
    if len(members) < len(spellings):
        counts = np.bincount(codes + 1, minlength=len(spellings) + 1)[1:]
        for group in members:
            group.sort(key=lambda position: (-counts[position], str(spellings[position])))
            if len(distinct := dict.fromkeys(str(spellings[position]) for position in group)) > 1:
                merged.append(list(distinct))
    if declared_order and isinstance(series.dtype, pd.CategoricalDtype):
        ranks = series.dtype.categories.get_indexer(uniques)
        members.sort(key=lambda group: ranks[group[0]])
    else:
        members.sort(key=lambda group: label_order(spellings[group[0]]))

    recode = np.full(len(spellings) + 1, -1)
    for code, group in enumerate(members):
        recode[group] = code
    return Categories(recode[codes], [spellings[group[0]] for group in members], merged)


def clean_label(value: Any) -> Any:
    """None for a missing value, and 2 for 2.0, as formats differ in which they store."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return None if (text := tidy(value)) in MISSING_MARKERS else text
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return None
        return (
            int(value) if float(value).is_integer() and abs(float(value)) < 1e18 else float(value)
        )
    return value.item() if isinstance(value, np.integer | np.bool_) else value


def label_key(label: object) -> str:
    """Equal for labels that differ only in case, a final full stop, or type, as 2 and "2" do."""
    return fold(str(label)).removesuffix(".")


def label_order(label: Any) -> tuple[bool, float, str]:
    """Numbers by value, also when written as text, and then words in any case."""
    if isinstance(label, Real):
        return False, float(label), ""
    text = label_key(label)
    if text.removeprefix("-").replace(".", "", 1).isdecimal():
        return False, float(text), text
    return True, 0.0, text
