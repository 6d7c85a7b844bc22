"""Kaplan-Meier curves, as `Estimates`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlink.aliases import Times
from jaxlink.correction.baselines import Naive
from jaxlink.engine.psi.solution import ChiSquareTest
from jaxlink.estimand.estimates import Estimates, Quantities
from jaxlink.estimand.result import Path, limits_heading
from jaxlink.estimand.survival import summaries
from jaxlink.estimand.survival.curves import curves
from jaxlink.estimand.survival.kernels import kaplan_meier_cov, link_effects
from jaxlink.estimand.survival.over_time import OverTime
from jaxlink.estimand.survival.predicted import limits_of
from jaxlink.fitting import kernel
from jaxlink.fitting.link_effects import LinkEffects, from_kernel
from jaxlink.io.write.render import Table
from jaxlink.model.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IN_RISK_TABLE = 8


@dataclass(frozen=True, eq=False, repr=False)
class KaplanMeier(OverTime):
    """Survival curves, as `Estimates` by group and time.

    So `derive` takes `b["smoker=1", 5]`, for a time that is in the table. A curve is NaN from where
    too few links are at risk to correct it.

    Attributes:
        table: `group`, `time`, `survival`, `se`, `lower` and `upper`.
        alpha: One less the level of those limits.
    """

    _is_whole: bool = False
    _copies: Sample | None = None  # what the curves are of, if that is not the fit's own sample

    _column, _keys = "survival", ["group", "time"]

    def at(self, times: Times | None) -> pd.DataFrame:
        """The same table at other times, or with None at each group's event times."""
        if times is None and self._is_whole:
            return self.table.copy()
        return curves(self._method, self._sample, times, self.alpha).table

    @property
    def naive(self) -> pd.DataFrame:
        """The curves with no correction, as such a table at each group's event times."""
        return curves(Naive(), self._fit.naive._sample, None, self.alpha).table

    def quantile(self, share: float = 0.5) -> Estimates:
        """The time by which a share of each group has had the event. 0.5 gives the median.

        Args:
            share: Between 0 and 1.

        Returns:
            `Estimates` by group. The limits are where the curve's own limits reach that share, and
                each is NaN if it is not reached.

        Examples:
            >>> cohort = jl.example_cohort().follow_up("entered", "died_on", "2020-12-31")
            >>> years = jl.kaplan_meier("Surv(time, event) ~ smoker", cohort).quantile(0.1).params
            >>> bool(years["smoker=1"] < years["smoker=0"])
            True
        """
        return self._summed_up(summaries.quantiles, share)

    def restricted_mean(self, until: float) -> Estimates:
        """The mean time without the event, up to some time: the area under each curve.

        Args:
            until: That time.

        Returns:
            `Estimates` by group, of which `derive` gives the difference.

        Examples:
            >>> cohort = jl.example_cohort().follow_up("entered", "died_on", "2020-12-31")
            >>> years = jl.kaplan_meier("Surv(time, event) ~ smoker", cohort).restricted_mean(10)
            >>> lost = years.derive(lambda m: {"lost": m["smoker=0"] - m["smoker=1"]})
        """
        return self._summed_up(summaries.restricted_means, until)

    def at_risk(self, times: Times) -> Estimates:
        """How many are still followed and without the event, just before each of these times.

        Args:
            times: A list of them.

        Returns:
            `Estimates` by group and time. Corrected numbers are seldom whole.
        """
        return self._summed_up(summaries.at_risk, times)

    @cached_property
    def test(self) -> ChiSquareTest | None:
        """The log-rank test that the groups have one curve, or None for a single group."""
        return summaries.log_rank_test(self._method, self._sample)

    @property
    def naive_test(self) -> ChiSquareTest | None:
        """The same with no correction."""
        return summaries.log_rank_test(Naive(), self._fit.naive._sample)

    def _summed_up(self, summary: Callable[..., Quantities], argument: Times) -> Quantities:
        found = summary(self._method, self._sample, argument)
        if self._fit.is_corrected:
            found = found.beside(summary(Naive(), self._fit.naive._sample, argument))
        notes = [*found.notes, *self._fit.notes]
        return found.described(
            facts=self._about(),
            kind=found.title[0].lower() + found.title[1:],
            notes=notes,
            warnings=self.warnings,
            in_words=self._in_words(found.title),
        )

    def _link_effects(self, slopes: np.ndarray) -> LinkEffects:
        places = np.flatnonzero(slopes)
        at = *self._groups_and_times(places), (slopes * self._values.to_numpy())[places]
        return from_kernel(link_effects, self._fit._prepared, self._fit._outcome, *at)

    def _in_words(self, summary: str = "") -> str:
        groups = f" by {' and '.join(names)}" if (names := self._fit._prepared.strata) else ""
        what = f"Survival{groups} was estimated by Kaplan and Meier's method, with log-log limits."
        if len(self._sample.y) == 3:
            what += " It allowed for delayed entry."
        if summary:
            what += f" From it came the {summary[:1].lower()}{summary[1:]}."
        return self._methods_text(what)

    @property
    def _sample(self) -> Sample:
        return self._copies or self._fit._sample

    @property
    def _title(self) -> str:
        return f"Kaplan-Meier curves on linked data: {self.method}"

    @cached_property
    def _uncorrected(self) -> "KaplanMeier":
        if not self._fit.is_corrected:
            return self
        fit, points = self._fit.naive, self.table[["group", "time"]]
        table = curves(Naive(), fit._sample, points["time"].unique(), self.alpha).table
        return KaplanMeier(points.merge(table), self.alpha, fit)

    def _limits(self, alpha: float) -> np.ndarray:
        return limits_of(self._values.to_numpy(), self._errors, alpha)

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        points = self._groups_and_times(places)
        cov = kernel.applied(kaplan_meier_cov, self._method, self._sample, *points)
        return summaries.with_errors(cov, self._errors[places])

    def summary(self) -> Table:  # type: ignore[override]
        """The table, at a few round times if it has many."""
        shown = self.table
        if (times := summaries.times_for_a_summary(shown)) is not None:
            shown = self.at(times)
        tests = [f"Log-rank test: {self.test.in_words()}."] if self.test else []
        if self._fit.is_corrected:
            shown = shown.assign(naive=replace(self, table=shown)._uncorrected.table["survival"])
            if test := self.naive_test:
                tests.append(f"With no correction: {test.in_words()}.")
        return self._table(
            self._title,
            self._about(),
            shown,
            self.alpha,
            remarks=[" ".join(tests)] if tests else [],
        )

    def to_dict(self) -> dict[str, Any]:
        return self._plain("method", "table", "test")

    def plot(  # type: ignore[override]
        self,
        path: Path = None,
        *,
        ax: "Axes | None" = None,
        at_risk: bool | Times = True,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> "Figure":
        """Draw each whole curve and its limits. Uncorrected curves are dotted.

        Args:
            path: A file to save it in: .png, .svg or .pdf.
            ax: Matplotlib axes to draw on. By default there is a new figure.
            at_risk: The times at which to give the numbers at risk beneath, or False for none. By
                default some round times, for up to eight groups.
            xlabel: In place of the usual name of the time.
            ylabel: In place of the usual name of the curves.

        Returns:
            The figure.
        """
        from jaxlink.plots.survival import curves_plot

        whole, numbers = self.at(None), None
        start = summaries.first_entry(self._sample)
        if at_risk is True and whole["group"].nunique() <= _MOST_IN_RISK_TABLE:
            at_risk = summaries.times_to_show(start, self._sample.y[-2].max())
        if not isinstance(at_risk, bool):
            numbers = summaries.at_risk(self._method, self._sample, at_risk).values
        naive = self.naive if self._fit.is_corrected else whole[:0]
        labels = (
            xlabel or summaries.time_label(self._fit._prepared),
            ylabel or limits_heading("survival", self.alpha),
        )
        whole, naive = (
            summaries.to_the_end(own, self._sample, ["group"]) for own in (whole, naive)
        )
        return curves_plot(whole, naive, labels, (start, 1), path, ax, numbers)
