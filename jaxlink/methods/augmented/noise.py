"""The counts of `augmented`, with how they vary from one review to another."""

import jax.numpy as jnp
from jax import Array

from jaxlink.engine.rows import map_blocks, moments, ratio_or, stack_rows, sum_blocks
from jaxlink.methods.augmented import constants
from jaxlink.methods.augmented.working_model import WorkingModel
from jaxlink.model.counts import Counts, Noise
from jaxlink.model.evidence import Evidence
from jaxlink.model.links import Links


def review_variance(links: Links, pi: Array, chance: Array) -> Array:
    """Of π + (R/p)(D − π) about D, if π is right."""
    return pi * (1 - pi) * (1 / chance - 1) + links.reviewer_noise(pi) / chance


def reviewed_counts(
    links: Links, model: WorkingModel, evidence: Evidence, has_score: bool
) -> Counts:
    """π + (R/p)(D − π)."""
    pi, chance = model.match_prob, jnp.where(links.review_prob > 0, links.review_prob, 1)
    # Where only the reviewed links have a stated chance, they stand for the others.
    stands_for = jnp.where(jnp.all(links.review_prob > 0), 1, links.review_weight)
    variance = review_variance(links, pi, chance) * stands_for
    tails = (1 - 3 * pi * (1 - pi)) / chance**2  # its fourth moment, over its variance
    for_heavy = constants.MORE_HEAVY_REVIEWS * _heaviness(links, evidence, variance, tails)
    # The sandwich alone is too small exactly when the review has missed the links that matter.
    share = jnp.maximum(
        for_few_false_links(links, pi), jnp.minimum(for_heavy, constants.MOST_ALLOWED)
    )
    share *= constants.ALLOWED_WITH_A_SCORE if has_score else 1
    noise = Noise(pi, variance, links.corrected(model.held_out), share * variance)
    return with_noise(links, links.corrected(pi), noise)


def with_noise(links: Links, value: Array, noise: Noise) -> Counts:
    """Held between 0 and 1, a count is the link's decision if it has one, and otherwise π."""
    return Counts(value, links.weighting, noise=noise, steady=jnp.clip(value, 0, 1))


def for_few_false_links(links: Links, pi: Array) -> Array:
    """A share of the variance, as if the review had found a few more than the m that it should."""
    accuracy = links.reviewer_accuracy
    sensitivity, specificity = (1, 1) if accuracy is None else accuracy
    called_false = pi * (1 - sensitivity) + (1 - pi) * specificity
    m = jnp.sum(links.frequency * links.reviewed * called_false)
    more = constants.MORE_FALSE_LINKS / (1 + (m / constants.ENOUGH_FALSE_LINKS) ** 4)
    return jnp.minimum(ratio_or(more, m, 0), constants.MOST_ALLOWED)


def _heaviness(links: Links, evidence: Evidence, variance: Array, tails: Array) -> Array:
    """The most of any slope's review variance that each link would make, if it were found false.

    The slopes are those of the pilot fit, so the allowance is the same whatever is estimated.
    """
    residual = evidence.observed - evidence.centre
    # Some evidence has no residuals, and its links then all weigh the same.
    squared = residual**2 + jnp.all(residual == 0)
    mean, per_unit = moments(links.x, links.frequency)

    def squared_scores(block: tuple[Array, Array]) -> Array:
        x, own = block
        z = (x - mean[:, None]) * per_unit[:, None]
        return stack_rows(own, z**2 * own[None, :])

    rows, weights = (links.x, squared), links.frequency * variance
    totals = sum_blocks(lambda block, w: squared_scores(block) @ w, rows, weights)
    per_total = ratio_or(jnp.ones_like(totals), totals, 0)[:, None]
    return tails * map_blocks(lambda block: jnp.max(squared_scores(block) * per_total, 0), rows)
