"""The weights of the two variants of `augmented` that favour sure links."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.factored import Factored
from jaxlink.engine.linalg import invert
from jaxlink.engine.rows import own_group_total, ratio_or, sum_blocks, weighted_mean
from jaxlink.engine.variance import design_outer_sum
from jaxlink.methods.augmented import constants
from jaxlink.methods.augmented.noise import review_variance
from jaxlink.methods.augmented.score import review_rate_by_score
from jaxlink.methods.estimator import Solved
from jaxlink.model.counts import Counts, Levelling
from jaxlink.model.evidence import Evidence
from jaxlink.model.links import Links
from jaxlink.model.smoother import Smoother, polynomial
from jaxlink.runtime.compiling import reused

# The weights of `augmented:efficient`: nearly the best, if the formula is exactly true.


class EfficientWeights(NamedTuple):
    """They vary with x, so they fit the formula to another population than the true links."""

    values: Array
    sureness: Array | None

    def applied_to(self, counts: Counts) -> Counts:
        return counts.scaled(self.values)

    def score_gap(self, links: Links, counts: Counts, solved: Solved) -> tuple[Array, Array]:
        """How the estimates move if sure links count for still more, and the covariance of that."""
        assert self.sureness is not None
        rows, root, counts = solved.rows, solved.root, self.applied_to(counts)
        tilt = 1 + jnp.tanh(self.sureness)
        total, jacobian, *_ = rows.model.equations(rows, tilt * counts.value).evaluate(root.params)
        inverse = invert(jacobian)
        tilted = rows.model.unit_scores(rows, tilt * counts.value, root.params).times(tilt)
        gap = tilted.combining(tilted, inverse.T).plus(
            tilted.combining(solved.effects.unit, -root.inverse.T)
        )
        return inverse @ total, design_outer_sum(gap.times(counts.held_out), links.weighting)


def efficient_weights(
    links: Links, typical: Array, score: Array | None, sureness: Array | None
) -> EfficientWeights:
    """The best weights, 1 / (π̄ + (1 − π̄ + noise)/p), to the power 3/4.

    That keeps nearly all of their gain, and the intervals hold better when π̄ is poorly known.
    """
    rate = weighted_mean(links.reviewed, links.doubtful)
    noise: Array | int = 0
    if score is not None and links.unequal_review:
        rate = review_rate_by_score(links, score)
    if links.reviewer_accuracy is not None:
        noise = links.reviewer_noise(typical) / jnp.maximum(typical, 1e-6)
    # Square roots vectorise, where powers and reciprocal roots do not.
    root = jnp.sqrt(typical + (1 - typical + noise) / rate)
    return EfficientWeights(1 / (root * jnp.sqrt(root)), sureness)


# The weights of `augmented:weighted`: they favour sure links, and leave x's distribution as it is.
#
# Their mean among true links is 1 at every x. So if the score says nothing of a true link's
# response, given x, they change nothing that is estimated, whether or not the formula is exact.


class SureWeights(NamedTuple):
    full: Array  # before they fade
    trust: Array  # how much of them is kept, from 0 to 1
    net_score: Array  # each link's score, less the mean score of true links with its x
    smoother: Smoother  # of means among true links, given x, with the doubtful ones weighted down

    def applied_to(self, counts: Counts) -> Counts:
        weighted = counts.scaled(1 + self.trust * (self.full - 1))
        return weighted.levelled(Levelling(self.smoother, counts.held_out))

    def score_gap(self, links: Links, counts: Counts, solved: Solved) -> tuple[Array, Array]:
        """How the estimates move if ψ, less its mean given x, is tilted by the net score.

        Under the weights' assumption that is noise. Its covariance comes second.
        """
        unit, inverse = solved.effects.unit, solved.root.inverse
        tilt = jnp.tanh(self.net_score)
        tilt = self.full * (tilt - weighted_mean(tilt, links.weights * self.full * counts.value))
        tilted = unit.times(tilt).plus(self.smoother.explained(unit, links.weights).times(-tilt))
        spread = design_outer_sum(tilted.times(counts.held_out), links.weighting)
        return inverse @ tilted.total(links.weights * counts.value), inverse @ spread @ inverse.T


def sure_weights(
    links: Links, counts: Counts, evidence: Evidence, sureness: Array, *, has_score: bool
) -> SureWeights:
    """The best weights a that depend on the net score alone, scaled so that Σ w a h = Σ w h.

    Here w is the count, and h a quadratic in x. With no score, only safe links stand out.
    """
    pi = counts.expected
    net, basis = _net_score(links, pi, sureness)
    # A link matters as the square of its residual does. Some models have none to offer.
    size = links.frequency * ((evidence.observed - evidence.centre) ** 2 + 1e-6)
    signal, noise = size * pi, size * (pi + review_variance(links, pi, _chances(links)))
    doubtful = links.doubtful > 0
    best = jnp.where(doubtful, _ratio_along(net * has_score, signal, noise, 1.0 * doubtful), 1)

    smoother = Smoother.of(basis, pi * best, links.weights)
    by_model = jnp.maximum(smoother.matching(links.weights * pi), constants.LOWEST_LEVEL)
    # π is only a working model, and the review says how far it has left the weights from level.
    by_review = smoother.matching(links.weights * (counts.value - pi) * (1 - best * by_model))
    most = constants.MOST_BY_REVIEW * by_model
    full = best * (by_model + jnp.clip(by_review, -most, most))

    promise = jnp.sum(noise * full**2) / jnp.sum(noise) / weighted_mean(full, signal) ** 2
    trust = jnp.clip((constants.NONE_AT - promise) / (constants.NONE_AT - constants.FULL_AT), 0, 1)
    return SureWeights(full, trust, net, smoother)


def _net_score(links: Links, pi: Array, sureness: Array) -> tuple[Array, Factored]:
    """With a basis for means that depend on x through the mean score."""
    given, frequency, skipped = links.given, links.frequency, int(links.has_intercept)
    if links.strata is not None:
        counted = frequency * pi
        centred = sureness - weighted_mean(sureness, counted)
        total, size = own_group_total(jnp.stack([counted * centred, counted]), links.strata)
        given.append((total / (size + constants.LINKS_FOR_A_STRATUM))[None])
    smoother = Smoother.of(polynomial(given, frequency, skipped=skipped), pi, links.weights)
    mean = smoother.fitted(sureness, links.weights)
    return sureness - mean, polynomial(given, frequency, skipped=skipped, index=mean)


def _chances(links: Links) -> Array:
    """Of review. Those that are given for the reviewed links alone say nothing of the others."""
    overall = weighted_mean(links.reviewed, links.doubtful)
    return jnp.where(jnp.all(links.review_prob > 0), links.review_prob, overall)


@reused
def _ratio_along(place: Array, above: Array, below: Array, weights: Array) -> Array:
    """For each link, the weighted Σ above / Σ below over the links near its place."""
    knots = constants.KNOTS

    def between_knots(place: Array) -> tuple[Array, Array]:
        position = (jnp.clip(place / constants.FARTHEST_KNOT, -1, 1) + 1) * (knots - 1) / 2
        left = jnp.clip(position.astype(jnp.int32), 0, knots - 2)
        return left, position - left

    def sums_at_knots(block: tuple[Array, ...], weights: Array) -> Array:
        left, share = between_knots(block[0])
        parts = [weights * near * values for near in (1 - share, share) for values in block[1:]]
        sums = jax.ops.segment_sum(jnp.stack(parts, axis=1), left, knots)
        return sums[:, :2] + jnp.roll(sums[:, 2:], 1, axis=0)

    at_knots = sum_blocks(sums_at_knots, (place, above, below), weights, width=8)
    ratios, (left, share) = ratio_or(at_knots[:, 0], at_knots[:, 1], 1), between_knots(place)
    return (1 - share) * ratios[left] + share * ratios[left + 1]
