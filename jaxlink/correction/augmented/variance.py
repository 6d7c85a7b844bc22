"""The variance of `augmented`, and the test of the assumption behind weights that use a score."""

import jax.numpy as jnp
from jax import Array

from jaxlink.correction.augmented.working_model import WorkingModel
from jaxlink.engine.linalg import invert
from jaxlink.engine.newton import Root
from jaxlink.engine.rows import gram, ratio_or
from jaxlink.engine.variance import design_outer_sum
from jaxlink.model.links import Links

# As in the "plus four" interval for a proportion: about z² more cases than were seen.
_MORE_FALSE_LINKS = 4


def meat(links: Links, model: WorkingModel, scores: Array, if_true: Array) -> Array:
    """The sandwich's sum, plus what four more false links in the review would add on average.

    The sum alone is too small exactly when the review has missed the false links that matter.
    `if_true` are the scores that the links would have if each counted once.
    """
    pi, is_known = model.match_prob, links.review_prob > 0
    # Where only the reviewed links have a stated chance, they stand for the others.
    stands_for = jnp.where(jnp.all(is_known), 1, links.review_weight)
    weight = 1 / jnp.where(is_known, links.review_prob, 1)
    spread = pi * (1 - pi) * (weight - 1) + links.reviewer_noise(pi) * weight
    sampling = 1 if links.sampling_weight is None else links.sampling_weight**2
    by_review = gram(if_true, links.frequency * sampling * stands_for * spread)
    sensitivity, specificity = (
        (1, 1) if links.reviewer_accuracy is None else links.reviewer_accuracy
    )
    called_false = pi * (1 - sensitivity) + (1 - pi) * specificity
    false_links = jnp.sum(links.frequency * links.reviewed * called_false)
    more = _MORE_FALSE_LINKS * ratio_or(by_review, false_links, 0)
    return design_outer_sum(scores, links.weighting) + more


def tilted_gap(links: Links, model: WorkingModel, weights: Array, root: Root, z: Array) -> Array:
    """How the estimates move when high scores count for more, above the covariance of that move.

    If the regression holds among true links at every score, the move is noise. Both are in units
    of the estimates' own standard errors.
    """

    def effects(tilt: Array | int) -> tuple[Array, Array, Array]:
        kinds = (links.corrected(model.match_prob), links.corrected(model.held_out), 1)
        own, *others = (links.model.equations(links, tilt * weights * counts) for counts in kinds)
        inverse = invert(own.evaluate(root.params).jacobian)
        held_out, if_true = (inverse @ each.scores(root.params) for each in others)
        return inverse @ own.scores(root.params) @ links.weights, held_out, if_true

    plain, tilted = effects(1), effects(1 + jnp.tanh(z))
    gap, held_out, _ = (b - a for a, b in zip(plain, tilted, strict=True))
    unit = jnp.sqrt(jnp.diag(meat(links, model, *plain[1:])))
    spread = design_outer_sum(held_out, links.weighting)
    return jnp.vstack([gap / unit, spread / jnp.outer(unit, unit)])
