"""The variance of `augmented` under a review that is yet to happen, and the best such review."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.rows import SurveyDesign, Weighting
from jaxlink.engine.variance import design_outer_sum
from jaxlink.errors import JaxlinkError
from jaxlink.methods.augmented.estimator import Augmented
from jaxlink.methods.augmented.score import standard_score
from jaxlink.methods.augmented.working_model import evidence_on, once_per_record
from jaxlink.methods.estimator import Estimator, naive_fit, refitted_pilot
from jaxlink.model.counts import Counts, Noise
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.model.records import only_links
from jaxlink.model.sample import Sample
from jaxlink.runtime.kernels import run_kernel

# No link's chance falls below this share of the average: π is only an estimate, and the other
# coefficients need the review too.
_FLOOR = 0.3
_SHARPNESS_PENALTY = 4.0  # A pilot with few false links must not make the rest look certain.
_ROUNDS = 10  # of refitting at an assumed rate, each of which cuts the error by half or more
# Before any pilot: how many times the odds of a true link rise with a standard deviation of score.
ODDS_PER_DEVIATION = 5
BY_SCORE = (
    f"With no pilot, the odds of a true link are assumed to rise {ODDS_PER_DEVIATION}-fold with "
    "each standard deviation of the score. To assume otherwise, give mismatch_rate as a column."
)


@dataclass(frozen=True)
class AssumedChances(Estimator):
    """Before a pilot, a link counts its chance of being true, given a rate and what it brings."""

    accepts = Augmented.accepts | {"mismatch_rate"}
    needs_review, weighs_by_design, levels = False, True, True

    def counts(self, links: Links) -> Counts:
        is_link = only_links(links).frequency > 0
        by_rate = jnp.log1p(-links.mismatch_rate) - jnp.log(links.mismatch_rate)

        def refit(_: int, last: tuple[Any, Array]) -> tuple[Any, Array]:
            evidence = evidence_on(links, last[0], links.frequency * last[1])
            pi = jnp.where(
                links.doubtful > 0, jax.nn.sigmoid(by_rate + evidence.own_log_ratio), is_link
            )
            pi = once_per_record(links, pi)
            return refitted_pilot(links, pi, last[0]), pi

        pilot = naive_fit(links).params if isinstance(links.model, Model) else None
        _, pi = lax.fori_loop(0, _ROUNDS, refit, (pilot, is_link.astype(by_rate.dtype)))
        return Counts(pi, links.weighting, noise=Noise(pi, 0 * pi, pi, 0 * pi))

    def settled_on(self, sample: Sample) -> tuple[Self, Sample]:
        return super().settled_on(_with_rates_by_score(sample))


def _with_rates_by_score(sample: Sample) -> Sample:
    rate = sample.stated.mismatch_rate
    if sample.stated.score is None or np.ptp(rate) > 0:
        return sample
    rates = rates_by_score(sample, float(np.mean(rate)), ODDS_PER_DEVIATION)
    return replace(sample.with_values(mismatch_rate=rates), choices=(BY_SCORE,))


def rates_by_score(sample: Sample, overall: float, odds_per_deviation: float) -> np.ndarray:
    from scipy.optimize import brentq
    from scipy.special import expit

    if sample.stated.score is None:
        return np.full(sample.rows, overall)
    weights = sample.frequency * (sample.linked & ~sample.safe)
    with jax.enable_x64(True):
        z = run_kernel(standard_score, (), sample.stated.score, weights)
    fall = np.log(odds_per_deviation) * z
    level = brentq(lambda a: np.average(expit(a - fall), weights=weights) - overall, -60, 60)
    return expit(level - fall)


class Influence(NamedTuple):
    """What each row adds to the estimates, and which rows vary together."""

    unit: np.ndarray  # if its link is true
    base: np.ndarray | int = 0  # and anyway
    cluster: np.ndarray | None = None
    rivals: np.ndarray | None = None  # records, where only one of a record's links can be true
    survey: SurveyDesign | None = None


class Forecast(NamedTuple):
    """Each link at the current estimates. `pilot_prob` is zero where there was no pilot.

    A safe link or an unlinked record counts as one that the pilot was sure to take.
    """

    influence: Influence
    match_prob: np.ndarray
    in_pilot: np.ndarray
    pilot_prob: np.ndarray
    safe: np.ndarray
    noise: float | np.ndarray = 0  # the variance that reviewers' errors add to a decision
    has_score: bool = False
    band: np.ndarray | None = None  # codes, for a review that takes fixed numbers from each
    floor: float = _FLOOR
    is_of_this_file: bool = False  # so that only the review is random
    sharpness: float = 1.0  # see `sharpness_of`

    @property
    def most(self) -> int:
        """The largest possible budget."""
        return int(np.count_nonzero(~self.in_pilot))

    def in_bands(self, band: np.ndarray) -> "Forecast":
        if not self.is_of_this_file:
            return self._replace(band=band)
        # An audit knows of a link only its band.
        pi, doubtful = self.match_prob, ~self.safe
        means = np.bincount(band, pi * doubtful) / np.maximum(np.bincount(band, doubtful), 1)
        return self._replace(band=band, match_prob=np.where(doubtful, means[band], pi), sharpness=1)

    def standard_errors(self, review_prob: np.ndarray) -> np.ndarray:
        """A fixed part, plus Σ q² π(1 − π)(1/p − 1), where q is a link's influence."""
        pi = self.match_prob
        sharp = pi**self.sharpness / (pi**self.sharpness + (1 - pi) ** self.sharpness)
        spread = pi + sharp * (1 - sharp) * (1 / review_prob - 1) + self.noise / review_prob
        q, base, cluster, rivals, survey = self.influence
        if self.is_of_this_file:
            return np.sqrt(q**2 @ np.maximum(spread - pi, 0))
        variance = q**2 @ spread
        if survey is not None:
            variance += _by_design(pi * q + base, cluster, survey) - _squared_totals(pi * q, rivals)
        elif np.ndim(base) or cluster is not None:
            variance += _squared_totals(pi * q + base, cluster) - _squared_totals(pi * q, rivals)
        return np.sqrt(variance)

    def step_to_model(self) -> np.ndarray:
        """From the current estimates to those that weigh by π alone, which are less noisy."""
        return np.sum(self.influence.unit * self.match_prob + self.influence.base, axis=1)

    def worth(self, term: int) -> np.ndarray:
        """|q| √(π(1 − π)), to which the best chances of review are proportional."""
        pi = self.match_prob
        spread = pi * (1 - pi) + self.noise
        return np.abs(self.influence.unit[term]) * np.sqrt(spread)

    def uniform(self, budget: int) -> np.ndarray:
        """Overall chances of review when `budget` more links are drawn with equal chances."""
        return self.pilot_prob + (1 - self.pilot_prob) * budget / max(self.most, 1)

    def targeted(self, budget: int, term: int) -> np.ndarray:
        """The same for the draw that is best for one coefficient."""
        if budget in (0, self.most):
            return self.uniform(budget)
        worth = self.worth(term)
        if self.band is not None:
            counts = np.maximum(np.bincount(self.band, ~self.safe), 1)
            worth = np.sqrt(np.bincount(self.band, worth**2) / counts)[self.band]
        worth = worth / (worth.mean() or 1) + 1e-9
        lowest = np.maximum(self.pilot_prob, self.floor * self.uniform(budget))
        low, high = 0.0, 1e9
        for _ in range(80):
            chances = np.clip((low + high) / 2 * worth, lowest, 1)
            too_many = self.next_draw(chances).sum() > budget
            low, high = (low, (low + high) / 2) if too_many else ((low + high) / 2, high)
        return chances if self.band is None else self._in_whole_numbers(chances, budget, self.band)

    def _in_whole_numbers(self, chances: np.ndarray, budget: int, band: np.ndarray) -> np.ndarray:
        left, wanted = np.bincount(band, ~self.in_pilot), np.bincount(band, self.next_draw(chances))
        # A band that no review could reach would have nothing to stand for it.
        unreached = np.bincount(band, self.pilot_prob == 0) > 0
        taken = np.minimum(np.maximum(np.floor(wanted), unreached), left)
        if unreached.sum() > budget:
            raise JaxlinkError(f"A budget of {budget} cannot reach all {unreached.sum()} bands.")
        while gap := budget - taken.sum():
            can = taken < left if gap > 0 else taken > unreached
            taken[np.argmax(np.where(can, (wanted - taken) * gap, -np.inf))] += np.sign(gap)
        return self.pilot_prob + (1 - self.pilot_prob) * (taken / np.maximum(left, 1))[band]

    def next_draw(self, review_prob: np.ndarray) -> np.ndarray:
        """The chances in the coming draw that, with the pilot's, add up to `review_prob`."""
        left = np.maximum(1 - self.pilot_prob, 1e-300)
        return np.where(self.in_pilot, 0, (review_prob - self.pilot_prob) / left)


