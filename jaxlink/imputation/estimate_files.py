"""Estimates and standard errors as other programs write them, for pooling."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Source
from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import listed, quoted
from jaxlink.tables import columns
from jaxlink.tables.cells import name_key
from jaxlink.tables.read.table import load_table

# Whether a file's estimates are ratios that were tested on the log scale.


_TEST_HEADINGS = {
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
        for role, keys in _TEST_HEADINGS.items()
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


# Estimates and standard errors as other programs write them, for several imputations.


# The names that jaxlink, R's broom, Stata's parmest and regsave, and SAS give them.
_NAMES = {
    "term": ("term", "parm", "var", "parameter", "variable"),
    "estimate": ("estimate", "coef"),
    "se": ("se", "std.error", "stderr"),
}
_NUMBERS = ("imp", "imputation", "m", "mj", "mi m")  # of a column that numbers the imputations
# Of columns that say which of a model's equations or levels a term belongs to.
_PARTS = {"ylevel", "response", "outcome", "eq", "equation", "component", "level1", "classval0"}
_STATISTIC = re.compile(r"statistic|[tzp](value|stat)?|prob.*|conf.*|df.*|dof|n|nobs|lower|upper")


class Written(NamedTuple):
    params: pd.Series
    bse: np.ndarray

    def cov_params(self) -> np.ndarray:
        """The covariances are unknown."""
        return np.where(np.eye(len(self.bse)), self.bse**2, np.nan)


def read_estimates(*sources: Source, **reading: object) -> list[Written]:
    """A term's first row in a file is of one imputation, its second of the next, and so on."""
    tables = [_standard(load_table(source, **reading)) for source in sources]
    if len(tables) > 1:
        # Each file may number its own imputations from 1.
        unnumbered = [own.drop(columns=[*filter(_is_number, own)]) for own in tables]
        _require_one_model(pd.concat(unnumbered, ignore_index=True))
    return [
        Written(pd.Series(own["estimate"].to_numpy(), own["term"].to_numpy()), own["se"].to_numpy())
        for table in tables
        for _, own in table.groupby(table.groupby("term", sort=False).cumcount())
    ]


def _standard(table: pd.DataFrame) -> pd.DataFrame:
    """With `term`, `estimate` and `se` as they are to be pooled, and any labels of the rows."""
    term, estimate, se = (_column(table, role) for role in _NAMES)
    terms = columns.label_column(table, term)
    values, errors = (columns.numeric_column(table, name) for name in (estimate, se))
    if (row := first_true((terms.codes < 0) | np.isnan(values) | ~(errors >= 0))) is not None:
        raise JaxlinkError(f"Row {row + 1} needs a term, an estimate and an error of at least 0.")
    names = pd.Series(np.array(terms.labels, object)[terms.codes], table.index)
    parts = [name for name in table if key_of(name) in _PARTS and table[name].nunique() > 1]
    for name in parts:
        own = columns.label_column(table, name)
        prefixes = np.array([*(f"{name}={label}: " for label in own.labels), ""], object)
        names = prefixes[own.codes] + names.astype(str)
    if (of_logs := errors_of_logs(table, values, errors)) is not None:
        names, values, errors = "log(" + names.astype(str) + ")", np.log(values), of_logs
    if np.ptp((counts := names.value_counts()).to_numpy()):
        raise JaxlinkError(
            f"{quoted(counts.idxmax())} has {counts.max()} rows and {quoted(counts.idxmin())} has "
            f"{counts.min()}. Each term needs one for every imputation."
        )
    others = table.drop(columns=[term, estimate, se, *parts])
    others = others.drop(columns=[name for name in others if _STATISTIC.fullmatch(key_of(name))])
    _require_one_model(found := others.assign(term=names, estimate=values, se=errors))
    return found


def _is_number(name: str) -> bool:
    return name_key(name).strip(" .") in _NUMBERS


def _require_one_model(table: pd.DataFrame) -> None:
    """Each term's rows must differ only by being of different imputations."""
    for name in table.columns.drop([*_NAMES]):
        own, is_number = table[name], _is_number(name)
        if is_number and (own == 0).any():
            raise JaxlinkError(
                f"Row {(own == 0).argmax() + 1} is of table 0, which is no imputation. Leave it "
                "out."
            )
        repeats = own.groupby([table["term"], own], observed=True).size().groupby(level=0)
        is_mixed = (repeats.max() > 1) & ((repeats.size() > 1) | is_number)
        if columns.holds_numbers(own) and not is_number:
            # A statistic may repeat by chance, but a level comes once in every imputation.
            is_mixed &= repeats.min() == repeats.max()
        if is_mixed.any():
            raise JaxlinkError(
                f"By {quoted(name)}, a term has several rows in one imputation, as with several "
                "models or outcomes. Give each its own name in term, or pool each apart. If that "
                "column is no such label, drop it."
            )


def _column(table: pd.DataFrame, role: str) -> str:
    for name in _NAMES[role]:
        if columns.matching_columns(table, name):
            return columns.find_column(table, name)
    raise JaxlinkError(f"The estimates need a column {role}, and have {listed(list(table), 8)}.")
