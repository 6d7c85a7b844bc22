"""Survival curves from how much each link counts, and their variances by autodiff."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.core.counted import Counted, CountedRows
from jaxlink.engine.linalg import invert
from jaxlink.engine.rows import ratio_or
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.model.counts import RowCounts
from jaxlink.model.cox import Cox
from jaxlink.model.links import Links
from jaxlink.model.partial_likelihood import PartialLikelihood, RiskSets, centre_of, slack_of
from jaxlink.model.sample import Sample
from jaxlink.model.times import EventTimes


class Steps(NamedTuple):
    """Each stratum's curve, as a step for each of the model's rows."""

    stratum: Any  # -1 for a row that is on no curve
    time: Any  # the earliest of those that it ties with
    slack: Any  # within which times tie
    is_event: Any
    is_steady: Any
    at_risk: Any  # with delayed entry, how many links of equal weight the risk set is worth
    change: Any = None  # in log survival: -inf where all die, and NaN where more than all do
    greenwood: Any = None  # in its variance, where the links' counts and weights allow that

    def passed(self, stratum: Array, until: Array) -> Array:
        is_passed = (self.stratum == stratum) & (self.time <= until + self.slack)
        return is_passed.astype(self.time.dtype)


class ProductLimit:
    """Each stratum's Kaplan-Meier curve, as a function of how much the rows count."""

    def __init__(self, given: CountedRows) -> None:
        self.is_plain = given.is_plain
        self.rows, self.counts, self.variance_of = given.links, given.counts, given.variance
        self.risk, self.status = self.rows.arrangement, self.rows.response[-1]
        self.counted = self.rows.weights * self.counts.value
        steps = _follow_up(self.risk, self.rows, self.counts)
        self.terms = _calmed(self._terms, steps, self.rows, self.counts)
        change, self._pull, (end, greenwood, _) = jax.vjp(self.terms, self.counted, has_aux=True)
        self.steps = steps._replace(
            change=change + end, greenwood=greenwood if self.is_plain else None
        )

    def effects(self, slopes: Array) -> Array:
        """Each row's, on a sum of the steps in log survival that has these slopes."""
        return self._pull(slopes)[0]

    def _terms(self, weights: Array) -> tuple[Array, Array]:
        """A row's share of the step in log survival; and of any end, Greenwood's sum and hazard."""
        events = weights * self.status
        ended, at_risk = self.risk.tied(events), self.risk.at_risk(weights)
        is_end = (ended > 0) & (at_risk - ended <= 1e-9 * ended)
        is_step = (ended != 0) & (at_risk > 0) & ~is_end
        hazard = ratio_or(is_step * ended, at_risk, 0)
        change = ratio_or(events, ended, 0) * jnp.log1p(-hazard)
        greenwood = is_step * ratio_or(events, at_risk * (at_risk - ended), 0)
        end = jnp.where(is_end, jnp.where(ended - at_risk > 1e-9 * ended, jnp.nan, -jnp.inf), 0)
        return change, jnp.stack([end, greenwood, ratio_or((at_risk > 0) * events, at_risk, 0)])


def kaplan_meier_steps(
    given: CountedRows, strata: Array, times: Array
) -> tuple[Steps, Array | None]:
    """With the variance of log survival at each pair of a stratum and a time, or Greenwood's."""
    curves = ProductLimit(given)

    def variance_at(point: tuple[Array, Array]) -> Array:
        return curves.variance_of(curves.effects(curves.steps.passed(*point))[None])[0, 0]

    return curves.steps, None if curves.is_plain else lax.map(variance_at, (strata, times))


def kaplan_meier_cov(given: CountedRows, strata: Array, times: Array) -> Array:
    """The covariance of log survival at these pairs."""
    curves = ProductLimit(given)
    steps = curves.steps
    if not curves.is_plain:
        return curves.variance_of(
            lax.map(lambda at: curves.effects(steps.passed(*at)), (strata, times))
        )
    own = lax.map(lambda at: steps.passed(*at) @ steps.greenwood, (strata, times))
    return jnp.minimum(own[:, None], own[None, :]) * (strata[:, None] == strata[None, :])


