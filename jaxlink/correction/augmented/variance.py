"""The variance of `augmented`, and the test of the assumption behind weights that use a score."""

import jax.numpy as jnp
from jax import Array

from jaxlink.correction.augmented.working_model import WorkingModel
from jaxlink.engine.factored import Factored
from jaxlink.engine.linalg import invert
from jaxlink.engine.newton import Root
from jaxlink.engine.rows import ratio_or
from jaxlink.engine.variance import design_outer_sum, outer_sum_of_terms
from jaxlink.model.links import Links
from jaxlink.model.model import Counts
from jaxlink.model.records import Effects

# As in the "plus four" interval for a proportion: about z² more cases than were seen.
_MORE_FALSE_LINKS = 4
_ENOUGH_FALSE_LINKS = 24  # about here that allowance fades, as the sandwich alone begins to hold
# A score leaves the variance to the few false links that look true. It gains 1.5 more of those.
_MORE_HEAVY_REVIEWS, _MOST_FOR_THOSE = 1.5, 0.25


def counts_for(links: Links, model: WorkingModel, weights: Array, *, scored: bool) -> Counts:
    pi = model.match_prob
    is_known = links.review_prob > 0
    weight = 1 / jnp.where(is_known, links.review_prob, 1)
    variance = pi * (1 - pi) * (weight - 1) + links.reviewer_noise(pi) * weight
    # Where only the reviewed links have a stated chance, they stand for the others.
    variance *= jnp.where(jnp.all(is_known), 1, links.review_weight)
    accuracy = (1, 1) if links.reviewer_accuracy is None else links.reviewer_accuracy
    called_false = pi * (1 - accuracy[0]) + (1 - pi) * accuracy[1]
    false_links = jnp.sum(links.frequency * links.reviewed * called_false)
    more = _MORE_FALSE_LINKS / (1 + (false_links / _ENOUGH_FALSE_LINKS) ** 4)
    return Counts(
        value=weights * links.corrected(pi),
        expected=weights * pi,
        variance=weights**2 * variance,
        # A model fitted to the review flatters it, so the variance uses held-out residuals.
        held_out=weights * links.corrected(model.held_out),
        surprise=(weights * weight) ** 2 * (1 - 3 * pi * (1 - pi)) if scored else None,
        caution=ratio_or(more, false_links, 0),
    )


def meat(links: Links, counts: Counts, effects: Effects) -> Array:
    """The variance of the total of these effects.

    The sandwich alone is too small exactly when the review has missed the links that matter, so
    this adds a share of the variance that the working model expects from the review.
    """
    unit, sandwich = effects.unit, design_outer_sum(effects.at(counts.held_out), links.weighting)
    if links.sampling_weight is not None:
        unit = unit.times(links.sampling_weight)
    by_review, size = unit.gram(links.frequency * counts.variance), len(sandwich)
    if counts.surprise is None:
        return sandwich + counts.caution * by_review
    floor = jnp.diag(1e-6 * jnp.diag(sandwich) + jnp.finfo(sandwich.dtype).tiny ** 0.25)
    leverage = unit.quadratic(invert(by_review + floor))
    # The review's excess kurtosis in a typical direction: one over its effective number of links.
    kurtosis = jnp.sum(leverage**2 * links.frequency * counts.variance * counts.surprise)
    kurtosis *= 3 / (size * (size + 2))
    for_heavy = jnp.minimum(_MORE_HEAVY_REVIEWS * kurtosis, _MOST_FOR_THOSE)
    return sandwich + jnp.maximum(counts.caution, for_heavy) * by_review


def tilted_gap(
    links: Links, counts: Counts, root: Root, unit: Factored, spread: Array, z: Array
) -> Array:
    """How the estimates move when high scores count for more, above the covariance of that move.

    If the regression holds among true links at every score, the move is noise. Both are in units
    of the estimates' own standard errors, whose meat is `spread`.
    """
    tilt = 1 + jnp.tanh(z)
    total, jacobian, *_ = links.model.equations(links, tilt * counts.value).evaluate(root.params)
    inverse = invert(jacobian)
    tilted = links.model.unit_scores(links, tilt * counts.value, root.params).times(tilt)
    terms = [(inverse, tilted.times(counts.held_out)), (-root.inverse, unit.times(counts.held_out))]
    error = jnp.sqrt(jnp.diag(root.inverse @ spread @ root.inverse.T))
    moves = outer_sum_of_terms(terms, links.weighting)
    return jnp.vstack([inverse @ total / error, moves / jnp.outer(error, error)])
