"""`cumulative_incidence`: the chance of each of several competing events."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxlink.aliases import Label, Times
from jaxlink.core.causes import as_outcomes, find_outcomes
from jaxlink.core.counted import Counted, CountedRows
from jaxlink.core.estimates import Pointwise, Quantities
from jaxlink.core.link_effects import LinkEffects, in_a_kernel
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import read_request
from jaxlink.core.result import Path, limits_heading
from jaxlink.core.route import Found, analyse
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import CUMULATIVE_INCIDENCE, Input, Kind, LinkageOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.linkage.follow_up import NO_EVENT
from jaxlink.methods.estimator import NO_OUTCOME, Estimator
from jaxlink.model.sample import Sample
from jaxlink.model.times import EventTimes
from jaxlink.survival import summaries
from jaxlink.survival.kaplan_meier import MOST_GROUPS
from jaxlink.survival.kernels import (
    ProductLimit,
    Steps,
    by_stratum,
    group_names,
    knots_of,
    thin_starts,
)
from jaxlink.survival.limits import given_times, limits_of
from jaxlink.survival.over_time import (
    INTERPOLATED,
    Curves,
    OverTime,
    counted_times,
    early_ends,
    group_codes,
    groups_and_times,
    thin_curves,
)
from jaxlink.tables.categories import find_levels
from jaxlink.tables.privacy import values_in_words
from jaxlink.tables.write.render import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Aalen and Johansen's cumulative incidence of competing causes.


Point = tuple[Array, Array, Array]  # a group, a cause and a time


@dataclass(frozen=True)
class Outcomes(EventTimes):
    """Reads Surv(time, outcome), and then becomes `EventTimes` with the cause before the time."""

    @property
    def response(self) -> tuple[Input, ...]:  # type: ignore[override]
        return (*super().response[:-1], Input(Kind.GROUP, "outcome"))

    def require_usable(self, sample: Sample) -> None:
        return


@dataclass(frozen=True, eq=False)
class Incidences(Curves):
    causes: list[Label]

    in_words = (
        "Cumulative incidence was estimated by Aalen and Johansen's method, with other causes as "
        "competing events."
    )

    def at(self, prepared: Prepared, points: pd.Index | None, *, with_errors: bool) -> Found:
        rows, names, causes = counted_times(prepared), group_names(prepared.sample), self.causes
        given = None if self.times is None else given_times(self.times, len(names) * len(causes))
        knots = knots_of(rows.sample, np.arange(len(names)), given if with_errors else np.zeros(1))
        codes = np.arange(len(causes)).repeat(len(knots.time))
        at_knots = np.tile(knots.curve, len(causes)), codes, np.tile(knots.time, len(causes))
        overall, rises, cause, variances = rows.applied(_steps, *at_knots)
        by_cause = [
            by_stratum(overall._replace(change=rises * (cause == code)), len(names))
            for code in range(len(causes))
        ]
        pairs = [(group, code) for group in range(len(names)) for code in range(len(causes))]
        if points is None:
            each = [
                by_cause[code][group].own_times() if given is None else given
                for group, code in pairs
            ]
            keys = np.repeat(pairs, list(map(len, each)), axis=0).T
            levels = np.array(names)[keys[0]], pd.Index(causes)[keys[1]], np.concatenate(each)
            points = pd.MultiIndex.from_arrays(levels, names=["group", "cause", "time"])

        groups, of_points = group_codes(rows.sample, points), self._codes(points)
        time = points.get_level_values("time").to_numpy()
        value, variance = np.hstack(
            [
                by_cause[code][group].at(
                    time[(groups == group) & (of_points == code)],
                    *knots.of(group, variances[codes == code]),
                )
                for group, code in pairs
            ]
        )
        incidence = pd.Series(value, points)
        curves = dict(zip(names, by_stratum(overall, len(names)), strict=True))
        found = Incidence(
            incidence,
            Pointwise(np.sqrt(variance), partial(self._cov, rows, points)),
            title="Cumulative incidence on linked data",
            facts=[("Formula", self.formula)],
            notes=[
                *([INTERPOLATED] if knots.are_thinned else []),
                *early_ends(incidence, prepared),
            ],
            warnings=[*thin_curves(prepared), *thin_starts(curves, rows)],
            limits=_limits,
            effects=partial(self._link_effects, rows, points) if prepared.is_planned_for else None,
            _curves=self,
            _prepared=prepared,
        )
        return Found(found, NO_OUTCOME._replace(details=rows.details))

    def _codes(self, points: pd.Index) -> np.ndarray:
        return pd.Index(self.causes).get_indexer(points.get_level_values("cause"))

    def _points(self, rows: Counted, points: pd.Index) -> tuple[np.ndarray, ...]:
        groups, time = groups_and_times(rows.sample, points)
        return groups, self._codes(points), time

    def _cov(self, rows: Counted, points: pd.Index, places: np.ndarray) -> np.ndarray:
        return rows.applied(_cov, *self._points(rows, points[places]))

    def _link_effects(self, rows: Counted, points: pd.Index, slopes: np.ndarray) -> LinkEffects:
        used = slopes != 0
        return in_a_kernel(rows, _net_effects, self._points(rows, points[used]), slopes[used])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Incidence(OverTime):
    """The chance of having had each kind of event, as `Estimates` by group, cause and time."""

    _column = "incidence"

    def at(self, times: Times | None) -> pd.DataFrame:
        """A table at these times, or with None at those of the events, with the `naive` values."""
        return self._at(times)._with_naive()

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
        from jaxlink.survival.plots import incidence_plot

        whole = summaries.to_the_end(self.at(None), self._sample, ["group", "cause"])
        whole = whole.rename(columns={"incidence": "survival"})
        labels = (
            xlabel or summaries.time_label(self._prepared),
            limits_heading("cumulative incidence", self.alpha),
        )
        whole = whole if self._prepared.is_corrected else whole.drop(columns="naive")
        return incidence_plot(whole, cause, labels, summaries.first_entry(self._sample), path, ax)


def _limits(found: Quantities, alpha: float) -> np.ndarray:
    """Those of one less the incidence, as if that were a survival curve."""
    survival = np.clip(1 - found.values.to_numpy(), 1e-12, 1)
    return 1 - limits_of(survival, found._errors, found._reach(alpha))[::-1]


def _aalen_johansen(given: CountedRows) -> tuple[ProductLimit, Array, Callable[[Point], Array]]:
    """Each event raises its cause's incidence by its hazard, times the survival just before it."""
    curves = ProductLimit(given)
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

    return curves, change, effects


