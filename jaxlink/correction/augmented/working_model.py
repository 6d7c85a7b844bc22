"""The working model of π behind `augmented`: the mixture's log odds, recalibrated on the review."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.correction.augmented.score import bends
from jaxlink.correction.paper.match_models import match_score
from jaxlink.engine.index import IndexEquations
from jaxlink.engine.newton import Root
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
_OF_MODEL = 1.0  # predictors that a model offers, which are many
_SCORE, _BEND = 0.1, 0.5
# Rare dummies and outliers would otherwise get a coefficient of their own almost free.
_FARTHEST = 3.0
_REWEIGHTINGS = 3


class WorkingModel(NamedTuple):
    match_prob: Array
    held_out: Array  # the same, from a fit without the link's own review
    typical: Array  # π̄, the mean of π given x and the score, weighted by the squared residual
    status: Array


class _Columns(NamedTuple):
    main: Array  # 1, x and x², which are also crossed with the response
    scores: Array
    predictors: Array
    penalty: Array
    evidence: Evidence

    def curved(self, t: Array) -> list[Array]:
        return [] if self.evidence.spread is None else [t**2, self.evidence.log_ratio(t)]

    def observed(self) -> Array:
        t = self.evidence.observed
        parts = (self.main, self.main * t[None, :], *self.curved(t), self.scores, self.predictors)
        return stack_rows(*(part for part in parts if len(part)))

    def parts(self, coefficients: Array) -> list[Array]:
        """Of the log odds: their level, their slope in the response, and its curved terms.

        The coefficients are common, or have a column for each link. Predictors stay at their mean:
        nothing says that the regression holds at each of their values.
        """
        size, count = len(self.main), len(self.curved(self.evidence.observed))
        splits = np.cumsum([size, size, count, len(self.scores)])
        level, by_response, curved, by_score, _ = jnp.split(coefficients, splits)

        def times(part: Array, columns: Array) -> Array:
            return part @ columns if part.ndim == 1 else _column_sums(part * columns)

        level = times(level, self.main) + (times(by_score, self.scores) if len(self.scores) else 0)
        return [level, times(by_response, self.main), *curved]

    def at(self, t: Array, parts: list[Array]) -> Array:
        terms = zip(parts[1:], (t, *self.curved(t)), strict=True)
        return parts[0] + sum(part * term for part, term in terms)


def recalibrated(links: Links, evidence: Evidence, score: Array | None = None) -> WorkingModel:
    """Correct the evidence by a ridge logistic regression on the review.

    Its terms are x, x², their products with the response, and the standardised `score`.
    """
    columns = _columns(links, evidence, score)
    observed, offset = columns.observed(), evidence.own_log_ratio
    root, precision = _fitted(links, observed, offset, columns.penalty)
    log_odds = root.params @ observed + offset
    match_prob = jax.nn.sigmoid(log_odds)
    # One Newton step takes a link's own review out of the coefficients, as a jackknife would.
    direction = root.inverse @ observed
    leverage = -_column_sums(observed * direction)
    kept = jnp.maximum(1 - precision * leverage * match_prob * (1 - match_prob), 1e-3)
    pull = links.reviewed * precision * (links.matched - match_prob) / kept
    held_out = jax.nn.sigmoid(log_odds - leverage * pull)

    def log_odds_at(t: Array) -> Array:
        fitted = columns.at(t, columns.parts(root.params)) + evidence.log_ratio(t)
        # Left in its weight, a link's own review biases a slope toward zero, so half is taken out.
        # With a score that costs more in noise: one false link among sure ones would count in full.
        own = 0 if score is not None else pull * columns.at(t, columns.parts(direction)) / 2
        return fitted + own

    typical = _typical(evidence, *(jax.nn.sigmoid(log_odds_at(t)) for t in evidence.contrast))
    found = [match_prob, held_out, typical]
    if links.safe is not None:
        found = [jnp.where(links.safe == 0, each, 1) for each in found]
    return WorkingModel(found[0], found[1], found[2], root.status)


def typical_before_review(evidence: Evidence, mismatch_rate: Array) -> Array:
    """π̄ from an assumed share of false links."""
    level = jnp.log1p(-mismatch_rate) - jnp.log(mismatch_rate)
    low, high = (jax.nn.sigmoid(level + evidence.log_ratio(t)) for t in evidence.contrast)
    return _typical(evidence, low, high)


def _bounded(columns: Array, links: Links) -> Array:
    return jnp.clip(standardise(columns, links.frequency), -_FARTHEST, _FARTHEST)


def _columns(links: Links, evidence: Evidence, score: Array | None) -> _Columns:
    z = _bounded(links.covariates, links)
    # An intercept that is not in the first column is among these, as a row of zeros.
    varies = jnp.any(z != 0, axis=1)
    main = stack_rows(jnp.ones_like(evidence.observed), z, (z**2 - varies[:, None]) / 2**0.5)
    extra = main[:0] if links.predictors is None else standardise(links.predictors, links.frequency)
    own = main[:0] if evidence.predictors is None else _bounded(evidence.predictors, links)
    scores = main[:0] if score is None else stack_rows(score, bends(score, links.frequency))
    last = [_SCORE, *[_BEND] * (len(scores) - 1)][: len(scores)] + [_PREDICTOR] * len(extra)
    last += [_OF_MODEL * len(own) ** 0.5] * len(own)
    penalty = jnp.hstack([penalties(varies, evidence.spread is None), np.array(last)])
    return _Columns(main, scores, jnp.vstack([extra, own]), penalty, evidence)


def penalties(varies: Array, is_binary: bool) -> Array:
    """Of the terms in x and the response, in their order, given which covariates vary."""
    # More covariates share about the same total effect, so each is shrunk harder.
    count = jnp.maximum(jnp.sum(varies), 1)
    main = np.repeat(_MAIN, len(varies)) * count**0.5
    crossed = np.repeat(_CROSSED, len(varies)) * count**0.25
    # A binary t has a standard deviation of at most a half, which already shrinks its products.
    with_response = jnp.append(_RESPONSE, crossed) * (1 if is_binary else 2)
    return jnp.hstack([_LEVEL, main, with_response, np.full(2 * (not is_binary), _CURVED_RESPONSE)])


def _fitted(
    links: Links, columns: Array, offset: Array, penalty: Array
) -> tuple[Root, Array | int]:
    """The coefficients, and how much of a sure decision each review is worth."""
    weights = links.frequency * links.reviewed

    def solved(decisions: Array, precision: Array | int, start: Array) -> Root:
        rows = (decisions, offset)
        return find_root(
            IndexEquations(match_score, columns, rows, weights * precision, penalty), start
        )

    said = jnp.where(links.reviewed, links.review, 0)
    level = jnp.log((said @ weights + 1) / ((1 - said) @ weights + 1))
    root = solved(said, 1, jnp.zeros_like(penalty).at[0].set(level))
    if links.reviewer_accuracy is None:
        return root, 1

    # Where π is near 0 or 1, a reviewer who errs says little. Any π will do, so stop early.
    def reweighted(_: int, last: tuple[Root, Array]) -> tuple[Root, Array]:
        match_prob = jax.nn.sigmoid(last[0].params @ columns + offset)
        spread = match_prob * (1 - match_prob)
        precision = (spread + 1e-12) / (spread + 1e-12 + links.reviewer_noise(match_prob))
        return solved(links.matched, precision, last[0].params), precision

    return lax.fori_loop(0, _REWEIGHTINGS, reweighted, (root, jnp.ones_like(weights)))


def _column_sums(values: Array) -> Array:
    # As a product with a vector this vectorises, which a sum over the first axis does not.
    return jnp.ones(len(values), values.dtype) @ values


def _typical(evidence: Evidence, low: Array, high: Array) -> Array:
    return low + evidence.high_share * (high - low)
