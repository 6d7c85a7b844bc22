"""A linker's score on a common scale, whether it is a weight, a probability, odds or steps."""

from enum import IntEnum
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.rows import moments, ratio_or, standardise, sum_blocks
from jaxlink.model.links import Links
from jaxlink.runtime.compiling import reused

_FARTHEST = 4.0  # in standard deviations
_KNOTS = np.array([-1.0, 0.0, 1.0])
_SLICES = 128
# A score is taken as odds if it spreads this many times as far as its logarithm would suggest.
_SKEWED = 1.5


class Scale(IntEnum):
    """What a score seems to be. Each but the first is turned into log odds, which a weight is."""

    PLAIN, PROBABILITY, PERCENTAGE, PER_THOUSAND, ODDS = range(5)


_CERTAINTY = {Scale.PROBABILITY: 1, Scale.PERCENTAGE: 100, Scale.PER_THOUSAND: 1000}


@reused
def scale_of(score: Array, weights: Array) -> Array:
    lowest, highest = jnp.min(score), jnp.max(score)
    signs = {
        Scale.PLAIN: lowest < 0,
        Scale.PROBABILITY: highest <= 1,
        Scale.PERCENTAGE: (highest > 90) & (highest <= 100),
        Scale.PER_THOUSAND: (highest > 990) & (highest <= 1000),
        Scale.ODDS: _is_skewed(score, weights),
    }
    return jnp.select(list(signs.values()), [int(scale) for scale in signs], int(Scale.PLAIN))


def _is_skewed(score: Array, weights: Array) -> Array:
    """Whether its logarithm is much nearer to normal, by Box and Cox's measure of spread."""
    has_log = (score > 0) & (score < inf)
    logs = jnp.log(jnp.where(has_log, score, 1))
    mean, per_unit = moments(logs, weights * has_log)
    is_near = has_log & (jnp.abs(logs - mean) * per_unit <= _FARTHEST)
    relative = jnp.where(is_near, score, 0) * jnp.exp(-mean)
    return per_unit > _SKEWED * moments(relative, weights * is_near)[1]


def sureness(links: Links, score: Array | None) -> Array | None:
    """The standardised score, or else whether the link is safe, on the same scale."""
    if score is None and links.safe is not None:
        return standardise(links.safe, links.frequency)
    return score


@reused
def standard_score(score: Array, weights: Array) -> Array:
    """As log odds if it seems to be a probability or odds, and with mean 0 and variance 1."""
    scale = scale_of(score, weights)
    certainty = jnp.select([scale == each for each in _CERTAINTY], list(_CERTAINTY.values()), inf)
    inside = (score > 0) & (score < certainty)
    inner = jnp.where(inside, score, 0.5)
    odds = inner / jnp.where(scale == Scale.ODDS, 1, certainty - inner)
    log_odds = jnp.log(jnp.where(scale == Scale.PLAIN, 1, odds))
    log_odds = jnp.where(inside, log_odds, jnp.where(score > 0, inf, -inf))
    values = jnp.where(scale == Scale.PLAIN, score, log_odds)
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
