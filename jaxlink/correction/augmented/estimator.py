"""The default: consistent by the review design alone, and sharpened by a working model."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.correction.augmented.working_model import recalibrated
from jaxlink.correction.estimator import Estimator, Fitted, solve_counted
from jaxlink.engine.roots import find_root
from jaxlink.engine.variance import sandwich
from jaxlink.model.links import Links
from jaxlink.model.model import Model

# False links inflate the naive residual spread, which blunts the evidence until it is refitted.
_PILOT_ROUNDS = 2


@dataclass(frozen=True)
class Augmented(Estimator):
    """Weigh each link by π + (R/p)(D − π), whose mean is D's whatever π is.

    `prior_model` adds predictors of match status to the working model. `weighted=False` leaves
    out the efficiency weights, so that a misspecified regression keeps the estimand of `reviewed`.
    """

    prior_model: str | None = None
    weighted: bool = True
    accepts: ClassVar[frozenset[str]] = Estimator.accepts | {"prior_model"}
    model_kind = Model
    name_variants: ClassVar = {"unweighted": {"weighted": False}}

    @property
    def label(self) -> str:
        return self.name + ":unweighted" * (not self.weighted)

    def estimate(self, links: Links) -> Fitted:
        first = solve_counted(links)
        pilot, true_link_weights = first.params, links.frequency
        if not links.model.is_binary:
            pilot, true_link_weights = _sharpened(links, pilot)
        model = recalibrated(links, links.model.evidence(links, pilot, true_link_weights))
        weights = efficiency_weights(model.typical, links.reviewed_share) if self.weighted else 1
        equations = links.model.equations(links, weights * links.corrected(model.match_prob))
        root = find_root(equations, pilot)
        # A model fitted to the review flatters it, so the variance uses held-out residuals.
        held_out = links.model.equations(links, weights * links.corrected(model.held_out))
        scores = held_out.scores(root.params)
        estimate = sandwich(equations, root, links.weighting, scores=scores)
        estimate = estimate.after(model.status).after(first.status)
        return Fitted(estimate, model.match_prob, {"typical_match_prob": model.typical}, first)


def efficiency_weights(typical: Any, review_rate: Any) -> Any:
    """The best weights, 1 / (π̄ + (1 − π̄)/p), to the power 3/4.

    That keeps nearly all of their gain, and the intervals hold better when π̄ is poorly estimated.
    """
    library = np if isinstance(typical, np.ndarray) else jnp
    # Square roots vectorise, where powers and reciprocal roots do not.
    root = library.sqrt(typical + (1 - typical) / review_rate)
    return 1 / (root * library.sqrt(root))


def _sharpened(links: Links, pilot: Array) -> tuple[Array, Array]:
    """Refit the pilot with the links that look false weighted down."""

    def refit(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        match_prob = recalibrated(links, links.model.evidence(links, *carry)).match_prob
        counts = jnp.where(links.reviewed, links.matched, match_prob)
        return solve_counted(links, counts, carry[0]).params, links.frequency * counts

    return lax.fori_loop(0, _PILOT_ROUNDS, refit, (pilot, links.frequency))
