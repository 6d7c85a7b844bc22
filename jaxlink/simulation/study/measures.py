"""Performance measures with Monte Carlo errors, as the R package rsimsum defines them."""

from collections.abc import Sequence
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.simulation.study.plan import reference_among
from jaxlink.tables.columns import find_column, numeric_column, row_number
from jaxlink.tables.read.table import read_table

MEASURES = (
    "bias",
    "emp_se",
    "model_se",
    "mse",
    "coverage",
    "rel_efficiency",
    "mse_efficiency",
    "power",
    "rel_bias",
    "se_ratio",
    "debiased_coverage",
)
Measured = dict[str, tuple[Any, Any]]  # each value with its Monte Carlo error


def performance(
    table: Any,
    *,
    true: float | str,
    estimate: str = "estimate",
    se: str | None = "se",
    method: str | None = "method",
    by: str | Sequence[str] = (),
    reference: Any = None,
    replicate: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Bias, standard errors, coverage and more, for each method in a table of estimates.

    Args:
        table: A file or data frame with a row for each replicate and method. A row with a missing
            estimate or standard error counts as a failure.
        true: The true value, or the column that holds it.
        estimate: The column of estimates.
        se: That of their standard errors, or None.
        method: That of the methods' names, or None.
        by: Columns whose values each get their own rows, such as the scenario and term.
        reference: The method that efficiency is measured against.
        replicate: The column that pairs the methods' rows. By default the one named "replicate";
            if there is none, rows are paired in their order.
        level: Of the intervals and tests.

    Returns:
        A data frame with a row for each group and method, and each measure's Monte Carlo error.

    Examples:
        >>> found = {"estimate": [0.9, 1.2, 1.2], "se": [0.2, 0.2, 0.2], "method": ["a"] * 3}
        >>> round(jl.performance(found, true=1)["bias"].item(), 3)
        0.1
    """
    frame, critical = read_table(table), critical_value(level)
    keys = [find_column(frame, name) for name in ([by] if isinstance(by, str) else by)]
    estimates = numeric_column(frame, estimate)
    errors = None if se is None else numeric_column(frame, se)
    if errors is not None and (negative := errors < 0).any():
        row = row_number(frame.index, int(negative.argmax()))
        raise JaxlinkError(f"Column {quoted(se)} has a negative standard error in row {row}.")
    if errors is not None:
        estimates = np.where(np.isnan(errors), np.nan, estimates)
    truths = _truths(frame, true)
    if not len(frame):
        raise JaxlinkError("The table of estimates has no rows.")
    method = method and find_column(frame, method)
    labels = frame[method] if method else pd.Series("", index=frame.index)
    if labels.isna().any():
        row = row_number(frame.index, int(labels.isna().argmax()))
        raise JaxlinkError(f"Column {quoted(method)} names no method in row {row}.")
    reference = reference_among(list(labels.unique()), reference)
    if replicate is not None or "replicate" in frame:
        replicate = find_column(frame, replicate or "replicate")

    summary = []
    for rows in _groups(frame[keys]):
        parts = [rows[own] for own in _groups(labels.iloc[rows].to_frame())]
        base = next((own for own in parts if labels.iloc[own[0]] == reference), rows[:0])
        for own in parts:
            pairs = _pairs(frame, replicate, own, base)
            base_error = estimates[base] - truths[base]
            measured = measures(
                estimates[own], None if errors is None else errors[own], truths[own], critical
            ) | efficiencies(estimates[own] - truths[own], base_error, pairs)
            named = {name: frame[name].iloc[own[0]] for name in [*keys, *filter(None, [method])]}
            summary.append(named | as_row(estimates[own], measured))
    return pd.DataFrame(summary)


def critical_value(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise JaxlinkError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def measures(estimate: np.ndarray, se: np.ndarray | None, true: Any, critical: float) -> Measured:
    """Of one method, over the replicates whose estimate is not NaN."""
    kept = ~np.isnan(estimate)
    estimate, true = estimate[kept], true[kept] if np.ndim(true) else true
    error = estimate - true
    emp_se = _spread(error)
    relative_error = 1 / np.sqrt(2 * max(len(error) - 1, 1))
    found: Measured = {
        "bias": _mean(error),
        "emp_se": (emp_se, emp_se * relative_error),
        "mse": _mean(error**2),
    }
    if np.all(true != 0):
        found["rel_bias"] = _mean(error / true)
    if se is None or not len(error):
        return found
    se = se[kept]
    variance, variance_mcse = _mean(se**2)
    with np.errstate(all="ignore"):
        model_se = np.sqrt(variance)
        ratio = model_se / emp_se
        return found | {
            "model_se": (model_se, variance_mcse / (2 * model_se)),
            "se_ratio": (ratio, ratio * np.hypot(variance_mcse / (2 * variance), relative_error)),
            "coverage": _share(np.abs(error) <= critical * se),
            "debiased_coverage": _share(np.abs(error - error.mean()) <= critical * se),
            "power": _share(np.abs(estimate) >= critical * se),
        }


def efficiencies(error: np.ndarray, base: np.ndarray, pairs: tuple[Any, Any]) -> Measured:
    """The reference's variance and MSE over this method's, from the errors of their estimates.

    `pairs` picks the same replicates from each. Both ratios are surer for those that they share.
    """
    own, other = error[pairs[0]], base[pairs[1]]
    both = ~np.isnan(own + other)
    own, other = own[both], other[both]
    error, base = error[~np.isnan(error)], base[~np.isnan(base)]
    if min(len(error), len(base)) < 2:
        return {}
    if len(own) == len(error) == len(base) and np.array_equal(own, other):
        return {"rel_efficiency": (1, 0), "mse_efficiency": (1, 0)}

    def ratio(top: Any, bottom: Any, log_variances: tuple[Any, Any], shared: Any) -> Any:
        """`shared` is the correlation that the two would have with every replicate in common."""
        overlap = len(own) / np.sqrt(len(error) * len(base))
        variance = sum(log_variances) - 2 * shared * overlap * np.sqrt(np.prod(log_variances))
        return top / bottom, top / bottom * np.sqrt(np.maximum(variance, 0))

    with np.errstate(all="ignore"):
        if_normal = 2 / (len(base) - 1), 2 / (len(error) - 1)
        (base_mse, base_mcse), (mse, mcse) = _mean(base**2), _mean(error**2)
        observed = (base_mcse / base_mse) ** 2, (mcse / mse) ** 2
        return {
            "rel_efficiency": ratio(
                base.var(ddof=1), error.var(ddof=1), if_normal, _correlation(own, other) ** 2
            ),
            "mse_efficiency": ratio(base_mse, mse, observed, _correlation(own**2, other**2)),
        }


def as_row(estimate: np.ndarray, measured: Measured) -> dict[str, Any]:
    row: dict[str, Any] = {"reps": len(estimate), "failed": int(np.isnan(estimate).sum())}
    for name in MEASURES:
        row[name], row[f"{name}_mcse"] = map(float, measured.get(name, (np.nan, np.nan)))
    return row


def _spread(values: np.ndarray) -> Any:
    return values.std(ddof=1) if len(values) > 1 else np.nan


def _mean(values: np.ndarray) -> tuple[Any, Any]:
    if not len(values):
        return np.nan, np.nan
    return values.mean(), _spread(values) / np.sqrt(len(values))


def _correlation(a: np.ndarray, b: np.ndarray) -> Any:
    return np.mean((a - a.mean()) * (b - b.mean())) / (a.std() * b.std()) if len(a) > 2 else 0


def _share(flags: np.ndarray) -> tuple[Any, Any]:
    share = flags.mean()
    return share, np.sqrt(share * (1 - share) / len(flags))


def _truths(frame: pd.DataFrame, true: Any) -> np.ndarray:
    if isinstance(true, str):
        truths = numeric_column(frame, true)
        if (missing := np.isnan(truths)).any():
            row = row_number(frame.index, int(missing.argmax()))
            raise JaxlinkError(f"Column {quoted(true)} has no true value in row {row}.")
        return truths
    if not isinstance(true, Real) or not np.isfinite(float(true)):
        raise JaxlinkError(f"true must be a number or the name of a column, not {quoted(true)}.")
    return np.full(len(frame), float(true))


def _groups(keys: pd.DataFrame) -> list[np.ndarray]:
    """The positions of each distinct row, in order of first appearance."""
    if not keys.shape[1]:
        return [np.arange(len(keys))]
    grouped = keys.groupby(list(keys.columns), sort=False, dropna=False, observed=True)
    codes = pd.factorize(grouped.ngroup())[0]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _pairs(
    frame: pd.DataFrame, replicate: str | None, own: np.ndarray, base: np.ndarray
) -> tuple[Any, Any]:
    if replicate is None:
        if len(base) not in (0, len(own)):
            raise JaxlinkError(
                "The methods have different numbers of rows, so they cannot be paired in order. "
                "Name the column that numbers the data sets with replicate=."
            )
        return slice(len(base)), slice(None)
    numbers, base_numbers = (pd.Index(frame[replicate].iloc[rows]) for rows in (own, base))
    for each in (numbers, base_numbers):
        if each.has_duplicates:
            raise JaxlinkError(
                f"One method has several rows where {quoted(replicate)} is "
                f"{each[each.duplicated()][0]}. Name the columns that tell them apart with by=."
            )
    partner = base_numbers.get_indexer(numbers)
    return partner >= 0, partner[partner >= 0]
