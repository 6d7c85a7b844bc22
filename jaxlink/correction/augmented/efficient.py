"""The weights of `augmented:efficient`: nearly the best, if the formula is exactly true."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jax import Array

from jaxlink.correction.augmented.score import review_rate_by_score, sureness
from jaxlink.correction.augmented.weights import Moves, Weights
from jaxlink.engine.linalg import invert
from jaxlink.engine.newton import Root
from jaxlink.engine.rows import weighted_mean
from jaxlink.engine.variance import outer_sum_of_terms
from jaxlink.model.counts import Effects
from jaxlink.model.links import Links


@dataclass(frozen=True)
class EfficientWeights(Weights):
    """They vary with x, so they fit the formula to another population than the true links."""

    @cached_property
    def values(self) -> Array:
        """The best weights, 1 / (π̄ + (1 − π̄ + noise)/p), to the power 3/4.

        That keeps nearly all of their gain, and the intervals hold better when π̄ is poorly known.
        """
        links, typical = self.links, self.model.typical
        rate = weighted_mean(links.reviewed, links.doubtful)
        noise: Array | int = 0
        if self.score is not None and links.unequal_review:
            rate = review_rate_by_score(links, self.score)
        if links.reviewer_accuracy is not None:
            noise = links.reviewer_noise(typical) / jnp.maximum(typical, 1e-6)
        # Square roots vectorise, where powers and reciprocal roots do not.
        root = jnp.sqrt(typical + (1 - typical + noise) / rate)
        return 1 / (root * jnp.sqrt(root))

    def moves(self, links: Links, effects: Effects, root: Root) -> Moves:
        scores = effects.at(self.counts.held_out)
        if (z := sureness(links, self.score)) is None:
            return Moves(scores)
        counts, tilt = self.counts, 1 + jnp.tanh(z)
        equations = links.model.equations(links, tilt * counts.value)
        total, jacobian, *_ = equations.evaluate(root.params)
        inverse = invert(jacobian)
        tilted = links.model.unit_scores(links, tilt * counts.value, root.params).times(tilt)
        terms = [(inverse, tilted.times(counts.held_out)), (-root.inverse, scores)]
        return Moves(scores, (inverse @ total, outer_sum_of_terms(terms, links.weighting)))
