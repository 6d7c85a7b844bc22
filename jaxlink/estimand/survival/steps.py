"""From a kernel's steps to a curve at any time."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.estimand.survival.kernels import Steps
from jaxlink.fitting.counted import Counted
from jaxlink.model.sample import Sample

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


class Curve:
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


def by_stratum(steps: Steps, count: int) -> list[Curve]:
    order = np.lexsort((steps.time, steps.stratum))
    parts = np.split(order, np.searchsorted(steps.stratum[order], np.arange(count)))[1:]
    return [Curve(Steps(*(a[rows] if np.ndim(a) else a for a in steps))) for rows in parts]


def thin_starts(curves: Mapping[str, Curve], rows: Counted) -> Iterator[str]:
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
