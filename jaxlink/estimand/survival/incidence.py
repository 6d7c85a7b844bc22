"""Aalen and Johansen's cumulative incidence of competing causes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxlink.aliases import Label, Times
from jaxlink.correction.baselines import Naive
from jaxlink.correction.estimator import Estimator
from jaxlink.estimand.result import Path, limits_heading
from jaxlink.estimand.survival import summaries
from jaxlink.estimand.survival.curves import INTERPOLATED, Found
from jaxlink.estimand.survival.kernels import Curves, ProductLimit, Steps
from jaxlink.estimand.survival.over_time import OverTime
from jaxlink.estimand.survival.predicted import given_times, limits_of
from jaxlink.estimand.survival.steps import by_stratum, group_names, knots_of
from jaxlink.fitting import kernel
from jaxlink.fitting.link_effects import LinkEffects, by_link, from_kernel
from jaxlink.inputs import Input, Kind
from jaxlink.io.write.render import Table
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Point = tuple[Array, Array, Array]  # a group, a cause and a time


@dataclass(frozen=True)
class Outcomes(Curves):
    """For reading Surv(time, outcome). It is fitted as `Curves`, with the cause before the time."""

    @property
    def response(self) -> tuple[Input, ...]:  # type: ignore[override]
        return (*super().response[:-1], Input(Kind.GROUP, "outcome"))

    def require_usable(self, sample: Sample) -> None:
        return


@dataclass(frozen=True, eq=False, repr=False)
class Incidence(OverTime):
    """The chance of having had each kind of event, as `Estimates` by group, cause and time."""

    _causes: list[Label]

    _column, _keys = "incidence", ["group", "cause", "time"]

    def at(self, times: Times | None) -> pd.DataFrame:
        """A table at these times, or with None at those of the events, with the `naive` values."""
        table = incidence(self._method, self._sample, self._causes, times, self.alpha).table
        return replace(self, table=table)._with_naive()

    def _with_naive(self) -> pd.DataFrame:
        return self.table.assign(naive=self.naive.table["incidence"])

    @cached_property
    def naive(self) -> "Incidence":
        if not self._fit.is_corrected:
            return self
        fit, times = self._fit.naive, self.table["time"].unique()
        table = incidence(
            Naive(), fit._sample, self._causes, times, self.alpha, are_few=len(times) < 100
        ).table
        return Incidence(self.table[self._keys].merge(table), self.alpha, fit, self._causes)

    @property
    def _title(self) -> str:
        return f"Cumulative incidence on linked data: {self.method}"

    def _in_words(self) -> str:
        what = (
            "Cumulative incidence was estimated by Aalen and Johansen's method, with other causes "
            "as competing events."
        )
        return self._methods_text(what)

    def _limits(self, alpha: float) -> np.ndarray:
        return _limits(self._values.to_numpy(), self._errors, alpha)

    def _points(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        groups, times = self._groups_and_times(places)
        return groups, pd.Index(self._causes).get_indexer(self.table["cause"].iloc[places]), times

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        cov = kernel.applied(_cov, self._method, self._sample, *self._points(places))
        return summaries.with_errors(cov, self._errors[places])

    def _link_effects(self, slopes: np.ndarray) -> LinkEffects:
        at = self._points(np.flatnonzero(slopes)), slopes[slopes != 0]
        return from_kernel(_link_effects, self._fit._prepared, self._fit._outcome, *at)

    def summary(self) -> Table:  # type: ignore[override]
        """The table, at a few round times if it has many."""
        times = summaries.times_for_a_summary(self.table)
        shown = self._with_naive() if times is None else self.at(times)
        return self._table(self._title, self._about(), shown, self.alpha)

    def to_dict(self) -> dict[str, Any]:
        return self._plain("method", table=self._with_naive())

    def plot(  # type: ignore[override]
        self,
        path: Path = None,
        *,
        ax: "Axes | None" = None,
        cause: Label = None,
        xlabel: str | None = None,
    ) -> "Figure":
        """A panel for each cause; or with `ax` or `cause`, one. Uncorrected curves are dotted."""
        from jaxlink.plots.survival import incidence_plot

        whole = summaries.to_the_end(self.at(None), self._sample, self._keys[:2])
        whole = whole.rename(columns={"incidence": "survival"})
        labels = (
            xlabel or summaries.time_label(self._fit._prepared),
            limits_heading("cumulative incidence", self.alpha),
        )
        whole = whole if self._fit.is_corrected else whole.drop(columns="naive")
        return incidence_plot(whole, cause, labels, summaries.first_entry(self._sample), path, ax)


def incidence(
    method: Estimator,
    sample: Sample,
    causes: list[Label],
    times: Times | None,
    alpha: float,
    *,
    are_few: bool = True,
) -> Found:
    """Unless the times `are_few`, their errors are interpolated as those of a whole curve are."""
    names = group_names(sample)
    given = None if times is None else given_times(times, len(names) * len(causes))
    knots = knots_of(sample, np.arange(len(names)), given if are_few else None)
    codes = np.arange(len(causes)).repeat(len(knots.time))
    points = np.tile(knots.curve, len(causes)), codes, np.tile(knots.time, len(causes))
    steps, cause, variances = kernel.applied(_steps, method, sample, *points)
    tables = {}
    for code, name in enumerate(causes):
        own = steps._replace(change=steps.change * (cause == code))
        for place, curve in enumerate(by_stratum(own, len(names))):
            at = curve.own_times() if given is None else given
            value, variance = curve.at(at, *knots.of(place, variances[codes == code]))
            lower, upper = _limits(value, error := np.sqrt(variance), alpha)
            columns = {"group": names[place], "cause": name, "time": at, "incidence": value}
            tables[place, code] = pd.DataFrame(columns).assign(se=error, lower=lower, upper=upper)
    table = pd.concat([tables[key] for key in sorted(tables)], ignore_index=True)
    return Found(table, [INTERPOLATED] if knots.are_thinned else [], [])


def _limits(value: np.ndarray, error: np.ndarray, alpha: float) -> np.ndarray:
    """Those of one less the incidence, as if that were a survival curve."""
    return 1 - limits_of(np.clip(1 - value, 1e-12, 1), error, alpha)[::-1]


def _aalen_johansen(
    method: Estimator, links: Links
) -> tuple[ProductLimit, Steps, Callable[[Point], Array]]:
    """Each event raises its cause's incidence by its hazard, times the survival just before it."""
    curves = ProductLimit(method, links)
    risk, cause = curves.risk, curves.rows.response[-3]
    strata = jnp.zeros_like(risk.place) if curves.rows.strata is None else curves.rows.strata
    first = jax.ops.segment_min(risk.place, strata, len(strata))[strata]

    def before(values: Array) -> Array:
        by_time = risk.exits_by_time(values)
        running = jnp.cumsum(by_time) - by_time
        return risk.for_rows(running) - running[first]

    def rises(counted: Array) -> Array:
        change, (end, _, hazard) = curves.terms(counted)
        return jnp.exp(before(change)) * hazard * (before(1.0 * (end != 0)) < 0.5)

    change, pull = jax.vjp(rises, curves.counted)

    def effects(point: Point) -> Array:
        return pull(curves.steps.passed(point[0], point[2]) * (cause == point[1]))[0]

    return curves, curves.steps._replace(change=change), effects


def _steps(method: Estimator, links: Links, *points: Array) -> tuple[Steps, Array, Array]:
    curves, steps, effects = _aalen_johansen(method, links)
    variances = lax.map(lambda point: curves.variance_of(effects(point)[None])[0, 0], points)
    return steps, curves.rows.response[-3], variances


def _cov(method: Estimator, links: Links, *points: Array) -> Array:
    curves, _, effects = _aalen_johansen(method, links)
    return curves.variance_of(lax.map(effects, points))


def _link_effects(
    method: Estimator, links: Links, counts: Array, points: Point, slopes: Array
) -> Array:
    effects = _aalen_johansen(method, links)[2]
    return by_link(links, counts, slopes[None] @ lax.map(effects, points))
