"""The share of true links in some sets of links, and the recall that two such shares give."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxlink.estimand.estimates import Quantities
from jaxlink.estimand.route import Estimand, Found
from jaxlink.fitting.prepare import Prepared
from jaxlink.model.tally import Tally

ONE_ERROR = 0.3173  # the alpha whose limits lie one standard error away


@dataclass(frozen=True, eq=False)
class Precisions(Estimand):
    """Of this file's own links, so only the drawing of the review is random.

    A share near 1 has no useful sandwich, so each error is read from the limits. The covariance
    is that of sets which share no link.
    """

    sets: Sequence[np.ndarray]
    as_chance: bool = False  # as for `Tally.of`

    def solve(self, prepared: Prepared) -> Found:
        count = len(self.sets)
        if not prepared.method.is_correction:
            return Found(Quantities(pd.Series(np.ones(count)), np.zeros((count, count))))
        tallies = [Tally.of(prepared.sample, own, as_chance=self.as_chance) for own in self.sets]
        values, limits = pd.Series([own.precision for own in tallies]), _ExactLimits(tallies)
        lower, upper = limits(None, ONE_ERROR)
        return Found(Quantities(values, np.diag((upper - lower) / 2) ** 2, limits=limits))


@dataclass(frozen=True, eq=False)
class _ExactLimits:
    tallies: Sequence[Tally]

    def __call__(self, _: object, alpha: float) -> np.ndarray:
        return np.reshape([own.limits(alpha) for own in self.tallies], (-1, 2)).T


def recall_of(kept: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The share of the true candidate pairs that are accepted, with its lower and upper limit.

    The same three are given of the true pairs that were kept, and that were lost. Their limits are
    combined as for independent errors. Links are whole, so each limit gains one, but goes no
    further than both totals' limits together.
    """

    def reach(lost_limit: float, kept_limit: float) -> float:
        """How far these limits move the odds, counted in links lost."""
        scale = kept[0] / kept_limit
        combined = np.hypot(lost_limit - lost[0], lost[0] * (scale - 1))
        return float(min(combined + 1, abs(lost_limit * scale - lost[0])))

    with np.errstate(all="ignore"):
        more, fewer = reach(lost[2], kept[1]), reach(lost[1], kept[2])
        return kept[0] / (kept[0] + np.maximum(lost[0] + np.array([0, more, -fewer]), 0))
