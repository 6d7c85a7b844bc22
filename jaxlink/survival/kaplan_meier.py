"""`kaplan_meier`: survival curves by group, corrected for false links."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.aliases import Times
from jaxlink.core.clusters import Degrees
from jaxlink.core.counted import Counted
from jaxlink.core.estimates import Estimates, Pointwise, Quantities
from jaxlink.core.link_effects import LinkEffects, in_a_kernel
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import read_request
from jaxlink.core.result import Path, limits_heading, require_made_by
from jaxlink.core.route import Estimand, Found, allowing_for_clusters, analyse, inferred
from jaxlink.engine.psi.solution import ChiSquareTest, normal_quantile
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import KAPLAN_MEIER, LinkageOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.methods.chambers import AtStatedRates
from jaxlink.methods.estimator import NO_OUTCOME, Estimator
from jaxlink.model.times import EventTimes
from jaxlink.survival import kernels, summaries
from jaxlink.survival.kernels import by_stratum, group_names, knots_of, thin_starts
from jaxlink.survival.limits import given_times, limits_of
from jaxlink.survival.over_time import (
    INTERPOLATED,
    Curves,
    OverTime,
    counted_times,
    degrees_by_group,
    early_ends,
    group_codes,
    groups_and_times,
    thin_curves,
)
from jaxlink.tables.write.render import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Kaplan-Meier curves, as `Estimates`.


_MOST_IN_RISK_TABLE = 8


@dataclass(frozen=True, eq=False)
class Survival(Curves):
    in_words: str = ""

    def at(self, prepared: Prepared, points: pd.Index | None, *, with_errors: bool) -> Found:
        rows, names = counted_times(prepared), group_names(prepared.sample)
        given = None if self.times is None else given_times(self.times, len(names))
        knots = knots_of(rows.sample, np.arange(len(names)), given if with_errors else np.zeros(1))
        steps, variances = rows.applied(kernels.kaplan_meier_steps, knots.curve, knots.time)
        curves = by_stratum(steps, len(names))
        if points is None:
            each = [curve.own_times() if given is None else given for curve in curves]
            keys = np.repeat(names, list(map(len, each))), np.concatenate(each)
            points = pd.MultiIndex.from_arrays(keys, names=["group", "time"])

        codes, times = group_codes(rows.sample, points), points.get_level_values("time").to_numpy()
        log_survival, variance = np.hstack(
            [own.at(times[codes == at], *knots.of(at, variances)) for at, own in enumerate(curves)]
        )
        survival = pd.Series(np.exp(np.minimum(log_survival, 0)), points)
        notes = [INTERPOLATED] if knots.are_thinned and variances is not None else []
        found = KaplanMeier(
            survival,
            Pointwise(survival.to_numpy() * np.sqrt(variance), partial(_cov, rows, points)),
            title="Kaplan-Meier curves on linked data",
            facts=[("Formula", self.formula)],
            notes=[*notes, *early_ends(survival, prepared)],
            warnings=[
                *thin_curves(prepared),
                *thin_starts(dict(zip(names, curves, strict=True)), rows),
            ],
            limits=_log_log_limits,
            effects=partial(_link_effects, rows, survival) if prepared.is_planned_for else None,
            _curves=self,
            _prepared=prepared,
        )
        return Found(found, NO_OUTCOME._replace(details=rows.details))


def _cov(rows: Counted, points: pd.Index, places: np.ndarray) -> np.ndarray:
    """Of log survival, which has the same correlations."""
    return rows.applied(kernels.kaplan_meier_cov, *groups_and_times(rows.sample, points[places]))


def _log_log_limits(found: Quantities, alpha: float) -> np.ndarray:
    return limits_of(found.values.to_numpy(), found._errors, found._reach(alpha))


def _link_effects(rows: Counted, survival: pd.Series, slopes: np.ndarray) -> LinkEffects:
    used = survival[slopes != 0]
    at = groups_and_times(rows.sample, used.index)
    return in_a_kernel(rows, kernels.link_effects, *at, slopes[slopes != 0] * used.to_numpy())


@dataclass(frozen=True, eq=False)
class _Summary(Estimand):
    """What follows from each group's curve."""

    of_rows: Callable[[Counted], Quantities]

    def solve(self, prepared: Prepared) -> Found:
        return Found(self.of_rows(counted_times(prepared)))

    def degrees(self, design: Degrees, found: Found) -> np.ndarray:
        return degrees_by_group(design, found.estimates.values.index)


