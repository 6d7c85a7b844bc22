"""The weights of `augmented:efficient`: nearly the best, if the formula is exactly true."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlink.correction.augmented.score import review_rate_by_score
from jaxlink.correction.estimator import Solved
from jaxlink.engine.linalg import invert
from jaxlink.engine.rows import weighted_mean
from jaxlink.engine.variance import design_outer_sum
from jaxlink.model.counts import Counts
from jaxlink.model.links import Links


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
