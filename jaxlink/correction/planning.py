"""The variance of `augmented` under a review that is yet to happen, and the best such review."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxlink.correction.augmented.estimator import Augmented, efficiency_weights
from jaxlink.correction.augmented.working_model import typical_before_review
from jaxlink.correction.estimator import Estimator, Fitted
from jaxlink.correction.mixture.estimator import Mixture
from jaxlink.model.links import Links

# No link's chance falls below this share of the average: π is only an estimate, and the other
# coefficients need the review too.
_FLOOR = 0.3


@dataclass(frozen=True)
class AssumedRate(Mixture):
    """Stands in for a pilot: the mixture at a known rate, with what `augmented` would report."""

    def estimate(self, links: Links) -> Fitted:
        fitted = super().estimate(links)
        evidence = links.model.evidence(
            links, fitted.estimate.params, links.frequency * fitted.match_prob
        )
        typical = typical_before_review(evidence, links.mismatch_rate)
        return fitted._replace(details={**(fitted.details or {}), "typical_match_prob": typical})


def forecasting_method(has_pilot: bool) -> Estimator:
    return Augmented() if has_pilot else AssumedRate()


class Forecast(NamedTuple):
    """Each link at the current estimates. `pilot_prob` is zero where there was no pilot."""

    x: np.ndarray
    residual: np.ndarray  # times any sampling weight, as is the slope
    slope: np.ndarray
    match_prob: np.ndarray
    typical: np.ndarray
    in_pilot: np.ndarray
    pilot_prob: np.ndarray

    @property
    def most(self) -> int:
        """The largest possible budget."""
        return int(np.count_nonzero(~self.in_pilot))

    def standard_errors(self, review_prob: np.ndarray) -> np.ndarray:
        """A fixed part, plus Σ q² π(1 − π)(1/p − 1), where q is a link's influence."""
        pi = self.match_prob
        spread = pi + pi * (1 - pi) * (1 / review_prob - 1)
        return np.sqrt(self._influence(review_prob.mean()) ** 2 @ spread)

    def uniform(self, budget: int) -> np.ndarray:
        """Overall chances of review when `budget` more links are drawn with equal chances."""
        return self.pilot_prob + (1 - self.pilot_prob) * budget / max(self.most, 1)

    def targeted(self, budget: int, term: int) -> np.ndarray:
        """The same for the draw that is best for one coefficient: p ∝ |q| √(π(1 − π))."""
        if budget in (0, self.most):
            return self.uniform(budget)
        rate, pi = self.uniform(budget).mean(), self.match_prob
        worth = np.abs(self._influence(rate)[term]) * np.sqrt(pi * (1 - pi))
        worth = worth / (worth.mean() or 1) + 1e-9
        lowest = np.maximum(self.pilot_prob, _FLOOR * self.uniform(budget))
        low, high = 0.0, 1e9
        for _ in range(80):
            chances = np.clip((low + high) / 2 * worth, lowest, 1)
            too_many = self.next_draw(chances).sum() > budget
            low, high = (low, (low + high) / 2) if too_many else ((low + high) / 2, high)
        return chances

    def next_draw(self, review_prob: np.ndarray) -> np.ndarray:
        """The chances in the coming draw that, with the pilot's, add up to `review_prob`."""
        left = np.maximum(1 - self.pilot_prob, 1e-300)
        return np.where(self.in_pilot, 0, (review_prob - self.pilot_prob) / left)

    def _influence(self, rate: float) -> np.ndarray:
        weight = efficiency_weights(self.typical, rate)
        # Through a QR factor of the design, so that a raw year costs no accuracy.
        factor = np.linalg.qr((self.x * np.sqrt(weight * self.match_prob * -self.slope)).T, "r")
        inverse = np.linalg.inv(factor)
        return inverse @ (inverse.T @ (self.x * (weight * self.residual)))


def draw_review(chances: np.ndarray, seed: int) -> np.ndarray:
    """Systematic sampling in random order: exactly these chances, and a fixed number of links."""
    random = np.random.default_rng(seed)
    order = random.permutation(len(chances))
    passed = np.floor(np.cumsum(chances[order]) + random.uniform(1e-6, 1 - 1e-6))
    drawn = np.empty(len(chances), bool)
    drawn[order] = np.diff(passed, prepend=0) > 0
    return drawn
