"""`kaplan_meier`: survival curves by group, corrected for false links."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.analysis import kernel
from jaxlink.analysis.checks.unsure import if_unsure_were_decided
from jaxlink.analysis.curves import chosen_times, with_limits
from jaxlink.analysis.fit import fit_prepared
from jaxlink.analysis.prepare import prepare
from jaxlink.analysis.read import read_request
from jaxlink.analysis.result import Fit
from jaxlink.analysis.summary import facts
from jaxlink.correction.baselines import Naive
from jaxlink.correction.curves import Curves, kaplan_meier_at
from jaxlink.correction.estimator import Estimator
from jaxlink.errors import JaxlinkError, warn
from jaxlink.inputs import CurveOptions, shows
from jaxlink.io.write.render import Summarised, Table
from jaxlink.model.sample import Sample

_MOST_GROUPS = 50
_TIMES_IN_SUMMARY = 6


@dataclass(frozen=True, eq=False, repr=False)
class KaplanMeier(Summarised):
    """`table` has `group`, `time`, `survival`, `se`, `lower` and `upper`.

    A curve is NaN from where too few links are at risk to correct it.
    """

    table: pd.DataFrame
    alpha: float
    _fit: Fit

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
        """The same table at other times."""
        return _curves(self._fit._prepared.method, self._fit._sample, times, self.alpha)

    @property
    def naive(self) -> pd.DataFrame:
        """The curves with no correction, at each group's event times."""
        return _curves(Naive(), self._fit.naive._sample, None, self.alpha)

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
        times: By default each group's event times, or at most 100 of them.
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
    fitted = fit_prepared(request, prepared, is_default=method is None)
    # The step that the working model rests on has no coefficients that a user would know.
    details = {n: value for n, value in fitted._outcome.details.items() if n != "if_safe_false"}
    fitted = replace(fitted, _outcome=fitted._outcome._replace(details=details))
    found = KaplanMeier(_curves(prepared.method, prepared.sample, times, alpha), alpha, fitted)

    def shift_in_words(sample: Sample) -> str:
        other = _curves(prepared.method, sample, times, alpha)["survival"]
        return f"survival moves by up to {(other - found.table['survival']).abs().max():.2g}"

    if prepared.method.is_correction:
        columns = prepared.rows.columns
        prepared.notes.extend(if_unsure_were_decided(prepared.sample, columns, shift_in_words))
    warn(*found.warnings)
    return found


def _curves(method: Estimator, sample: Sample, times: Any, alpha: float) -> pd.DataFrame:
    names, codes = (
        sample.labels.get("strata", ["all"]),
        sample.arrays.get("strata", np.zeros(sample.rows)),
    )
    each = [chosen_times(sample, times, codes == code) for code in range(len(names))]
    strata, times = np.repeat(np.arange(len(names)), list(map(len, each))), np.concatenate(each)
    found = kernel.applied(kaplan_meier_at, method, sample, strata, times)
    return pd.DataFrame(
        {"group": np.array(names)[strata], "time": times, **with_limits(found, alpha)}
    )
