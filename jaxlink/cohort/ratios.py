"""Events over person-years or over expected events, with limits that hold when events are few."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxlink.cohort.person_time import PersonTime
from jaxlink.core.counted import Counted, States
from jaxlink.core.estimates import Quantities, Shown
from jaxlink.core.link_effects import on_totals
from jaxlink.core.result import Path, labels_of, limits_heading, with_names
from jaxlink.tables.write.render import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# With fewer events than this, a sandwich rests on so few people that it may be far too small: that
# of one person is 0. The variance is then at least a Poisson count's.
_FEW_EVENTS = 30
_LEAST_TAIL, _HALVINGS = 1e-300, 50


class GammaLimits(NamedTuple):
    """Fay and Feuer's limits, which for a plain count are Poisson's exact ones.

    The review's noise is not skewed as a count is, so it is added to each side as a normal term.
    """

    of_events: np.ndarray  # the variance that a Poisson count of the events would have
    one_more: np.ndarray  # the most that one more event could add

    def __call__(self, found: Quantities, alpha: float) -> np.ndarray:
        return self.at(found, found._reach(alpha))

    def at(self, found: Quantities, reach: np.ndarray) -> np.ndarray:
        from scipy.special import gammainccinv, gammaincinv, ndtr

        def quantile(inverse: np.ufunc, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
            return inverse(mean**2 / variance, tail) * variance / mean

        variance = found._errors**2
        mean, own = np.maximum(found.values.to_numpy(), 0), np.minimum(self.of_events, variance)
        tail = np.maximum(ndtr(-reach), _LEAST_TAIL)
        with np.errstate(all="ignore"):
            lower = np.where((mean > 0) & (own > 0), quantile(gammaincinv, mean, own), mean)
            upper = quantile(gammainccinv, mean + self.one_more, own + self.one_more**2)
        rest = reach * np.sqrt(variance - own)
        return np.array(
            [
                np.maximum(mean - np.hypot(mean - lower, rest), 0),
                mean + np.hypot(upper - mean, rest),
            ]
        )


@dataclass(frozen=True, eq=False, repr=False)
class Ratios(Quantities):
    per: float = 1  # what a summary and a plot multiply the estimates by
    scale: str = ""  # the last one that it has bands of, and those bands' middles
    middles: tuple[float, ...] = ()
    part_names: ClassVar[tuple[str, str]]
    heading: ClassVar[str]

    def summary(self, alpha: float = 0.05) -> Table:
        frame = (self._frame(alpha) * self.per).rename(columns={"estimate": self._heading})
        parts = {name.replace("_", "-"): part.values for name, part in self.parts.items()}
        shown = with_names(pd.DataFrame(parts).join(frame), "group")
        return self._table(self._title, self._about(), shown, alpha)

    def to_dict(self) -> dict[str, Any]:
        parts = {name: part._numbers() for name, part in self.parts.items()}
        return self._plain(**self._numbers(), **parts)

    def plot(self, path: Path = None, *, ax: "Axes | None" = None, alpha: float = 0.05) -> "Figure":
        """With bands, a line across them for each group. Otherwise a point for each."""
        from jaxlink.cohort.plots import bands_plot

        if len(self.middles) < 2:
            return super().plot(path, ax=ax, alpha=alpha)
        label = limits_heading(self._for_a_paper(alpha).kind, alpha)
        index, frame = self.values.index, self._frame(alpha) * self.per
        alone = "corrected" if self.uncorrected else "all"
        groups = labels_of(index.droplevel(-1)) if index.nlevels > 1 else alone
        frame = frame.assign(group=groups, band=index.get_level_values(-1)).reset_index(drop=True)
        frame = frame if self.uncorrected else frame.drop(columns="naive")
        return bands_plot(frame, self.scale, self.middles, label, path, ax)

    def _for_a_paper(self, alpha: float) -> Shown:
        series = {name: frame * self.per for name, frame in self._series(alpha).items()}
        return Shown(series, self._heading + self._unit, are_ratios=not self._unit)

    @property
    def _heading(self) -> str:
        return self.heading + (f" per {self.per:,.10g}" if self.per != 1 else "")

    @property
    def _unit(self) -> str:
        return ""


class Rates(Ratios):
    """Events a person-year."""

    part_names, heading = ("events", "person_years"), "rate"

    @property
    def events(self) -> Quantities:
        return self.parts["events"]

    @property
    def person_years(self) -> Quantities:
        return self.parts["person_years"]

    @property
    def _unit(self) -> str:
        return " person-years" if self.per != 1 else " a person-year"


@dataclass(frozen=True, eq=False, repr=False)
class MortalityRatios(Ratios):
    """Observed over expected events."""

    null: float = 1
    part_names, heading = ("observed", "expected"), "SMR"

    @property
    def _reach_to_null(self) -> np.ndarray:
        """By bisection on the limits, so that a plain count gets Poisson's exact test."""
        assert isinstance(self.limits, GammaLimits)
        angle = np.zeros(len(self.values))  # whose tangent is the reach, which has no bound
        for step in np.pi / 4 / 2.0 ** np.arange(_HALVINGS):
            lower, upper = self.limits.at(self, np.tan(angle + step))
            angle += step * ((lower > self.null) | (upper < self.null))
        return np.abs(np.tan(angle)) * np.sign(self.values.to_numpy() - self.null)

    @property
    def observed(self) -> Quantities:
        return self.parts["observed"]

    @property
    def expected(self) -> Quantities:
        return self.parts["expected"]


