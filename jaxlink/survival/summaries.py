"""What follows from survival curves: quantiles, restricted means, numbers at risk and a test."""

import re
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from jaxlink.aliases import Times
from jaxlink.core.counted import Counted
from jaxlink.core.estimates import Quantities
from jaxlink.core.prepare import Prepared
from jaxlink.engine.psi.solution import ChiSquareTest, normal_quantile
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.model.sample import Sample
from jaxlink.survival import kernels
from jaxlink.survival.kernels import by_stratum, group_names
from jaxlink.survival.limits import given_times, limits_of
from jaxlink.survival.over_time import require_room
from jaxlink.survival.proportional_hazards import score_test

_TIMES_IN_SUMMARY = 6
_FLAT = 1e-8  # A curve within this of a share lies on it, as in R.


@dataclass(frozen=True, eq=False)
class _Crossings:
    """Brookmeyer and Crowley's limits: where the curves' own limits pass a level."""

    tables: list[pd.DataFrame]
    level: float
    estimates: list[float]
    is_noisy: bool

    def __call__(self, of: Quantities, alpha: float) -> np.ndarray:
        return self.at(of._reach(alpha))

    def at(self, reach: np.ndarray) -> np.ndarray:
        found = []
        for table, estimate, z in zip(self.tables, self.estimates, reach, strict=True):
            time, survival, errors = table[["time", "survival", "se"]].to_numpy().T
            lower, upper = np.where(survival > 0, limits_of(survival, errors, z), np.nan)
            # Far from the estimate a noisy curve's limits may flare, which says nothing of it.
            is_clear = (lower > self.level) & ~(time >= estimate)
            start = np.max(np.flatnonzero(is_clear), initial=0) if self.is_noisy else 0
            upper = np.where(self.is_noisy & (time < estimate), np.nan, upper)
            first = _passing(time[start:], lower[start:], self.level)
            found.append([first, _passing(time, upper, self.level)])
        return np.array(found).T


def quantiles(whole: pd.DataFrame, share: float, is_noisy: bool) -> Quantities:
    if not (isinstance(share, Real) and 0 < float(share) < 1):
        raise JaxlinkError(f"A quantile is one share between 0 and 1, such as 0.5, not {share!r}.")
    level = 1 - float(share)
    tables = [rows.dropna(subset="survival") for _, rows in whole.groupby("group", sort=False)]
    values = [_passing(own["time"].values, own["survival"].values, level) for own in tables]
    limits = _Crossings(tables, level, values, is_noisy)
    names = pd.Index(whole["group"].unique(), name="group")
    reach = np.full(len(names), normal_quantile(0.05))
    errors = np.diff(limits.at(reach), axis=0)[0] / (2 * reach)
    notes = ["The standard errors are read from the 95% limits, and are taken as independent."]
    if (is_short := np.isnan(values)).any():
        notes.append(f"Survival does not fall to {level:g} in {listed(list(names[is_short]))}.")
    title = f"Time by which {100 * float(share):g}% have had the event"
    return Quantities(
        pd.Series(values, names), np.diag(errors**2), title=title, notes=notes, limits=limits
    )


def _passing(time: np.ndarray, curve: np.ndarray, level: float) -> float:
    """When it first falls to the level. If it lies on that for a while, the middle of that."""

    def first(flags: np.ndarray) -> float:
        return time[flags.argmax()] if flags.any() else np.nan

    reached, left = first(curve <= level + _FLAT), first(curve < level - _FLAT)
    return (reached + (time[-1] if np.isnan(left) else left)) / 2 if len(time) else np.nan