def link_effects(given: CountedRows, strata: Array, times: Array, slopes: Array) -> Array:
    """On a sum of log survival at these pairs."""
    curves = ProductLimit(given)
    return given.net(curves.effects(slopes @ jax.vmap(curves.steps.passed)(strata, times))[None])


def sums_cov(given: CountedRows, strata: Array, slopes: Array) -> Array:
    """The covariance of each stratum's sum of its steps, each times its slope."""
    curves = ProductLimit(given)
    own = (curves.steps.stratum[None, :] == strata[:, None]) * slopes[None, :]
    if curves.is_plain:
        return jnp.diag(own**2 @ curves.steps.greenwood)
    return curves.variance_of(lax.map(curves.effects, own))


def numbers_at_risk(given: CountedRows, strata: Array, times: Array) -> tuple[Array, Array]:
    """At these pairs, with their covariance."""
    rows, counts, variance_of = given.links, given.counts, given.variance
    time, entry = rows.response[-2], rows.model.entry(rows)
    slack = slack_of(jnp.sort(time))
    is_there = (0 if rows.strata is None else rows.strata[None, :]) == strata[:, None]
    is_there &= time[None, :] >= times[:, None] - slack
    if entry is not None:  # Nobody is at risk just before the first entry, so there they all count.
        is_there &= (entry[None, :] < times[:, None] - slack) | (
            (entry[None, :] == times[:, None]) & (entry == entry.min())[None, :]
        )
    counted = rows.weights * counts.value
    totals = (1.0 * is_there) @ counted
    return totals, variance_of(is_there - given.are_all * totals[:, None] / jnp.sum(counted))


def log_rank(given: CountedRows, strata: Array) -> tuple[Array, Array]:
    """Observed less expected events in these strata, with their covariance."""
    rows, counts, variance_of = given.links, given.counts, given.variance
    risk = rows.model.arrange(replace(rows, strata=None, order=None))
    counted = rows.weights * counts.value
    status = rows.response[-1] * rows.family.is_steady(risk, rows, counts, 1)
    inside = 1.0 * (rows.strata[None, :] == strata[:, None])

    def shares(counted: Array) -> Array:
        own = lax.map(lambda each: risk.at_risk(each * counted), inside)
        return own * ratio_or(status, risk.at_risk(counted), 0)[None, :]

    def score(counted: Array) -> Array:
        return (inside - shares(counted)) @ (counted * status)

    if not given.is_plain:
        return score(counted), variance_of(jax.jacrev(score)(counted))
    at_risk, ended, share = risk.at_risk(counted), risk.tied(counted * status), shares(counted)
    hypergeometric = counted * status * ratio_or(at_risk - ended, at_risk - 1, 0)
    return score(counted), jnp.diag(share @ hypergeometric) - (
        share * hypergeometric[None, :]
    ) @ share.T


def cox_steps(
    given: CountedRows,
    beta: Array,
    x: Array,
    offset: Array,
    strata: Array,
    rows: Array,
    times: Array,
) -> tuple[Steps, Array, Array]:
    """The baselines of a Cox fit, and each new row's hazard ratio against its own.

    Last comes the variance of log survival, at each pair of a new row and a time.
    """
    links, counts, variance_of = given.links, given.counts, given.variance
    model = links.model
    assert isinstance(model, Cox)
    whole = PartialLikelihood(links, counts.value)
    fitted = PartialLikelihood(model.without_noisy_part(links, counts, beta)[0], counts.value)
    on_beta = -invert(fitted.evaluate(beta).jacobian) @ fitted.unit_scores(beta)
    steps = _follow_up(links.arrangement, links, counts)
    x -= centre_of(links.x, links, strata)
    if links.offset is not None:
        offset -= centre_of(links.offset, links, strata)
    ratios = jnp.exp(beta @ x + offset)

    def hazards(weights: Array, beta: Array) -> Array:
        return whole.events.hazards(weights, jnp.exp(beta @ whole.x + whole.offset))

    jumps, pull = jax.vjp(
        _calmed(hazards, steps, links, counts), links.weights * counts.value, beta
    )

    def variance_at(point: tuple[Array, Array]) -> Array:
        row, passed = point[0], steps.passed(strata[point[0]], point[1])
        by_weight, by_beta = pull(passed)
        effects = by_weight + (by_beta + (jumps @ passed) * x[:, row]) @ on_beta
        return ratios[row] ** 2 * variance_of(effects[None])[0, 0]

    return steps._replace(change=-jumps), ratios, lax.map(variance_at, (rows, times))