def _steps(given: CountedRows, *points: Array) -> tuple[Steps, Array, Array, Array]:
    """Those of survival from all causes; and each row's rise, its cause, and the variances."""
    curves, rises, effects = _aalen_johansen(given)
    variances = lax.map(lambda point: given.variance(effects(point)[None])[0, 0], points)
    return curves.steps, rises, curves.rows.response[-3], variances


def _cov(given: CountedRows, *points: Array) -> Array:
    return given.variance(lax.map(_aalen_johansen(given)[2], points))


def _net_effects(given: CountedRows, points: Point, slopes: Array) -> Array:
    return given.net(slopes[None] @ lax.map(_aalen_johansen(given)[2], points))


# `cumulative_incidence`: the chance of each of several competing events, over time.


_MOST_CAUSES = 30
_NO_EVENT = ("none", 0, "censored", "alive")


@shows(CUMULATIVE_INCIDENCE)
def cumulative_incidence(
    formula: str,
    table: Data,
    *,
    times: Times | None = None,
    censored: Label | Sequence[Label] = None,
    method: str | Estimator | None = None,
    alpha: float = 0.05,
    **options: Unpack[LinkageOptions],
) -> Incidence:
    """Estimate the chance of having had each kind of event, where one kind rules out the others.

    Args:
        formula: Such as "Surv(time, outcome) ~ group", where `outcome` holds the cause.
        table: As for `fit`.
        times: By default each group's event times.
        censored: The outcome that means no event, or a list of them, which is empty if everyone
            has an event. By default "none", 0, "censored" or "alive".
        method: "augmented", the default with a review; "reviewed" or "naive".
        alpha: One less the level of the limits.
        **options: Any [option of a linkage](options.md).

    Returns:
        `Estimates` by group, cause and time. `table` holds them with their limits, and `at(times)`
            gives such a table at other times.

    Examples:
        >>> dates = {"entry": "entered", "event": "died_on", "end": "2020-12-31"}
        >>> cohort = jl.example_cohort().follow_up(**dates, cause="cause")
        >>> found = jl.cumulative_incidence("Surv(time, outcome) ~ 1", cohort)
        >>> list(found.at([5])["cause"])
        ['cancer', 'heart', 'other']
    """
    normal_quantile(alpha)
    linkage = described(table, options, CUMULATIVE_INCIDENCE)
    request = read_request(formula, linkage, models=[Outcomes()])
    if not isinstance(request.model, Outcomes) or not isinstance(
        request.formula.response_parts[-1].tree, ast.Name
    ):
        raise JaxlinkError(
            "cumulative_incidence needs Surv(time, outcome), where outcome is a column."
        )
    request = request._replace(formula=request.formula.as_groups(request.table, MOST_GROUPS))
    outcome = request.formula.response_variables[-1]
    named = None if censored is None else as_outcomes(censored, linkage, outcome)
    prepared, causes = _with_causes(
        prepare(request, method, for_rates=None), linkage.table[outcome], named
    )
    return analyse(Incidences(formula, times, alpha, causes), prepared)


