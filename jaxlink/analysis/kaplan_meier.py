"""`kaplan_meier`: survival curves by group, corrected for false links."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxlink.analysis import kernel
from jaxlink.analysis.checks.unsure import Decided, if_unsure_were_decided
from jaxlink.analysis.curves import given_times, with_limits
from jaxlink.analysis.fit import fit_prepared
from jaxlink.analysis.prepare import prepare
from jaxlink.analysis.read import read_request
from jaxlink.analysis.result import Fit
from jaxlink.analysis.steps import by_stratum, knots_of, thin_starts
from jaxlink.analysis.summary import facts
from jaxlink.correction.baselines import Naive
from jaxlink.correction.curves import Curves, kaplan_meier_steps
from jaxlink.correction.estimator import Estimator
from jaxlink.engine.psi.counts import representatives
from jaxlink.errors import JaxlinkError, warn
from jaxlink.inputs import CurveOptions, shows
from jaxlink.io.write.render import Summarised, Table
from jaxlink.model.sample import Sample

_MOST_GROUPS = 50
_TIMES_IN_SUMMARY = 6
_OF_COEFFICIENTS = ("if_safe_false", "by_model", "unweighted")
_INTERPOLATED = (
    "The whole table has exact errors at some event times, and interpolated ones between. Times "
    "that you name get exact errors."
)


@dataclass(frozen=True, eq=False, repr=False)
class KaplanMeier(Summarised):
    """`table` has `group`, `time`, `survival`, `se`, `lower` and `upper`.

    A curve is NaN from where too few links are at risk to correct it.
    """

    table: pd.DataFrame
    alpha: float
    _fit: Fit
    _is_whole: bool = False

    @property
    def method(self) -> str:
        return self._fit.method

    @property
    def warnings(self) -> list[str]:
        return self._fit.warnings

    @property
    def notes(self) -> list[str]:
        ends = self.table[self.table["survival"].isna()].groupby("group", sort=False)["time"].min()
        cause = "too few links are at risk" if self._fit.is_corrected else "no link is at risk"
        return self._fit.notes + [
            f"The curve for {group} ends before time {time:.4g}, when {cause}."
            for group, time in ends.items()
        ]

    def at(self, times: Any) -> pd.DataFrame:
        """The same table at other times, or with None at each group's event times."""
        if times is None and self._is_whole:
            return self.table.copy()
        return _curves(self._fit._prepared.method, self._fit._sample, times, self.alpha).table

    @property
    def naive(self) -> pd.DataFrame:
        """The curves with no correction, at each group's event times."""
        return _curves(Naive(), self._fit.naive._sample, None, self.alpha).table

    def summary(self) -> Table:
        shown, level = self.table, f"{100 * (1 - self.alpha):g}%"
        if shown["time"].nunique() > 2 * _TIMES_IN_SUMMARY:
            from matplotlib.ticker import MaxNLocator

            last = shown.dropna()["time"].max()
            times = np.array(MaxNLocator(_TIMES_IN_SUMMARY).tick_values(0, last))
            shown = self.at(times[(times > 0) & (times <= last)])
        names = {"se": "SE", "lower": f"{level} lower", "upper": f"{level} upper"}
        notes = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        title = f"Kaplan-Meier curves on linked data: {self.method}"
        return Table(title, facts(self._fit), shown.rename(columns=names), notes)

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them."""
        rows = self.table.astype(object).where(self.table.notna(), None).to_dict("records")
        return {
            "method": self.method,
            "table": rows,
            "notes": self.notes,
            "warnings": self.warnings,
        }


@shows(CurveOptions)
def kaplan_meier(
    formula: str,
    table: Any,
    *,
    method: str | Estimator | None = None,
    times: Any = None,
    alpha: float = 0.05,
    **options: Unpack[CurveOptions],
) -> KaplanMeier:
    """Survival curves of the true links, with pointwise intervals.

    Args:
        formula: Such as "Surv(time, status) ~ group", or "~ 1" on the right for one curve.
        table: As for `fit`.
        method: "augmented", the default with a review, "reviewed" or "naive".
        times: By default each group's event times, or its last time if it has no event.
        alpha: One less the level of the intervals.
    """
    request = read_request(
        formula, table, "binomial", options, CurveOptions, "kaplan_meier", [Curves()]
    )
    if not isinstance(request.model, Curves):
        raise JaxlinkError("kaplan_meier needs a response of the form Surv(time, status).")
    grouped = request.formula.as_groups(request.table, _MOST_GROUPS)
    if method is None and "review" in request.options:
        method = "augmented"
    prepared = prepare(request._replace(formula=grouped), method)
    prepared = prepared._replace(sample=_without_nested_terms(prepared.sample))
    fitted = fit_prepared(request, prepared, is_default=method is None)
    # The step that the working model rests on has no coefficients that a user would know.
    details = {
        n: value for n, value in fitted._outcome.details.items() if n not in _OF_COEFFICIENTS
    }
    fitted = replace(fitted, _outcome=fitted._outcome._replace(details=details))
    curves = _curves(prepared.method, prepared.sample, times, alpha)
    prepared.notes.extend(curves.notes)
    fitted.warnings.extend(curves.warnings)
    found = KaplanMeier(curves.table, alpha, fitted, times is None)

    def refitted(sample: Sample) -> Decided:
        other = _curves(prepared.method, sample, times, alpha).table["survival"]
        return Decided(other, f"survival moves by up to {(other - survival).abs().max():.2g}")

    if prepared.method.is_correction:
        survival, columns = found.table["survival"], prepared.rows.columns
        stands = survival, found.table["se"], found.table["group"]
        remarks = if_unsure_were_decided(prepared.sample, columns, refitted, *stands)
        prepared.notes.extend(remarks.notes)
        fitted.warnings.extend(remarks.warnings)
    warn(*found.warnings)
    return found


def _without_nested_terms(sample: Sample) -> Sample:
    """Where sites lie within regions, some of the working model's terms repeat the others."""
    if "strata" not in sample.arrays:
        return sample
    rows = representatives(sample.arrays["strata"])
    x = np.array([column[rows] for column in sample.arrays["x"]], float)
    kept: list[int] = []
    for place in range(len(x)):
        if np.linalg.matrix_rank(x[[*kept, place]]) > len(kept):
            kept.append(place)
    arrays = {**sample.arrays, "x": [sample.arrays["x"][place] for place in kept]}
    return replace(sample, arrays=arrays, terms=[sample.terms[place] for place in kept])


class _Found(NamedTuple):
    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]


def _curves(method: Estimator, sample: Sample, times: Any, alpha: float) -> _Found:
    names = sample.labels.get("strata", ["all"])
    given = None if times is None else given_times(times, len(names))
    knots = knots_of(sample, np.arange(len(names)), given)
    steps, variances = kernel.applied(kaplan_meier_steps, method, sample, knots.curve, knots.time)
    curves = by_stratum(steps, len(names))
    each = [curve.own_times() if given is None else given for curve in curves]
    found = [
        curve.at(at, *knots.of(code, variances))
        for code, (curve, at) in enumerate(zip(curves, each, strict=True))
    ]
    table = {"group": np.repeat(names, list(map(len, each))), "time": np.concatenate(each)}
    return _Found(
        pd.DataFrame(table | with_limits(np.hstack(found), alpha)),
        [_INTERPOLATED] * (knots.are_thinned and variances is not None),
        list(thin_starts(dict(zip(names, curves, strict=True)))),
    )
