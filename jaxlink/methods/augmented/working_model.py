"""The working model of π behind `augmented`: the mixture's log odds, recalibrated on the review."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.index import IndexEquations
from jaxlink.engine.newton import Root
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import (
    column_sums,
    combination,
    map_blocks,
    moments,
    own_group_total,
    ratio_or,
    stack_rows,
    weighted_mean,
)
from jaxlink.methods.augmented import constants
from jaxlink.methods.augmented.constants import REWEIGHTINGS
from jaxlink.methods.augmented.score import bends, mean_bends
from jaxlink.methods.paper.match_models import match_score
from jaxlink.model.evidence import Evidence, evidence_from
from jaxlink.model.links import Gathered, Links
from jaxlink.model.records import has_rivals, log_record_share, only_links, record_share
from jaxlink.model.variables import group_means
from jaxlink.runtime.compiling import reused

# The terms of the working model. With z the standardised covariates and t the response,
#
#   logit π = evidence(t) + level + z + z² + t + t·z + t·z² + t² + evidence(t) + score + predictors,
#
# where every term but the first has coefficients. A binary response needs neither curved term.


class Term(NamedTuple):
    columns: Array
    penalty: Array | float
    times: Callable[[Array], Array] | None = None  # a function of the response
    is_predictor: bool = False


class Terms(NamedTuple):
    """Of some links. Without `predictors`, those are at their means."""

    each: list[Term]
    evidence: Evidence

    @property
    def penalty(self) -> Array:
        return jnp.hstack([term.penalty * np.ones(len(term.columns)) for term in self.each])

    def design(self, t: Array, *, predictors: bool = True) -> Array:
        def columns(term: Term) -> Array:
            if term.is_predictor and not predictors:
                return jnp.zeros_like(term.columns)
            return term.columns if term.times is None else term.columns * term.times(t)[None, :]

        return stack_rows(*map(columns, self.each))

    def log_odds(self, coefficients: Array) -> Callable[..., Array]:
        """`coefficients @ design(t)`, as a function of t."""
        ends = np.cumsum([len(term.columns) for term in self.each])
        owned = zip(self.each, jnp.split(coefficients, ends[:-1]), strict=True)
        sums = [(term, combination(own, term.columns)) for term, own in owned]

        def at(t: Array, *, predictors: bool = True) -> Array:
            kept = ((term, s) for term, s in sums if predictors or not term.is_predictor)
            return sum(s if term.times is None else s * term.times(t) for term, s in kept)  # type: ignore[return-value]

        return at


class TermInputs(NamedTuple):
    """What the terms are made from, with a row for each variable."""

    x: Array
    offset: Array | None
    predictors: Array | None
    score: Array | None
    evidence: Evidence


def terms_for(
    links: Links, evidence: Evidence, score: Array | None
) -> tuple[TermInputs, Callable[[TermInputs], Terms]]:
    """The inputs of every link, and what makes the terms of any of them."""
    offset = None if links.offset is None else links.offset[None]
    x, of_offset, of_user, of_model = (
        _standardiser(values, links)
        for values in (links.x, offset, links.predictors, evidence.predictors)
    )
    first = int(links.has_intercept)
    # An intercept that is not in the first column is among the covariates, as a row of zeros.
    varies = jnp.concatenate([x.varies[first:], of_offset.varies])
    # More covariates share about the same total effect, so each is shrunk harder.
    count = jnp.maximum(jnp.sum(varies), 1)
    # A binary t has a standard deviation of at most a half, which already shrinks its terms.
    is_binary = evidence.spread is None
    by_t, main = (1 if is_binary else 2), count**0.5
    crossed = by_t * count**0.25
    bend_means = None if score is None else mean_bends(score, links.frequency)

    def terms_of(inputs: TermInputs) -> Terms:
        t, log_ratio = inputs.evidence.observed, inputs.evidence.log_ratio
        one, none = jnp.ones_like(t)[None], inputs.x[:0]
        z = _near(
            jnp.concatenate([x.of(inputs.x, none)[first:], of_offset.of(inputs.offset, none)])
        )
        squares = (z**2 - varies[:, None]) / 2**0.5
        terms = [
            Term(one, constants.LEVEL_PENALTY),
            Term(z, constants.COVARIATE_PENALTY * main),
            Term(squares, constants.SQUARE_PENALTY * main),
            Term(one, constants.RESPONSE_PENALTY * by_t, times=jnp.asarray),
            Term(z, constants.RESPONSE_BY_COVARIATE_PENALTY * crossed, times=jnp.asarray),
            Term(squares, constants.RESPONSE_BY_SQUARE_PENALTY * crossed, times=jnp.asarray),
        ]
        if not is_binary:
            terms.append(Term(one, constants.CURVED_RESPONSE_PENALTY, times=jnp.square))
            terms.append(Term(one, constants.CURVED_RESPONSE_PENALTY, times=log_ratio))
        if inputs.score is not None and bend_means is not None:
            terms.append(Term(inputs.score[None], constants.SCORE_PENALTY))
            centred_bends = bends(inputs.score) - bend_means[:, None]
            terms.append(Term(centred_bends, constants.SCORE_BEND_PENALTY))
        users = of_user.of(inputs.predictors, none)
        models = _near(of_model.of(inputs.evidence.predictors, none))
        terms.append(Term(users, constants.PREDICTOR_PENALTY, is_predictor=True))
        penalty = constants.MODEL_PREDICTOR_PENALTY * len(models) ** 0.5
        terms.append(Term(models, penalty, is_predictor=True))
        return Terms([term for term in terms if len(term.columns)], inputs.evidence)

    return TermInputs(links.x, offset, links.predictors, score, evidence), terms_of


class _Standardiser(NamedTuple):
    mean: Array
    per_unit: Array

    @property
    def varies(self) -> Array:
        return self.per_unit > 0

    def of(self, values: Array | None, otherwise: Array) -> Array:
        if values is None:
            return otherwise
        return (values - self.mean[:, None]) * self.per_unit[:, None]


def _standardiser(values: Array | None, links: Links) -> _Standardiser:
    nothing = links.frequency[:0]
    return _Standardiser(
        *((nothing, nothing) if values is None else moments(values, links.frequency))
    )


def _near(z: Array) -> Array:
    return jnp.clip(z, -constants.FARTHEST_COVARIATE, constants.FARTHEST_COVARIATE)


# The working model of π behind `augmented`


class WorkingModel(NamedTuple):
    match_prob: Array
    held_out: Array  # the same, from a fit without the link's own review
    typical: Array  # π̄, the mean of π given x and the score, weighted by the squared residual
    status: Array


@reused
def recalibrated(links: Links, evidence: Evidence, score: Array | None = None) -> WorkingModel:
    """Correct the evidence by a ridge logistic regression on the review."""
    (inputs, terms_of), review = terms_for(links, evidence, score), Gathered.of(links)
    seen, terms = review.links, terms_of(review.taken(inputs))
    design, offset = terms.design(terms.evidence.observed), terms.evidence.own_log_ratio
    root, precision = _fitted(seen, design, offset, terms.penalty)
    match_prob, typical = map_blocks(
        lambda some: _probabilities(terms_of(some), root.params), inputs
    )

    # Without a link's own review, one Newton step moves the coefficients by direction · pull.
    log_odds, direction = root.params @ design + offset, root.inverse @ design
    fitted, leverage = jax.nn.sigmoid(log_odds), -column_sums(design * direction)
    kept = jnp.maximum(1 - precision * leverage * fitted * (1 - fitted), 1e-3)
    pull = seen.reviewed * precision * (seen.matched - fitted) / kept
    held_out = review.put(match_prob, jax.nn.sigmoid(log_odds - leverage * pull))

    # Left in its weight, a link's own review biases a slope toward zero, so half is taken out.
    # With a score that costs more in noise: one false link among sure ones would count in full.
    if score is None:
        designs = (terms.design(t, predictors=False) for t in terms.evidence.contrast)
        low, high = (pull * column_sums(direction * each) / 2 for each in designs)
        typical = review.put(typical, _probabilities(terms, root.params, (low, high))[1])
    found = [match_prob, held_out, typical]
    if links.safe is not None:
        found = [jnp.where(links.safe == 0, each, 1) for each in found]
    return WorkingModel(found[0], found[1], found[2], review.vouch(root.status))


def _probabilities(
    terms: Terms, coefficients: Array, shifts: tuple[Array | int, Array | int] = (0, 0)
) -> tuple[Array, Array]:
    """π; and π̄, from a low and a high response whose log odds are shifted by so much.

    Nothing says that the regression holds at each value of a predictor, so π̄ leaves those out.
    """
    evidence, log_odds = terms.evidence, terms.log_odds(coefficients)
    low, high = (
        jax.nn.sigmoid(log_odds(t, predictors=False) + evidence.log_ratio(t) + shift)
        for t, shift in zip(evidence.contrast, shifts, strict=True)
    )
    match_prob = jax.nn.sigmoid(log_odds(evidence.observed) + evidence.own_log_ratio)
    return match_prob, low + evidence.high_share * (high - low)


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

    # Where π is near 0 or 1, a reviewer who errs says little.
    def reweighted(_: int, last: tuple[Root, Array]) -> tuple[Root, Array]:
        match_prob = jax.nn.sigmoid(last[0].params @ columns + offset)
        spread = match_prob * (1 - match_prob)
        precision = (spread + 1e-12) / (spread + 1e-12 + links.reviewer_noise(match_prob))
        return solved(links.matched, precision, last[0].params), precision

    return lax.fori_loop(0, REWEIGHTINGS, reweighted, (root, jnp.ones_like(weights)))


# What the working model takes from records: who is a link, and which links are rivals.


def evidence_on(links: Links, beta: Array | None, true_link_weights: Array) -> Evidence:
    if links.unlinked_response is None or (beta is not None and not links.model.has_index):
        return links.model.evidence(only_links(links), beta, true_link_weights)
    # Where the link is the event, its odds of being true rise with the record's risk.
    if beta is None:
        share = group_means(links, links.linked * record_share(links), links.frequency)
        share = jnp.clip(share, 1e-6, 1 - 1e-6)
        index = jnp.log(share / (1 - share))
    else:
        index = (beta @ links.x) * (links.model.ratio_name is not None)
    centred = index - weighted_mean(index, links.frequency * links.linked)
    offsets = [] if links.offset is None else [links.offset]
    return evidence_from(centred, jnp.vstack([links.response, *offsets]))


def working_model(links: Links, evidence: Evidence, score: Array | None) -> WorkingModel:
    more = [
        links.predictors,
        links.link_predictors,
        *(_rivalry(links, score) if has_rivals(links) else ()),
    ]
    more = [each for each in more if each is not None]
    seen = replace(only_links(links), predictors=jnp.vstack(more) if more else None)
    model = recalibrated(seen, evidence, score)
    probs = [p if links.linked is None else p * links.linked for p in model[:2]]
    probs = [once_per_record(links, p) for p in probs]
    return model._replace(match_prob=probs[0], held_out=probs[1])


def _rivalry(links: Links, score: Array | None) -> list[Array]:
    """How many candidates a link's record has, and where the link's score stands among theirs."""
    count = -log_record_share(links)
    if score is None:
        return [count]
    gaps = []
    for signed in (score, -score):  # A score may run in either direction.
        ranked = jnp.where(links.frequency > 0, signed, -jnp.inf)
        best = jax.ops.segment_max(ranked, links.record, len(score))[links.record]
        gaps.append(jnp.tanh(4 * jnp.maximum(best - signed, 0)))
    return [count, *gaps]


def once_per_record(links: Links, match_prob: Array) -> Array:
    """Shrink a record's doubtful links until its probabilities add up to 1 at most."""
    if not has_rivals(links):
        return match_prob
    doubtful = links.doubtful > 0
    own, safe = own_group_total(
        jnp.stack([doubtful, ~doubtful]) * (match_prob * links.frequency)[None, :], links.record
    )
    room = jnp.clip(ratio_or(1 - safe, own, 1), 0, 1)
    return jnp.where(doubtful, room * match_prob, match_prob)