def _follow_up(risk: RiskSets, links: Links, counts: RowCounts) -> Steps:
    assert isinstance(links.model, EventTimes)
    (time, status), size = links.response[-2:], links.weights * counts.expected
    is_there = (links.frequency > 0) & (True if links.linked is None else links.linked == 1)
    squares = risk.at_risk(ratio_or(size * links.weights, links.frequency, 0))
    return Steps(
        stratum=jnp.where(is_there, 0 if links.strata is None else links.strata, -1),
        time=risk.for_rows((risk.empty + jnp.inf).at[risk.place].min(time)),
        slack=slack_of(time[risk.order]),
        is_event=status == 1,
        is_steady=links.model.is_steady(risk, links, counts, 1),
        at_risk=ratio_or(risk.at_risk(size) ** 2, squares, 0) if links.model.has_entry else None,
    )


def _calmed(of_weights: Callable[..., Any], steps: Steps, links: Links, counts: RowCounts) -> Any:
    """Where a risk set is unsteady, links count as expected, without the review's noise.

    A curve ends once it is unsteady for good. With delayed entry it may also start so, and every
    later value would carry that noise.
    """
    if steps.at_risk is None:  # With no delayed entry, risk sets only shrink.
        return of_weights

    def calmed(weights: Array, *more: Array) -> Array | tuple[Array, ...]:
        expected = weights + links.weights * (counts.expected - counts.value)

        def chosen(if_steady: Array, otherwise: Array) -> Array:
            is_steady = jnp.broadcast_to(steps.is_steady, otherwise.shape)
            return jnp.where(is_steady, if_steady, otherwise)

        return jax.tree.map(chosen, of_weights(weights, *more), of_weights(expected, *more))

    return calmed


# From a kernel's steps to a curve at any time.


# A robust variance costs a pass over the rows for each time. So many rows are passed in all.
_MOST_WORK, _FEWEST_KNOTS = 5_000_000, 100
# A start is thin with so few at risk, if so many times more follow, and the curve falls so far.
_FEW_AT_RISK, _GROWTH, _NOTABLE_FALL = 10, 3, 0.02


class Knots(NamedTuple):
    """The times at which each curve's variance is worked out."""

    curve: np.ndarray
    time: np.ndarray
    are_thinned: bool

    def of(self, curve: int, variances: np.ndarray | None) -> tuple[np.ndarray, ...]:
        own = slice(*np.searchsorted(self.curve, [curve, curve + 1]))
        return () if variances is None else (self.time[own], variances[own])


