"""The working model of π behind `augmented`: the mixture's log odds, recalibrated on the review."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.correction.paper.match_models import match_score
from jaxlink.engine.index import IndexEquations
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import stack_rows, standardise
from jaxlink.model.evidence import Evidence
from jaxlink.model.links import Links

# Ridge penalties: the precisions of normal priors on the log odds per standard deviation.
_LEVEL = 0.05
_MAIN = (1.5, 3.0)  # x and x²
_RESPONSE = 4.0
_CROSSED = (5.0, 10.0)  # their products with the response
_CURVED_RESPONSE = 12.0
_PREDICTOR = 0.3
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
    # An intercept that is not in the first column is among these, as a row of zeros.
    varies = jnp.any(z != 0, axis=1)
    main = stack_rows(jnp.ones_like(evidence.observed), z, (z**2 - varies[:, None]) / 2**0.5)
    extra = main[:0] if links.predictors is None else standardise(links.predictors, links.frequency)

    def curved(t: Array) -> list[Array]:
        return [] if links.model.is_binary else [t**2, evidence.log_ratio(t)]

    t, offset = evidence.observed, evidence.log_ratio(evidence.observed)
    observed = stack_rows(main, main * t[None, :], *curved(t), extra)
    penalty = penalties(varies, extra.shape[0], links.model.is_binary)
    weights = links.frequency * links.reviewed
    equations = IndexEquations(match_score, observed, (links.matched, offset), weights, penalty)
    level = jnp.log((links.matched @ weights + 1) / ((1 - links.matched) @ weights + 1))
    root = find_root(equations, jnp.zeros_like(penalty).at[0].set(level))

    log_odds = root.params @ observed + offset
    match_prob = jax.nn.sigmoid(log_odds)
    # One Newton step takes a link's own review out of the coefficients, as a jackknife would.
    direction = root.inverse @ observed
    leverage = -_column_sums(observed * direction)
    kept = jnp.maximum(1 - leverage * match_prob * (1 - match_prob), 1e-3)
    pull = links.reviewed * (links.matched - match_prob) / kept
    held_out = jax.nn.sigmoid(log_odds - leverage * pull)

    # Predictors stay at their mean here: weights that depend on more than x could bias the fit.
    splits = [len(main), 2 * len(main)]
    level, by_response, rest = jnp.split(root.params, splits)
    own_level, own_by_response, own_rest = jnp.split(direction, splits)
    fitted = (level @ main, by_response @ main, *rest)
    own = (_column_sums(own_level * main), _column_sums(own_by_response * main), *own_rest)

    def at(t: Array, parts: tuple[Array, ...]) -> Array:
        terms = zip(parts[1:], (t, *curved(t)), strict=False)
        return parts[0] + sum(part * term for part, term in terms)

    # Left in its weight, a link's own review biases a slope toward zero; taken out, it adds noise.
    low, high = (
        jax.nn.sigmoid(at(t, fitted) + evidence.log_ratio(t) + pull * at(t, own) / 2)
        for t in evidence.contrast
    )
    return WorkingModel(match_prob, held_out, _typical(evidence, low, high), root.status)


def typical_before_review(evidence: Evidence, mismatch_rate: Array) -> Array:
    """π̄ from an assumed share of false links."""
    level = jnp.log1p(-mismatch_rate) - jnp.log(mismatch_rate)
    low, high = (jax.nn.sigmoid(level + evidence.log_ratio(t)) for t in evidence.contrast)
    return _typical(evidence, low, high)


def _column_sums(values: Array) -> Array:
    # As a product with a vector this vectorises, which a sum over the first axis does not.
    return jnp.ones(len(values), values.dtype) @ values


def _typical(evidence: Evidence, low: Array, high: Array) -> Array:
    return low + evidence.high_share * (high - low)


def penalties(varies: Array, predictors: int, is_binary: bool) -> Array:
    """In the order of the working model's columns, given which covariates vary."""
    # More covariates share about the same total effect, so each is shrunk harder.
    count = jnp.maximum(jnp.sum(varies), 1)
    main = np.repeat(_MAIN, len(varies)) * count**0.5
    crossed = np.repeat(_CROSSED, len(varies)) * count**0.25
    # A binary t has a standard deviation of at most a half, which already shrinks its products.
    with_response = jnp.append(_RESPONSE, crossed) * (1 if is_binary else 2)
    rest = np.array([_CURVED_RESPONSE] * (0 if is_binary else 2) + [_PREDICTOR] * predictors)
    return jnp.hstack([_LEVEL, main, with_response, rest])
