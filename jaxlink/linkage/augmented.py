"""The default: consistent by the review design alone, and sharpened by a working model."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.index import IndexEquations
from jaxlink.engine.roots import find_root
from jaxlink.engine.variance import sandwich
from jaxlink.linkage.baselines import naive
from jaxlink.linkage.estimator import Estimator, Fitted, index_equations, solve_links
from jaxlink.linkage.evidence import evidence_at
from jaxlink.linkage.links import Links
from jaxlink.linkage.paper import chipperfield, design_corrected
from jaxlink.linkage.working_model import recalibrated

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

    @property
    def label(self) -> str:
        return self.name + ":unweighted" * (not self.weighted)

    def estimate(self, links: Links) -> Fitted:
        first = solve_links(naive, links)
        pilot, true_link_weights = first.params, links.frequency
        if not links.family.is_binary:
            pilot, true_link_weights = _sharpened(links, pilot)
        model = recalibrated(links, evidence_at(links, pilot, true_link_weights))
        weights = efficiency_weights(model.typical, links.reviewed_share) if self.weighted else None

        def equations_with(match_prob: Array) -> IndexEquations:
            return index_equations(design_corrected, replace(links, match_prob=match_prob), weights)

        equations = equations_with(model.match_prob)
        root = find_root(equations, pilot)
        # A model fitted to the review flatters it, so the variance uses held-out residuals.
        scores = equations_with(model.held_out).scores(root.params)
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
        match_prob = recalibrated(links, evidence_at(links, *carry)).match_prob
        beta = solve_links(chipperfield, replace(links, match_prob=match_prob), start=carry[0])
        return beta.params, links.frequency * jnp.where(links.reviewed, links.matched, match_prob)

    return lax.fori_loop(0, _PILOT_ROUNDS, refit, (pilot, links.frequency))
