"""The working model of π behind `augmented`: the mixture's log odds, recalibrated on the review."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.correction.augmented.score import bends, mean_bends
from jaxlink.correction.paper.match_models import match_score
from jaxlink.engine.blocks import map_blocks
from jaxlink.engine.index import IndexEquations
from jaxlink.engine.newton import Root
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import column_sums, combination, moments, stack_rows
from jaxlink.model.evidence import Evidence
from jaxlink.model.links import Links
from jaxlink.model.review import Review
from jaxlink.runtime.compiling import reused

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


class _Rows(NamedTuple):
    """What the working model reads of some links."""

    x: Array
    offset: Array | None
    score: Array | None
    predictors: Array | None
    evidence: Evidence  # with what is common to all links left out


class _Terms:
    """The working model's columns. They are made for a few links at a time, and never stored."""

    def __init__(self, links: Links, evidence: Evidence, score: Array | None) -> None:
        weights, self.first = links.frequency, int(links.has_intercept)
        self.common = jax.tree.map(lambda leaf: None if jnp.ndim(leaf) else leaf, evidence)
        own = jax.tree.map(lambda leaf: leaf if jnp.ndim(leaf) else None, evidence)
        self.rows = _Rows(links.x, links.offset, score, links.predictors, own)
        offset = None if links.offset is None else links.offset[None]
        self.scales = [
            None if part is None else moments(part, weights)
            for part in (links.x, offset, links.predictors, evidence.predictors)
        ]
        self.bend_means: Any = None if score is None else mean_bends(score, weights)
        # An intercept that is not in the first column is among the covariates, as a row of zeros.
        spreads = [scale[1] for scale in self.scales[:2] if scale is not None]
        self.varies = jnp.concatenate(spreads)[self.first :] > 0

    def columns(self, rows: _Rows) -> "_Columns":
        evidence = jax.tree.map(
            lambda common, own: own if common is None else common,
            *(self.common, rows.evidence),
            is_leaf=lambda leaf: leaf is None,
        )
        offset = None if rows.offset is None else rows.offset[None]
        x, offset, extra, own = (
            rows.x[:0] if scale is None else (part - scale[0][:, None]) * scale[1][:, None]  # type: ignore[operator]
            for part, scale in zip(
                (rows.x, offset, rows.predictors, evidence.predictors), self.scales, strict=True
            )
        )
        z = jnp.clip(jnp.concatenate([x[self.first :], offset]), -_FARTHEST, _FARTHEST)
        scores = rows.x[:0]
        if rows.score is not None:
            scores = stack_rows(rows.score, bends(rows.score) - self.bend_means[:, None])
        squares = (z**2 - self.varies[:, None]) / 2**0.5
        return _Columns(z, squares, scores, extra, jnp.clip(own, -_FARTHEST, _FARTHEST), evidence)


class _Columns(NamedTuple):
    z: Array
    squares: Array  # 1, z and these are also crossed with the response
    scores: Array
    extra: Array  # the user's predictors
    own: Array  # and the model's
    evidence: Evidence

    def curved(self, t: Array) -> list[Array]:
        return [] if self.evidence.spread is None else [t**2, self.evidence.log_ratio(t)]

    def observed(self) -> Array:
        t = self.evidence.observed
        main = stack_rows(*filter(len, (jnp.ones_like(t), self.z, self.squares)))
        parts = (main, main * t[None, :], *self.curved(t), self.scores, self.extra, self.own)
        return stack_rows(*filter(len, parts))

    def penalty(self, varies: Array) -> Array:
        last = [_SCORE, *[_BEND] * (len(self.scores) - 1)][: len(self.scores)]
        last += [_PREDICTOR] * len(self.extra) + [_OF_MODEL * len(self.own) ** 0.5] * len(self.own)
        return jnp.hstack([penalties(varies, self.evidence.spread is None), np.array(last)])

    def log_odds(self, coefficients: Array) -> tuple[Array, list[Array]]:
        """Less the evidence: as observed, and at the contrast, with predictors at their mean.

        Nothing says that the regression holds at each value of a predictor. The coefficients are
        common, or have a column for each link.
        """
        main, evidence = [1, len(self.z), len(self.z)], self.evidence
        sizes = [
            *main,
            *main,
            len(self.curved(evidence.observed)),
            len(self.scores),
            len(self.extra),
        ]
        parts = jnp.split(coefficients, np.cumsum(sizes))

        def times(*pairs: tuple[int, Array]) -> Any:
            return sum(
                combination(parts[at], columns)
                if coefficients.ndim == 1
                else column_sums(parts[at] * columns)
                for at, columns in pairs
                if len(columns)
            )

        level = parts[0][0] + times((1, self.z), (2, self.squares), (7, self.scores))
        slope = parts[3][0] + times((4, self.z), (5, self.squares))

        def at(t: Array) -> Array:
            curves = zip(parts[6], self.curved(t), strict=True)
            return level + slope * t + sum(part * term for part, term in curves)

        observed = at(evidence.observed) + times((8, self.extra), (9, self.own))
        return observed, [at(t) for t in evidence.contrast]

    def probabilities(self, coefficients: Array, moved: Any = (0, 0)) -> tuple[Array, Array]:
        """π, and π̄ with the log odds at the contrast moved by so much."""
        evidence, (observed, contrast) = self.evidence, self.log_odds(coefficients)
        low, high = (
            jax.nn.sigmoid(log_odds + evidence.log_ratio(t) + shift)
            for log_odds, t, shift in zip(contrast, evidence.contrast, moved, strict=True)
        )
        return jax.nn.sigmoid(observed + evidence.own_log_ratio), _typical(evidence, low, high)


@reused
def recalibrated(links: Links, evidence: Evidence, score: Array | None = None) -> WorkingModel:
    """Correct the evidence by a ridge logistic regression on the review.

    Its terms are x, x², their products with the response, and the standardised `score`.
    """
    terms, review = _Terms(links, evidence, score), Review.of(links)
    seen, columns = review.links, terms.columns(review.taken(terms.rows))
    observed, offset = columns.observed(), columns.evidence.own_log_ratio
    root, precision = _fitted(seen, observed, offset, columns.penalty(terms.varies))
    # One Newton step takes a link's own review out of the coefficients, as a jackknife would.
    log_odds, direction = root.params @ observed + offset, root.inverse @ observed
    fitted, leverage = jax.nn.sigmoid(log_odds), -column_sums(observed * direction)
    kept = jnp.maximum(1 - precision * leverage * fitted * (1 - fitted), 1e-3)
    pull = seen.reviewed * precision * (seen.matched - fitted) / kept

    match_prob, typical = map_blocks(
        lambda rows: terms.columns(rows).probabilities(root.params), terms.rows
    )
    held_out = review.put(match_prob, jax.nn.sigmoid(log_odds - leverage * pull))
    # Left in its weight, a link's own review biases a slope toward zero, so half is taken out.
    # With a score that costs more in noise: one false link among sure ones would count in full.
    if score is None:
        moved = [pull * own / 2 for own in columns.log_odds(direction)[1]]
        typical = review.put(typical, columns.probabilities(root.params, moved)[1])
    found = [match_prob, held_out, typical]
    if links.safe is not None:
        found = [jnp.where(links.safe == 0, each, 1) for each in found]
    return WorkingModel(found[0], found[1], found[2], review.vouch(root.status))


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
        equations = IndexEquations(match_score, columns, rows, weights * precision, penalty)
        return find_root(equations, start)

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


def _typical(evidence: Evidence, low: Array, high: Array) -> Array:
    return low + evidence.high_share * (high - low)