def restricted_means(rows: Counted, until: float) -> Quantities:
    sample = rows.sample
    start, names = first_entry(sample), pd.Index(group_names(sample), name="group")
    if not (isinstance(until, Real) and start < float(until) < np.inf):
        raise JaxlinkError(f"A restricted mean is up to one time above {start:g}, not {until!r}.")
    none = np.zeros(0, int), np.zeros(0)
    steps, _ = rows.applied(kernels.kaplan_meier_steps, *none)
    means, slopes = np.zeros(len(names)), np.zeros(len(steps.time))
    for code, curve in enumerate(by_stratum(steps, len(names))):
        edges = np.minimum(np.r_[start, curve.steps.time, np.inf], float(until))
        areas = np.diff(edges) * np.exp(np.where(np.diff(edges) > 0, curve.log_survival, 0))
        # A step in log survival scales all the area that comes after it.
        after, own = np.cumsum(areas[::-1])[::-1], steps.stratum == code
        slopes[own] = np.append(after, 0)[np.searchsorted(edges[:-1], steps.time[own])]
        is_known = float(until) <= curve.end + steps.slack or curve.log_survival[-1] == -np.inf
        means[code] = after[0] if is_known else np.nan
    strata = np.arange(len(names))
    cov = rows.applied(kernels.sums_cov, strata, np.nan_to_num(slopes))
    notes = [f"It is counted from the first entry, at {start:.4g}."] if start else []
    if (is_short := np.isnan(means)).any():
        notes.append(f"The curve ends before {until:g} in {listed(list(names[is_short]))}.")
    title = f"Mean time without the event, up to {until:g}"
    return Quantities(
        pd.Series(means, names), cov + 0 * np.add.outer(means, means), title=title, notes=notes
    )


def at_risk(rows: Counted, times: Times) -> Quantities:
    names = group_names(rows.sample)
    given = given_times(times, len(names))
    index = pd.MultiIndex.from_product([names, given], names=["group", "time"])
    require_room(len(index), rows.sample)
    points = np.arange(len(names)).repeat(len(given)), np.tile(given, len(names))
    totals, cov = rows.applied(kernels.numbers_at_risk, *points)
    return Quantities(pd.Series(totals, index), cov, title="Numbers at risk")


def log_rank_test(rows: Counted) -> ChiSquareTest:
    return score_test(*rows.applied(kernels.log_rank, np.arange(1, len(group_names(rows.sample)))))


def first_entry(sample: Sample) -> float:
    return float(sample.y[0].min()) if sample.model.has_entry else 0.0


def time_label(prepared: Prepared) -> str:
    name = re.sub(r"^\w+\(|\)$", "", prepared.sample.response_name).rsplit(",", 2)[-2].strip()
    known = {"time": "Years since entry", "exit_age": "Age in years"} if prepared.follow_up else {}
    return known.get(name, name.replace("_", " ").capitalize())


def times_for_a_summary(table: pd.DataFrame) -> np.ndarray | None:
    """A few round ones, unless the table has few of its own."""
    if table["time"].nunique() <= 2 * _TIMES_IN_SUMMARY:
        return None
    known = table.dropna()["time"]
    times = times_to_show(known.min() if known.min() > known.max() / 4 else 0, known.max())
    return times[times > 0]


def times_to_show(first: float, last: float) -> np.ndarray:
    """A few multiples of a round number."""
    least = (last - first) / _TIMES_IN_SUMMARY or 1
    steps = np.array([1, 2, 3, 4, 5, 10]) * 10 ** np.floor(np.log10(least))
    step = steps[np.argmax(steps >= least)]
    counts = range(int(first / step + 1) if first else 0, int(last / step + 1e-9) + 1)
    return np.array([float(f"{step * count:.12g}") for count in counts])


def to_the_end(whole: pd.DataFrame, sample: Sample, keys: list[str]) -> pd.DataFrame:
    """For a plot: each curve's last value, carried on to the end of its group's follow-up."""
    time = sample.y[-2]
    ends = (
        pd.Series(time)
        .groupby(np.array(group_names(sample))[sample.for_every_row(sample.strata, 0)])
        .max()
    )
    last = whole.groupby(keys, sort=False).tail(1)
    return pd.concat([whole, last.assign(time=last["group"].map(ends))])