def sharpness_of(match_prob: np.ndarray, decisions: np.ndarray) -> float:
    """The slope of the reviewed links' decisions on their log odds, and at least 1.

    The working model is shrunk, so it doubts more than it errs, and would forecast too much noise.
    """
    from scipy.special import expit, logit

    odds, slope = logit(np.clip(match_prob, 1e-9, 1 - 1e-9)), 1.0
    for _ in range(10):
        fitted = expit(slope * odds)
        score = odds @ (decisions - fitted) - _SHARPNESS_PENALTY * (slope - 1)
        slope = max(slope + score / (odds**2 @ (fitted * (1 - fitted)) + _SHARPNESS_PENALTY), 1)
    return slope


def _squared_totals(values: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    totals = values if group is None else [np.bincount(group, row) for row in values]
    return np.sum(np.square(totals), axis=1)


def _by_design(values: np.ndarray, cluster: np.ndarray | None, survey: SurveyDesign) -> np.ndarray:
    arrays = SurveyDesign(*(None if each is None else np.asarray(each) for each in survey))
    weighting: Any = (np.ones(values.shape[1]), None, cluster, arrays)
    with jax.enable_x64(True):
        return np.diag(run_kernel(design_outer_sum, (), values, Weighting(*weighting)))


def draw_review(
    chances: np.ndarray, seed: int | list[int], band: np.ndarray | None = None
) -> np.ndarray:
    """Systematic sampling in random order: exactly these chances, and a fixed number of links."""
    random = np.random.default_rng(seed)
    order = random.permutation(len(chances))
    if band is not None:
        order = order[np.argsort(band[order], kind="stable")]
    passed = np.floor(np.cumsum(chances[order]) + random.uniform(1e-6, 1 - 1e-6))
    drawn = np.empty(len(chances), bool)
    drawn[order] = np.diff(passed, prepend=0) > 0
    return drawn