def _without_event(
    prepared: Prepared, outcome: pd.Series, censored: list[Label] | None
) -> list[int]:
    """The places of those outcomes among the labels."""
    (labels,) = prepared.rows.columns["y"].levels
    if censored is None:
        places = list({*find_levels(_NO_EVENT, labels)} - {-1})
        is_clear = len(places) == 1
    else:
        found = find_outcomes(censored, labels)
        prepared.notes.extend(found.notes)
        # A code that nobody has is clear among other codes. Among words it may stand for any.
        are_codes = all(str(each).lstrip("-").isdecimal() for each in (*censored, *labels))
        may_be_none = (are_codes or not censored) and not prepared.sample.link_is_outcome
        places, is_clear = found.places, bool(found.places) or may_be_none
    if not is_clear:
        shown = f"the outcomes {values_in_words(outcome, labels, 12)}"
        raise JaxlinkError(
            f"It is unclear which of {shown} means no event. Give its "
            "label, or several, as censored (--censored). If everyone has an event, give none: "
            "censored=[] (--censored '')."
        )
    return [*places, *find_levels([NO_EVENT] if prepared.follow_up else [], labels)]


def _with_causes(
    prepared: Prepared, outcome: pd.Series, censored: list[Label] | None
) -> tuple[Prepared, list[Label]]:
    """With the response as any entry, the cause, the time and whether there was an event."""
    sample, (labels,) = prepared.sample, prepared.rows.columns["y"].levels
    none = _without_event(prepared, outcome, censored)
    present = np.setdiff1d(sample.y[-1], none).astype(int)
    if not 0 < len(present) <= _MOST_CAUSES:
        raise JaxlinkError(
            f"There are {len(present):,} causes, and there must be from 1 to {_MOST_CAUSES}."
        )

    def recoded(parts: list[np.ndarray]) -> list[np.ndarray]:
        *entry, time, code = parts
        return [
            *entry,
            1.0 * np.searchsorted(present, code),
            time,
            1.0 * ~np.isin(code, none),
        ]

    unlinked = sample.records.unlinked_response
    sample = sample.with_values(
        y=recoded(sample.y), unlinked_response=unlinked and recoded(unlinked)
    )
    sample = replace(sample, model=EventTimes(has_entry=len(sample.y) == 4))
    return prepared._replace(sample=sample), [labels[at] for at in present]
