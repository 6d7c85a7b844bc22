"""The working model of π behind `augmented`: the mixture's log odds, recalibrated on the review."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.index import IndexEquations
from jaxlink.engine.roots import find_root
from jaxlink.linkage.evidence import Evidence
from jaxlink.linkage.links import Links, standardise
from jaxlink.linkage.match_models import match_score

# Ridge penalties: the precisions of normal priors on the log odds per standard deviation.
_LEVEL_PENALTY = 0.05
_PREDICTOR_PENALTY = 0.3
_MAIN_PENALTY = 1.5
_CURVE_PENALTY = 3.0
# Rare dummies and outliers would otherwise get a coefficient of their own almost free.
_FARTHEST = 3.0


class WorkingModel(NamedTuple):
    match_prob: Array
    held_out: Array  # the same, from a fit without the link's own review
    typical: Array  # π̄, the mean of π given x, weighted by the squared residual
    status: Array


def recalibrated(links: Links, evidence: Evidence) -> WorkingModel:
    """Correct the evidence by a ridge logistic regression on x, x² and their products with y."""
    z = jnp.clip(standardise(links.covariates, links.frequency), -_FARTHEST, _FARTHEST)
    main = jnp.concatenate([jnp.ones_like(evidence.observed)[None, :], z, (z**2 - 1) / 2**0.5])
    extra = main[:0] if links.predictors is None else standardise(links.predictors, links.frequency)

    def design(t: Array, predictors: Array) -> Array:
        curved = [] if links.family.is_binary else [t[None, :] ** 2, evidence.log_ratio(t)[None, :]]
        return jnp.concatenate([main, main * t[None, :], *curved, predictors])

    observed, offset = design(evidence.observed, extra), evidence.log_ratio(evidence.observed)
    penalty = penalties(z.shape[0], extra.shape[0], links.family.is_binary)
    weights = links.frequency * links.reviewed
    equations = IndexEquations(match_score, observed, (links.matched, offset), weights, penalty)
    level = jnp.log((links.matched @ weights + 1) / ((1 - links.matched) @ weights + 1))
    root = find_root(equations, jnp.zeros_like(penalty).at[0].set(level))

    log_odds = root.params @ observed + offset
    match_prob = jax.nn.sigmoid(log_odds)
    # One Newton step removes a link's own review, as a jackknife would.
    leverage = -jnp.sum(observed * (root.inverse @ observed), axis=0) * links.reviewed
    kept = jnp.maximum(1 - leverage * match_prob * (1 - match_prob), 1e-3)
    held_out = jax.nn.sigmoid(log_odds - leverage * (links.matched - match_prob) / kept)
    # Predictors sit at their mean here: weights that depend on more than x could bias the fit.
    low, high = (
        jax.nn.sigmoid(root.params @ design(t, 0 * extra) + evidence.log_ratio(t))
        for t in evidence.contrast
    )
    return WorkingModel(match_prob, held_out, _typical(evidence, low, high), root.status)


def typical_before_review(evidence: Evidence, mismatch_rate: Array) -> Array:
    """π̄ from an assumed share of false links."""
    level = jnp.log1p(-mismatch_rate) - jnp.log(mismatch_rate)
    low, high = (jax.nn.sigmoid(level + evidence.log_ratio(t)) for t in evidence.contrast)
    return _typical(evidence, low, high)


def _typical(evidence: Evidence, low: Array, high: Array) -> Array:
    return low + evidence.high_share * (high - low)


def penalties(covariates: int, predictors: int, is_binary: bool) -> Array:
    # More covariates share about the same total effect, so each is shrunk harder.
    shared = np.repeat([_MAIN_PENALTY, _CURVE_PENALTY], covariates) * covariates**0.5
    # A binary t has a standard deviation of at most a half, which already shrinks its products.
    crossed = np.full(2 * covariates, _MAIN_PENALTY * covariates**0.5) if is_binary else 2 * shared
    curved = [] if is_binary else [4 * _CURVE_PENALTY] * 2
    parts = [[_LEVEL_PENALTY], shared, [_MAIN_PENALTY], crossed, curved]
    return jnp.asarray(np.concatenate([*parts, [_PREDICTOR_PENALTY] * predictors]), float)
