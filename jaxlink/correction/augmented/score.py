"""A linker's score on a common scale, whether it came as a weight, a probability or a few steps."""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.blocks import sum_blocks
from jaxlink.engine.rows import moments, ratio_or
from jaxlink.model.links import Links

_FARTHEST = 4.0  # in standard deviations
_KNOTS = np.array([-1.0, 0.0, 1.0])
_SLICES = 128


def standard_score(score: Array, weights: Array) -> Array:
    """With mean 0 and variance 1. A probability becomes log odds, which is what a weight is."""
    inside = (score > 0) & (score < 1)
    inner = jnp.where(inside, score, 0.5)
    log_odds = jnp.where(inside, jnp.log(inner / (1 - inner)), jnp.where(score > 0, inf, -inf))
    values = jnp.where((jnp.min(score) >= 0) & (jnp.max(score) <= 1), log_odds, score)
    # A certainty, or a probability that was rounded to one, lies just beyond the other scores.
    finite = jnp.where(jnp.isfinite(values), values, jnp.nan)
    lowest, highest = jnp.nan_to_num(jnp.nanmin(finite)), jnp.nan_to_num(jnp.nanmax(finite))
    values = jnp.clip(values, lowest - 1, highest + 1)
    # Twice, since a stand-in for infinity would otherwise squeeze all other scores together.
    mean, per_unit = moments(values, weights)
    reach = ratio_or(jnp.asarray(_FARTHEST), per_unit, 0)
    far = jnp.abs(values - mean) > reach
    near = jnp.where(far | (weights == 0), jnp.nan, values)
    far &= jnp.nanmax(near) > jnp.nanmin(near)  # Of two steps, the rare one is no outlier.
    mean, per_unit = moments(jnp.where(far, mean, values), weights * ~far)
    return jnp.clip((values - mean) * per_unit, -_FARTHEST, _FARTHEST)


def bends(z: Array) -> Array:
    """Columns that let the log odds of a true link bend along the score."""
    return jnp.maximum(z[None, :] - _KNOTS[:, None], 0)


def mean_bends(z: Array, weights: Array) -> Array:
    return sum_blocks(lambda block, w: bends(block) @ w, z, weights) / jnp.sum(weights)


def review_rate_by_score(links: Links, z: Array) -> Array:
    """The harmonic mean of the chances of review among links of about the same score.

    In a banded review that is a link's own chance. The chance itself would not do: where it depends
    on the response, as in a targeted review, a weight made from it would bias the estimate.
    """
    is_known, weights = links.review_prob > 0, links.doubtful
    place = ((z + _FARTHEST) * (_SLICES - 1) / (2 * _FARTHEST)).astype(int)
    counted = jnp.stack([weights, weights / jnp.where(is_known, links.review_prob, 1)], axis=1)
    count, total = jax.ops.segment_sum(counted, place, _SLICES).T
    overall = (links.reviewed @ weights) / jnp.sum(weights)
    # Chances that are given for the reviewed links alone say nothing of the others.
    return jnp.where(jnp.all(is_known), ratio_or(count, total, 1)[place], overall)
