"""The variance of `augmented`."""

import jax.numpy as jnp
from jax import Array

from jaxlink.correction.augmented.working_model import WorkingModel
from jaxlink.engine.factored import Factored
from jaxlink.engine.linalg import invert
from jaxlink.engine.rows import ratio_or
from jaxlink.engine.variance import design_outer_sum
from jaxlink.model.links import Links
from jaxlink.model.model import Counts
from jaxlink.model.records import Effects

# As in the "plus four" interval for a proportion: about z² more cases than were seen.
_MORE_FALSE_LINKS = 4
_ENOUGH_FALSE_LINKS = 24  # about here that allowance fades, as the sandwich alone begins to hold
# The variance may rest on a few false links that look true, or lie far out. It gains 1.5 of those.
_MORE_HEAVY_REVIEWS = 1.5
# At most this share of the review's variance is added for them.
USUAL_WARINESS = 0.25
# A count or a measurement can lie without limit from a formula that is not exact, and with no score
# nothing holds such links down. The review may have missed them all.
FULL_WARINESS = 1.0


def review_variance(links: Links, pi: Array, chance: Array) -> Array:
    """Of π + (R/p)(D − π) about D, if π is right."""
    return pi * (1 - pi) * (1 / chance - 1) + links.reviewer_noise(pi) / chance


def counts_for(links: Links, model: WorkingModel, weights: Array, *, wariness: float) -> Counts:
    pi = model.match_prob
    is_known = links.review_prob > 0
    chance = jnp.where(is_known, links.review_prob, 1)
    variance = review_variance(links, pi, chance)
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
        surprise=(weights / chance) ** 2 * (1 - 3 * pi * (1 - pi)) if wariness else None,
        wariness=wariness,
        caution=ratio_or(more, false_links, 0),
    )


def meat(links: Links, counts: Counts, effects: Effects, scores: Factored | None = None) -> Array:
    """The variance of the total of these effects. `scores` replace them in the sandwich.

    The sandwich alone is too small exactly when the review has missed the links that matter, so
    this adds a share of the variance that the working model expects from the review.
    """
    scores = effects.at(counts.held_out) if scores is None else scores
    unit, sandwich = effects.unit, design_outer_sum(scores, links.weighting)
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
    for_heavy = jnp.minimum(_MORE_HEAVY_REVIEWS * kurtosis, counts.wariness)
    return sandwich + jnp.maximum(counts.caution, for_heavy) * by_review
