"""Every applicable method on one data set, side by side."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError, JaxlinkWarning
from jaxlink.io.columns import find_column
from jaxlink.io.read import load_table
from jaxlink.io.render import Table
from jaxlink.linkage.estimator import Estimator
from jaxlink.linkage.methods import METHODS, method_from
from jaxlink.regression.fit import fit_quietly
from jaxlink.regression.formula import parse_formula
from jaxlink.regression.options import Options, options_from
from jaxlink.regression.result import Fit
from jaxlink.regression.summary import RATIO_NAMES, facts

# These change what is estimated, so a method that cannot take them is skipped.
_SHARED = Estimator.accepts


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The fits by method, and for each method that was skipped, the reason."""

    fits: dict[str, Fit]
    skipped: dict[str, str]

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each term and method: `coef`, `se`, `lower` and `upper`."""
        rows = [
            (term, label, fit.params[term], fit.bse[term], *fit.conf_int(alpha).loc[term])
            for term in self._first.params.index
            for label, fit in self.fits.items()
        ]
        return pd.DataFrame(rows, columns=["term", "method", "coef", "se", "lower", "upper"])

    @property
    def ratio_name(self) -> str | None:
        """What exp(coef) is called, or None for a gaussian response."""
        return RATIO_NAMES.get(self._first.family)

    def summary(self, alpha: float = 0.05) -> Table:
        frame, level = self.table(alpha), f"{100 * (1 - alpha):g}%"
        if self.ratio_name is not None:
            with np.errstate(over="ignore"):
                frame.insert(4, self.ratio_name, np.exp(frame["coef"]))
                frame[["lower", "upper"]] = np.exp(frame[["lower", "upper"]])
        frame = frame.rename(
            columns={"se": "SE", "lower": f"{level} lower", "upper": f"{level} upper"}
        )
        notes = [f"The limits are those of the {self.ratio_name}."] * bool(self.ratio_name)
        notes += self._first.naive.notes
        notes += [f"{label} was skipped. {reason}" for label, reason in self.skipped.items()]
        notes += [f"Warning: {warning}" for warning in self.warnings]
        return Table("Methods side by side", facts(self._first), frame, notes)

    @property
    def warnings(self) -> list[str]:
        methods: dict[str, list[str]] = {}
        for label, fit in self.fits.items():
            for warning in fit.warnings:
                methods.setdefault(warning, []).append(label)
        return [f"{', '.join(labels)}: {warning}" for warning, labels in methods.items()]

    @property
    def _first(self) -> Fit:
        return next(iter(self.fits.values()))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def compare(
    formula: str,
    table: Any,
    *,
    methods: Sequence[str | Estimator] | None = None,
    family: str = "binomial",
    **options: Any,
) -> Comparison:
    """Fit several methods to the same rows. The options are `fit`'s; each method takes its own.

    A method that does not apply, or that fails, is listed with its reason.
    """
    given, frame = options_from(options, table), load_table(table)
    names = [methods] if isinstance(methods, str) else methods
    chosen = [method_from(method) for method in names or METHODS]
    for unused in given.given.difference(*(method.accepts for method in chosen)):
        raise JaxlinkError(f"None of these methods can use {unused}.")
    for name in given.given - {"match_prob", "match_model", "prior_model", "weighting"}:
        if isinstance(column := getattr(given, name), str):
            find_column(frame, column)
    _require_same_rows(formula, frame, given)
    fits, skipped = {}, {}
    for method in chosen:
        if method.label in fits:
            raise JaxlinkError(f"Two methods are both called {method.label}.")
        own = replace(given, **dict.fromkeys(given.given - method.accepts - _SHARED))
        try:
            fits[method.label] = fit_quietly(formula, frame, method, family, own)
        except JaxlinkError as refusal:
            skipped[method.label] = str(refusal)
    if not fits:
        raise JaxlinkError(next(iter(skipped.values())))
    comparison = Comparison(fits, skipped)
    for message in comparison.warnings:
        warnings.warn(message, JaxlinkWarning, stacklevel=2)
    return comparison


def _require_same_rows(formula: str, table: pd.DataFrame, options: Options) -> None:
    dropped = parse_formula(formula, table, response=True).missing(table)
    for side in (options.match_model, options.prior_model):
        if side is None or "~" not in side:
            continue
        if (extra := parse_formula(side, table, response=False).missing(table) & ~dropped).any():
            raise JaxlinkError(
                f"A term of {side!r} is missing in row {extra.argmax() + 1}, so the methods would "
                "not use the same rows. Fill such values in, or drop those rows."
            )
