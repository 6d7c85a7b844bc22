"""Whether a file's estimates are ratios that were tested on the log scale."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxlink.io import columns
from jaxlink.io.cells import name_key

_NAMES = {
    "z": {"statistic", "z", "t", "zvalue", "tvalue", "zstat", "tstat"},
    "p": {"p", "pvalue", "pval", "probt", "probz", "probchisq"},
    "lower": {"conflow", "lower", "min95", "cilower", "lowercl"},
    "upper": {"confhigh", "upper", "max95", "ciupper", "uppercl"},
}
# The log scale must fit to this share, which allows for rounding, and so many times better.
_CLOSE, _BETTER = 0.1, 4


def key_of(name: object) -> str:
    """The same for y.level, y_level and YLevel."""
    return re.sub(r"\W", "", name_key(name))


def errors_of_logs(
    table: pd.DataFrame, values: np.ndarray, errors: np.ndarray
) -> np.ndarray | None:
    """If the file's own statistics, p-values or limits show that it holds such ratios."""
    if not np.all(values > 0):
        return None
    # R's broom keeps the error of the log, and Stata multiplies it by the ratio.
    candidates = [errors, errors / values]
    with np.errstate(all="ignore"):
        for plain, *logged in _misfits(table, values, errors, candidates):
            if min(logged) < _CLOSE and _BETTER * min(logged) < plain:
                return candidates[int(np.argmin(logged))]
            if plain < _CLOSE:
                break
    return None


def _misfits(
    table: pd.DataFrame, values: np.ndarray, errors: np.ndarray, candidates: list[np.ndarray]
) -> Iterator[list[float]]:
    """For each kind of evidence, of the estimates as they are and then of their logs."""
    from scipy.special import ndtri

    given = {
        role: columns.numeric_column(table, name)
        for name in table
        for role, keys in _NAMES.items()
        if key_of(name) in keys and columns.holds_numbers(table[name])
    }
    tests = [values / errors, *(np.log(values) / own for own in candidates)]
    if "z" in given:
        yield [_mean((own - given["z"]) / (1 + np.abs(given["z"]))) for own in tests]
    if "p" in given:
        size = -ndtri(given["p"] / 2)
        yield [_mean((np.abs(own) - size) / (1 + size)) for own in tests]
    if {"lower", "upper"} <= given.keys():
        limits, reach = np.array([given["lower"], given["upper"]]), np.outer([-1.96, 1.96], errors)
        expected = values + reach, values * np.exp(reach)
        yield [_mean((own - limits) / (limits[1] - limits[0])) for own in expected]


def _mean(misfits: np.ndarray) -> float:
    known = np.abs(misfits[np.isfinite(misfits)])
    return float(known.mean()) if len(known) else np.inf
