"""How far linked records differ from the others."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.io import columns
from jaxlink.io.privacy import may_identify

_MOST_LEVELS = 20


def standardised_difference(
    values: np.ndarray, weights: np.ndarray, others: np.ndarray, *, pooled: bool = True
) -> float:
    """The gap between two weighted means, over their pooled deviation or that of the second."""
    means = [np.average(values, weights=each) for each in (weights, others)]
    spreads = [
        np.average((values - mean) ** 2, weights=each)
        for mean, each in zip(means, (weights, others), strict=True)
    ]
    gap, deviation = means[0] - means[1], np.sqrt(np.mean(spreads if pooled else spreads[1]))
    return float(gap / deviation if deviation else gap and np.copysign(np.inf, gap))


def linked_against_unlinked(
    table: pd.DataFrame,
    names: Sequence[str],
    linked: np.ndarray,
    unlinked: np.ndarray,
    fewest: int = 0,
) -> pd.DataFrame:
    """A row for each number and each level. The two arrays say how much each row counts.

    One in which under `fewest` records differ from the rest is left out.
    """
    rows = []
    for name in names:
        for label, values in _measures(table, name):
            known = ~np.isnan(values)
            if (linked + unlinked)[known] @ (values[known] != np.median(values[known])) < fewest:
                continue
            sets = linked[known], unlinked[known]
            if not all(each.any() for each in sets):
                raise JaxlinkError(
                    f"{quoted(name)} is blank on all linked or all unlinked records, so it cannot "
                    "compare them."
                )
            means = [np.average(values[known], weights=each) for each in sets]
            rows.append((label, *means, standardised_difference(values[known], *sets)))
    return pd.DataFrame(rows, columns=["variable", "linked", "unlinked", "difference"])


def comparable(table: pd.DataFrame, linked: np.ndarray) -> list[str]:
    """The columns that both kinds of record have, and that are no identifier."""

    def is_measure(name: str) -> bool:
        series = table[name]
        if any(series[rows].isna().mean() > 0.5 for rows in (linked, ~linked) if rows.any()):
            return False
        distinct = series.astype(str).nunique()
        is_few = distinct <= _MOST_LEVELS or series.dtype.kind in "iuf"
        return distinct > 1 and is_few and not may_identify(series)

    return [name for name in table.columns.drop_duplicates(keep=False) if is_measure(name)]


def _measures(table: pd.DataFrame, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if columns.holds_numbers(table[name]):
        values = columns.numeric_column(table, name)
        blank = np.isnan(values)
        yield name, values
    else:
        groups = columns.label_column(table, name)
        if len(groups.labels) > 5 * _MOST_LEVELS:
            raise JaxlinkError(
                f"{quoted(name)} has {len(groups.labels):,} values, too many to compare."
            )
        blank = groups.codes < 0
        for code, label in enumerate(groups.labels):
            yield f"{name} = {label}", np.where(blank, np.nan, groups.codes == code)
    if blank.any():
        yield f"{name} is missing", blank.astype(float)
