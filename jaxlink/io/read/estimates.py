"""Estimates and standard errors as other programs write them, for several imputations."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Source
from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import listed, quoted
from jaxlink.io import columns
from jaxlink.io.cells import name_key
from jaxlink.io.read.table import load_table

# The names that jaxlink, R's broom, Stata's parmest and regsave, and SAS give them.
_NAMES = {
    "term": ("term", "parm", "var", "parameter", "variable"),
    "estimate": ("estimate", "coef"),
    "se": ("se", "std.error", "stderr"),
}
_NUMBERS = ("imp", "imputation", "m", "mj", "mi m")  # of a column that numbers the imputations


class Written(NamedTuple):
    params: pd.Series
    bse: np.ndarray

    def cov_params(self) -> np.ndarray:
        """The covariances are unknown."""
        return np.where(np.eye(len(self.bse)), self.bse**2, np.nan)


def read_estimates(source: Source, **reading: object) -> list[Written]:
    """A term's first row is of the first imputation, its second of the second, and so on."""
    table = load_table(source, **reading)
    term, estimate, se = (_column(table, role) for role in _NAMES)
    terms = columns.label_column(table, term)
    values, errors = (columns.numeric_column(table, name) for name in (estimate, se))
    if (row := first_true((terms.codes < 0) | np.isnan(values) | ~(errors >= 0))) is not None:
        raise JaxlinkError(f"Row {row + 1} needs a term, an estimate and an error of at least 0.")
    if np.ptp(counts := np.bincount(terms.codes)):
        most, fewest = (quoted(terms.labels[at]) for at in (counts.argmax(), counts.argmin()))
        raise JaxlinkError(
            f"{most} has {counts.max()} rows and {fewest} has {counts.min()}. Each term needs one "
            "for every imputation."
        )
    _require_one_model(table.drop(columns=[term, estimate, se]), terms.codes)
    names = np.array(terms.labels, object)[terms.codes]
    number = pd.Series(values).groupby(terms.codes).cumcount()
    return [
        Written(pd.Series(values[rows], names[rows]), errors[rows])
        for rows in number.groupby(number).indices.values()
    ]


def _require_one_model(others: pd.DataFrame, terms: np.ndarray) -> None:
    """Each term's rows must differ only by being of different imputations."""
    for name, own in others.items():
        is_number = name_key(str(name)).strip(" .") in _NUMBERS
        if is_number and (own == 0).any():
            raise JaxlinkError(
                f"Row {(own == 0).argmax() + 1} is of table 0, which is no imputation. Leave it "
                "out."
            )
        if is_number or not columns.holds_numbers(own):
            by_term = own.groupby(terms)
            kinds, rows = by_term.nunique(), by_term.size()
            if (((kinds > 1) | is_number) & (kinds < rows)).any():
                raise JaxlinkError(
                    f"By {quoted(name)}, a term has several rows in one imputation, as with "
                    "several models or outcomes. Give each its own name in term, or its own file."
                )


def _column(table: pd.DataFrame, role: str) -> str:
    for name in _NAMES[role]:
        if columns.matching_columns(table, name):
            return columns.find_column(table, name)
    raise JaxlinkError(f"The estimates need a column {role}, and have {listed(list(table), 8)}.")
