"""What `augmented` asks of its weights a, and the plainest ones."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxlink.correction.augmented.variance import counts_for
from jaxlink.correction.augmented.working_model import WorkingModel
from jaxlink.engine.newton import Root
from jaxlink.model.links import Links
from jaxlink.model.model import Counts
from jaxlink.model.records import Effects


@dataclass(frozen=True)
class Weights:
    """A link counts a · (π + (R/p)(D − π)). Here a is 1."""

    links: Links
    model: WorkingModel
    score: Array | None  # standardised
    wariness: float  # how far the variance may allow for resting on a few heavy reviews

    @property
    def values(self) -> Array:
        return jnp.ones_like(self.links.frequency)

    def counts(self) -> Counts:
        return counts_for(self.links, self.model, self.values, wariness=self.wariness)

    def in_variance(self, counts: Counts, effects: Effects) -> tuple[Counts, Effects]:
        """The counts and effects whose total varies as the weighted equations do."""
        return counts, effects

    def score_gap(self, links: Links, effects: Effects, root: Root) -> tuple[Array, Array] | None:
        """How far the estimates move when sure links count for more, and that move's covariance.

        If the score says nothing of a true link's response, given x, the move is noise. None for
        weights that do not assume it. `links` are those in the equations that `root` solves.
        """
        return None
