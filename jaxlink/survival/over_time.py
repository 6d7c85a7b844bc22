"""What Kaplan-Meier curves and cumulative incidence share, as estimands and as `Estimates`."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxlink.aliases import Times
from jaxlink.core.checks.support import thin_groups
from jaxlink.core.clusters import Degrees
from jaxlink.core.counted import Clue, Counted, counted
from jaxlink.core.estimates import Quantities
from jaxlink.core.groups import Groups
from jaxlink.core.prepare import Prepared
from jaxlink.core.route import Estimand, Found, inferred
from jaxlink.errors import JaxlinkError
from jaxlink.model.sample import Sample
from jaxlink.survival.kernels import group_names

INTERPOLATED = (
    "The whole table has exact errors at some event times, and interpolated ones between. Times "
    "that you name get exact errors."
)
_MOST_COPIES = 20_000_000
_MOST_EFFECTS, _MOST_POINTS = 100_000_000, 5000  # for a covariance: rows times points, and points


@dataclass(frozen=True, eq=False)
class Curves(Estimand):
    formula: str
    times: Times | None  # by default those of each group's events
    alpha: float

    keeps_rows = True

    @abstractmethod
    def at(self, prepared: Prepared, points: pd.Index | None, *, with_errors: bool) -> Found:
        """At these points, or else at its own times."""

    def solve(self, prepared: Prepared) -> Found:
        return self.at(prepared, None, with_errors=True)

    def again(self, prepared: Prepared, like: "OverTime") -> "OverTime":
        return self.at(prepared, like.values.index, with_errors=True).estimates

    def values(self, prepared: Prepared, like: "OverTime") -> np.ndarray:
        return self.at(prepared, like.values.index, with_errors=False).estimates.values.to_numpy()

    def degrees(self, design: Degrees, found: Found) -> np.ndarray:
        return degrees_by_group(design, found.estimates.values.index)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverTime(Quantities):
    _curves: Curves
    _prepared: Prepared

    _column: ClassVar[str]  # what the table calls the estimates

    @property
    def alpha(self) -> float:
        """One less the level of the limits in `table`."""
        return self._curves.alpha

    @property
    def method(self) -> str:
        return self._prepared.method.name

    @cached_property
    def table(self) -> pd.DataFrame:
        """The estimates, with `se`, `lower` and `upper`."""
        lower, upper = self._limits(self.alpha)
        found = self.values.rename(self._column).reset_index()
        return found.assign(se=self._errors, lower=lower, upper=upper)

    def _at(self, times: Times | None) -> Any:
        if times is None and self._curves.times is None:
            return self
        return inferred(replace(self._curves, times=times), self._prepared).estimates

    def _with_naive(self) -> pd.DataFrame:
        if not self._prepared.is_corrected:
            return self.table.assign(naive=self.table[self._column])
        return self.table.assign(naive=self._curves.values(self._prepared.uncorrected(), self))

    @property
    def _sample(self) -> Sample:
        return self._prepared.sample.only_subgroup()


def counted_times(prepared: Prepared) -> Counted:
    """The links' counts. At a stated rate each group has a copy of every link."""
    sample = prepared.sample
    if prepared.method.rests_on_blocks:
        return counted(prepared._replace(sample=_for_each_group(sample)))
    parts = [*sample.y[: int(sample.model.has_entry)], *sample.y[-2:]]
    return counted(prepared, Clue.of_times(parts, _groups(prepared)), "survival curves")


def _groups(prepared: Prepared) -> Groups:
    sample, keys = prepared.sample, [(name,) for name in group_names(prepared.sample)]
    return Groups(sample.for_every_row(sample.strata, 0), keys, list(prepared.strata), [])


def thin_curves(prepared: Prepared) -> Iterator[str]:
    return thin_groups(prepared.sample.only_subgroup(), _groups(prepared))


def _for_each_group(sample: Sample) -> Sample:
    """A stranger's time bears on every curve. The copies of a link make one cluster."""
    groups = len(group_names(sample))
    if groups * sample.count() > _MOST_COPIES:
        raise JaxlinkError(
            f"At a stated rate, groups times links may be {_MOST_COPIES:,} at most. "
            "Use fewer groups."
        )
    links = np.repeat(np.arange(sample.rows), sample.frequency.astype(int))
    copies, group = sample.taken(np.tile(links, groups)), np.repeat(np.arange(groups), len(links))
    cluster = copies.weighting.cluster
    return copies.with_values(
        weights=None,
        strata=group,
        where=1.0 * (copies.in_subgroup & (copies.for_every_row(copies.strata, 0) == group)),
        cluster=np.tile(np.arange(len(links)), groups) if cluster is None else cluster,
    )


def group_codes(sample: Sample, points: pd.Index) -> np.ndarray:
    return pd.Index(group_names(sample)).get_indexer(points.get_level_values("group"))


def degrees_by_group(design: Degrees, points: pd.Index) -> np.ndarray:
    sample = design.sample
    return design.of_groups(sample.for_every_row(sample.strata, 0))[group_codes(sample, points)]


def groups_and_times(sample: Sample, points: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """For a kernel that works out their covariance."""
    require_room(len(points), sample)
    return group_codes(sample, points), points.get_level_values("time").to_numpy()


def require_room(points: int, sample: Sample) -> None:
    if points > min(_MOST_POINTS, max(_MOST_EFFECTS / sample.rows, 64)):
        raise JaxlinkError(
            f"The covariance of {points:,} points of these curves is too large. Name the times "
            "that you need, with times."
        )


def early_ends(values: pd.Series, prepared: Prepared) -> Iterator[str]:
    cause = "too few links are at risk" if prepared.method.is_correction else "no link is at risk"
    ended = values.index[values.isna()].to_frame(index=False).groupby("group", sort=False)
    for group, time in ended["time"].min().items():
        yield f"The curve for {group} ends before time {time:.4g}, when {cause}."