def ratios(
    kind: type[Ratios],
    counted: Counted,
    table: PersonTime,
    index: pd.Index,
    weights: sparse.csr_array | None = None,
    *,
    with_effects: bool = False,
) -> Ratios:
    """Each cell's events over its exposure, or their sums by `weights` of cells by estimates."""
    events, exposure = counted.totals(table.events), counted.totals(table.exposure)
    weights = sparse.eye_array(len(events), format="csr") if weights is None else weights
    pooled = (weights > 0).astype(float)
    per_event = np.divide(1, exposure, out=np.zeros(len(events)), where=exposure > 0)
    of_events = sparse.diags_array(per_event) @ weights
    of_exposure = sparse.diags_array(events * per_event) @ of_events
    values = np.where((exposure <= 0) @ pooled > 0, np.nan, events @ of_events)

    def like_counts(
        names: pd.Index,
        found: np.ndarray,
        slopes: sparse.csr_array,
        states: Callable[[], States],
        **how: bool,
    ) -> dict[str, Any]:
        size = counted.size_of_an_event
        poisson = size * (np.maximum(events, 0) @ slopes**2)
        cov = np.diag(poisson) if counted.is_plain else counted.variance(states(), **how)
        are_few = found**2 < _FEW_EVENTS * poisson
        cov = cov + np.diag(np.where(are_few, np.maximum(poisson - np.diag(cov), 0), 0))
        cov = cov + 0 * np.add.outer(found, found)  # An estimate that does not exist has no error.
        one_more = size * slopes.max(axis=0).toarray().ravel()
        limits = GammaLimits(poisson, one_more)
        effects = (
            partial(on_totals, counted, counted.effects(states(), **how)) if with_effects else None
        )
        return {"values": pd.Series(found, names), "cov": cov, "limits": limits, "effects": effects}

    counts = like_counts(
        index, events @ pooled, pooled, lambda: table.events @ pooled, of_fixed_size=True
    )
    spread = counted.variance(table.exposure @ pooled, of_fixed_size=True)
    first, second = kind.part_names
    parts = {
        first: Quantities(**counts, title=first.capitalize()),
        second: Quantities(
            pd.Series(exposure @ pooled, index), spread, title=second.capitalize().replace("_", "-")
        ),
    }
    own = like_counts(
        index, values, of_events, lambda: table.events @ of_events - table.exposure @ of_exposure
    )
    return kind(**own, parts=parts)