@dataclass(frozen=True, eq=False)
class _Quantiles(Estimand):
    whole: Curves
    share: float

    is_smooth = False  # The curves are, and its limits come from theirs.

    def solve(self, prepared: Prepared) -> Found:
        curves = allowing_for_clusters(self.whole, prepared).estimates
        return Found(summaries.quantiles(curves.table, self.share, prepared.method.is_correction))

    def degrees(self, design: Degrees, found: Found) -> np.ndarray:
        return degrees_by_group(design, found.estimates.values.index)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KaplanMeier(OverTime):
    """Survival curves, as `Estimates` by group and time.

    So `derive` takes `b["smoker=1", 5]`, for a time that is in the table. A curve is NaN from where
    too few links are at risk to correct it.

    Attributes:
        table: `group`, `time`, `survival`, `se`, `lower` and `upper`.
        alpha: One less the level of those limits.
    """

    _column = "survival"

    def at(self, times: Times | None) -> pd.DataFrame:
        """The same table at other times, or with None at each group's event times."""
        return self._at(times).table.copy()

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
        return self._summed_up(_Quantiles(replace(self._curves, times=None), share))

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
        return self._summed_up(_Summary(partial(summaries.restricted_means, until=until)))

    def at_risk(self, times: Times) -> Estimates:
        """How many are still followed and without the event, just before each of these times.

        Args:
            times: A list of them.

        Returns:
            `Estimates` by group and time. Corrected numbers are seldom whole.
        """
        return self._summed_up(_Summary(partial(summaries.at_risk, times=times)))

    @cached_property
    def test(self) -> ChiSquareTest | None:
        """The log-rank test that the groups have one curve, or None for a single group."""
        tests = [own._log_rank() for own in (self, *self.extremes)]  # type: ignore[attr-defined]
        return tests[0] and max(tests, key=lambda each: each.pvalue)

    @property
    def naive_test(self) -> ChiSquareTest | None:
        """The same with no correction."""
        return self._log_rank(self._prepared.uncorrected())

    def _log_rank(self, prepared: Prepared | None = None) -> ChiSquareTest | None:
        if len(group_names(self._sample)) < 2:
            return None
        test = summaries.log_rank_test(counted_times(prepared or self._prepared))
        return test.on_degrees(self.df_resid)

    def _summed_up(self, estimand: Estimand) -> Quantities:
        found = inferred(estimand, self._prepared).estimates
        what, curves = found.title[0].lower() + found.title[1:], self._curves.in_words
        return found.described(
            facts=self.facts,
            kind=what,
            notes=[*found.notes, *(note for note in self.notes if note != INTERPOLATED)],
            warnings=self.warnings,
            in_words=self.in_words.replace(curves, f"{curves} From it came the {what}."),
        )

    def summary(self) -> Table:  # type: ignore[override]
        """The table, at a few round times if it has many."""
        times = summaries.times_for_a_summary(self.table)
        curves = self if times is None else self._at(times)
        tests = [f"Log-rank test: {self.test.in_words()}."] if self.test else []
        if self._prepared.is_corrected and (test := self.naive_test):
            tests.append(f"With no correction: {test.in_words()}.")
        shown = curves._with_naive() if self._prepared.is_corrected else curves.table
        notes = [" ".join(tests)] if tests else []
        return self._table(self._title, self._about(), shown, self.alpha, more_notes=notes)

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
        from jaxlink.survival.plots import curves_plot

        curves, numbers = self._at(None), None
        whole = curves.table
        start = summaries.first_entry(self._sample)
        if at_risk is True and whole["group"].nunique() <= _MOST_IN_RISK_TABLE:
            at_risk = summaries.times_to_show(start, self._sample.y[-2].max())
        if not isinstance(at_risk, bool):
            numbers = summaries.at_risk(counted_times(self._prepared), at_risk).values
        naive = curves.naive.table if self._prepared.is_corrected else whole[:0]
        labels = (
            xlabel or summaries.time_label(self._prepared),
            ylabel or limits_heading("survival", self.alpha),
        )
        whole, naive = (
            summaries.to_the_end(own, self._sample, ["group"]) for own in (whole, naive)
        )
        return curves_plot(whole, naive, labels, (start, 1), path, ax, numbers)


def survival_plot(curves: KaplanMeier, path: Path = None, *, ax: "Axes | None" = None) -> "Figure":
    """Draw each whole survival curve and its limits. Uncorrected curves are dotted.

    Args:
        curves: What `kaplan_meier` returned.
        path: A file to save it in: .png, .svg or .pdf.
        ax: Matplotlib axes to draw on.

    Returns:
        A matplotlib figure.

    Examples:
        >>> table = jl.example_links().assign(years=np.arange(5000) % 9 + 1)
        >>> curves = jl.kaplan_meier("Surv(years, admitted) ~ smoker", table, review="is_match")
        >>> figure = jl.survival_plot(curves, "curves.png")
    """
    require_made_by(curves, KaplanMeier, "kaplan_meier")
    return curves.plot(path, ax=ax)


# `kaplan_meier`


MOST_GROUPS = 50


@shows(KAPLAN_MEIER)
def kaplan_meier(
    formula: str,
    table: Data,
    *,
    method: str | Estimator | None = None,
    times: Times | None = None,
    alpha: float = 0.05,
    **options: Unpack[LinkageOptions],
) -> KaplanMeier:
    """Estimate the survival curves that a perfect linkage would give, with pointwise limits.

    Args:
        formula: Such as "Surv(time, status) ~ group", or "~ 1" on the right for one curve.
        table: As for `fit`.
        method: "augmented", the default with a review; "chambers", the default with a
            `mismatch_rate`; "reviewed" or "naive".
        times: By default each group's event times, or its last time if it has no event.
        alpha: One less the level of the limits.
        **options: Any [option of a linkage](options.md).

    Returns:
        The curves.

    Examples:
        >>> table = jl.example_links().assign(years=np.arange(5000) % 9 + 1)
        >>> links = jl.Linkage(table, review="is_match")
        >>> curves = jl.kaplan_meier("Surv(years, admitted) ~ smoker", links, times=[5])
        >>> gap = curves.derive(lambda s: {"gap": s["smoker=0", 5] - s["smoker=1", 5]})
        >>> bool(gap.conf_int().loc["gap", 0] > 0)
        True
    """
    normal_quantile(alpha)
    request = read_request(formula, described(table, options, KAPLAN_MEIER), models=[EventTimes()])
    if not isinstance(request.model, EventTimes):
        raise JaxlinkError("kaplan_meier needs a response of the form Surv(time, status).")
    grouped = request.formula.as_groups(request.table, MOST_GROUPS)
    prepared = prepare(request._replace(formula=grouped), method, AtStatedRates())
    by = f" by {' and '.join(grouped.strata)}" if grouped.strata else ""
    words = f"Survival{by} was estimated by Kaplan and Meier's method, with log-log limits."
    words += " It allowed for delayed entry." if request.model.has_entry else ""
    return analyse(Survival(formula, times, alpha, words), prepared)