def knots_of(sample: Sample, strata: np.ndarray, times: np.ndarray | None) -> Knots:
    """For a curve in each of these strata: the times given, or enough of its events' times."""
    if times is not None:
        return Knots(np.arange(len(strata)).repeat(len(times)), np.tile(times, len(strata)), False)
    time, status = sample.y[-2:]
    own, is_event = sample.for_every_row(sample.strata, 0), (status == 1) & sample.linked
    events = {code: np.unique(time[is_event & (own == code)]) for code in np.unique(strata)}
    most = max(_FEWEST_KNOTS, _MOST_WORK // (sample.rows * len(strata)))
    each = [_thinned(events[code], most) for code in strata]
    curve = np.arange(len(strata)).repeat(list(map(len, each)))
    are_thinned = any(len(times) > most for times in events.values())
    return Knots(curve, np.concatenate(each), are_thinned)


def _thinned(times: np.ndarray, most: int) -> np.ndarray:
    """Closer together at both ends, where one event makes the most difference."""
    if len(times) <= most:
        return times
    from_an_end = np.geomspace(1, len(times) / 2, most // 3).astype(int) - 1
    evenly = np.linspace(0, len(times) - 1, most // 3, dtype=int)
    return np.unique(times[np.concatenate([from_an_end, evenly, -1 - from_an_end])])


class StepCurve:
    """One stratum's steps, in order of time."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.event_times = np.unique(steps.time[steps.is_event])
        is_known = steps.is_steady if len(self.event_times) else True
        self.end = np.max(steps.time, where=is_known, initial=-np.inf)
        self.log_survival = _running(steps.change)
        # The variance rises nearly in step with this, where it is not known.
        self.squares = _running(np.nan_to_num(steps.change, neginf=0) ** 2)

    def own_times(self) -> np.ndarray:
        return self.event_times if len(self.event_times) else self.steps.time[-1:]

    def at(
        self, times: np.ndarray, knots: np.ndarray | None = None, known: np.ndarray | None = None
    ) -> np.ndarray:
        """Log survival and its variance, which is Greenwood's unless it is `known` at `knots`.

        They are NaN after the last time at which the risk set is steady, unless all have died.
        """
        passed = self._passed(times)
        if knots is None or known is None:
            variance = _running(self.steps.greenwood)[passed]
        elif np.array_equal(knots, times):
            variance = known
        else:
            at_knots = self.squares[self._passed(knots)]
            variance = np.interp(self.squares[passed], np.append(0, at_knots), np.append(0, known))
        found = self.log_survival[passed]
        is_known = (times <= self.end + self.steps.slack) | (found == -np.inf)
        return np.where(is_known & ~np.isnan(found), [found, variance], np.nan)

    def thin_events(self) -> np.ndarray:
        """Which steps rest on few links, before many more have entered."""
        steps = self.steps
        if steps.at_risk is None:
            return np.zeros_like(steps.is_event)
        most_later = np.maximum.accumulate(steps.at_risk[::-1])[::-1]
        is_thin = ~steps.is_steady | (steps.at_risk < _FEW_AT_RISK)
        is_early = (most_later > _GROWTH * np.maximum(steps.at_risk, 1)) & (steps.time < self.end)
        return is_thin & is_early & steps.is_event & (steps.change != 0)

    def _passed(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.steps.time, times + self.steps.slack, "right")


def group_names(sample: Sample) -> list[str]:
    return [str(name) for name in sample.labels.get("strata", ["all"])]


def by_stratum(steps: Steps, count: int) -> list[StepCurve]:
    order = np.lexsort((steps.time, steps.stratum))
    parts = np.split(order, np.searchsorted(steps.stratum[order], np.arange(count)))[1:]
    return [StepCurve(Steps(*(a[rows] if np.ndim(a) else a for a in steps))) for rows in parts]


def thin_starts(curves: Mapping[str, StepCurve], rows: Counted) -> Iterator[str]:
    """Where only a sample of the links count, the thin start is the review's and not the data's."""
    sample, counts = rows.sample, rows.counts
    is_sampled = counts.noise is None and np.any(
        sample.linked & ~sample.reviewed & (counts.value == 0)
    )
    for name, curve in curves.items():
        is_thin = curve.thin_events()
        if not (fall := -np.expm1(curve.steps.change[is_thin].sum())) < _NOTABLE_FALL:
            if is_sampled and rows.method.needs_review:
                raise JaxlinkError(
                    f"The curve for {plain(name)} would start on the few reviewed links that "
                    "entered early, and every later value would rest on them. Use augmented."
                )
            yield (
                f"The curve for {plain(name)} starts on too few links. It falls by "
                f"{np.fmin(fall, 1):.0%} up to time {curve.steps.time[is_thin].max():.4g}, before "
                "most have entered, and every later value rests on that. For survival from a later "
                "time on, move earlier entries up to it and leave out those who had left by then."
            )


def _running(values: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(values))
