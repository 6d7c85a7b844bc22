"""The default: consistent by the review design alone, and sharpened by a working model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.correction.augmented import remarks
from jaxlink.correction.augmented.candidates import evidence_on, working_model
from jaxlink.correction.augmented.constants import FULL_WARINESS, PILOT_ROUNDS, USUAL_WARINESS
from jaxlink.correction.augmented.efficient import EfficientWeights
from jaxlink.correction.augmented.levelled import LevelledWeights
from jaxlink.correction.augmented.score import scale_of, standard_score
from jaxlink.correction.augmented.smoother import Basis, Smoother
from jaxlink.correction.augmented.weights import Weights
from jaxlink.correction.augmented.working_model import WorkingModel
from jaxlink.correction.estimator import Estimator, Fitted, Outcome, naive_fit, solve_counted
from jaxlink.engine.roots import find_root
from jaxlink.engine.variance import Estimate, sandwich
from jaxlink.inputs import RECORD_INPUTS
from jaxlink.model.counts import Counts
from jaxlink.model.evidence import Evidence
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.model.records import model_rows, only_links, uncorrected
from jaxlink.model.sample import Sample
from jaxlink.runtime.sharing import once


class _Start(NamedTuple):
    """What every variant finds before it weighs the links."""

    naive: Estimate | None  # None where no estimate would help to tell true links from false
    pilot: Array
    evidence: Evidence
    model: WorkingModel
    score: Array | None


@dataclass(frozen=True)
class Augmented(Estimator):
    """The default method. It estimates what the true links would give, whatever the errors are.

    Each link counts π + (R/p)(D − π): its predicted chance of being true, corrected by the review.

    Args:
        prior_model: More terms that predict match status, as "~ terms".
        weighted: With a score or safe links, let the sure links at each x count for more. False
            does without that, and without its assumption.
        use_score: False ignores a scenario's score, for comparison.
        efficient: Also weight by x, which is right only if the formula is exact.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> fit = jl.fit("admitted ~ smoker + age", links, method=jl.Augmented(weighted=False))
    """

    prior_model: str | None = None
    weighted: bool = True
    use_score: bool = True
    efficient: bool = field(default=False, kw_only=True)
    rests_on = "it learns the errors from the review, and assumes no rate or model of them"
    weighs_by_design = gathers_review = True
    accepts: ClassVar[frozenset[str]] = Estimator.accepts | RECORD_INPUTS | {
        "prior_model", "score", "safe", "safe_false_rate"
    }  # fmt: skip
    model_kind = Model
    name_variants: ClassVar = {
        "efficient": {"efficient": True},
        "unweighted": {"weighted": False},
        "no-score": {"use_score": False},
    }

    @property
    def label(self) -> str:
        weights = (":efficient" if self.efficient else "") if self.weighted else ":unweighted"
        return self.name + weights + (":no-score" if not self.use_score else "")

    @property
    def for_totals(self) -> "Augmented":
        return replace(self, weighted=False)

    def estimate(self, links: Links) -> Fitted:
        start = once(_start, links, self.use_score)
        weights = self._weights(links, start)
        naive = start.naive or naive_fit(links)
        fitted = fitted_with(weights, naive, start.pilot)
        details = dict(fitted.details or {})
        if start.score is not None:
            details["score_scale"] = scale_of(links.score, links.doubtful)
        if "tilted_gap" in details:
            plain = fitted_with(_unweighted(links, start), naive, start.pilot).estimate
            details["unweighted"] = jnp.stack([plain.params, jnp.sqrt(jnp.diag(plain.cov))])
        if isinstance(weights, LevelledWeights):
            details["trust"] = weights.levelled.trust
        return fitted._replace(details=details)

    def counts(self, links: Links) -> Counts:
        return self._weights(links, _start(links, self.use_score)).counts

    def _weights(self, links: Links, start: _Start) -> Weights:
        # With unlinked records, weights that only links have would change what is estimated.
        if not self.weighted or links.linked is not None:
            return _unweighted(links, start)
        if self.efficient:
            return EfficientWeights(links, start.model, start.score, _plain_wariness(start))
        start = _allowing_for_curves(links, start)
        if start.score is None and links.safe is None:
            wariness = USUAL_WARINESS if start.evidence.spread is None else FULL_WARINESS
            return Weights(links, start.model, None, wariness)
        return LevelledWeights.of(links, start.model, start.evidence, start.score)

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        yield from super().warnings_on(sample, outcome)
        yield from remarks.warnings(sample, outcome)

    def notes_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        yield from super().notes_on(sample, outcome)
        if self.efficient and self.weighted:
            yield remarks.EFFICIENT
        yield from remarks.notes(sample, outcome)


def evidence_and_score(links: Links) -> tuple[Evidence, Array | None]:
    """What the working model is made from, for others that predict match status."""
    start = _start(links, use_score=True)
    return _allowing_for_curves(only_links(links), start).evidence, start.score


def _start(links: Links, use_score: bool) -> _Start:
    naive, score = naive_fit(links) if links.model.informs_links else None, None
    if links.score is not None and use_score:
        score = standard_score(links.score, links.doubtful)
    pilot = links.model.start(links) if naive is None else naive.params
    true_link_weights = only_links(links).frequency
    is_blunt = not links.model.is_binary or links.record is not None
    if is_blunt and links.unlinked_response is None and links.model.informs_links:
        pilot, true_link_weights = _sharpened(links, pilot, score)
    evidence = evidence_on(links, pilot, true_link_weights)
    return _Start(naive, pilot, evidence, working_model(links, evidence, score), score)


def _sharpened(links: Links, pilot: Array, score: Array | None) -> tuple[Array, Array]:
    """Refit the pilot with the links that look false weighted down."""

    def refit(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = working_model(links, evidence_on(links, *carry), score).match_prob
        if links.reviewer_accuracy is None:
            counts = jnp.where(links.reviewed, links.matched, counts)
        return solve_counted(uncorrected(links), counts, carry[0]).params, links.frequency * counts

    return lax.fori_loop(0, PILOT_ROUNDS, refit, (pilot, only_links(links).frequency))


def _allowing_for_curves(links: Links, start: _Start) -> _Start:
    """Where the formula misses a curve, true links lie far from it, and would look false."""
    if (evidence := start.evidence).spread is None:  # A binary response or a time says too little.
        return start
    smoother = Smoother(Basis.of(links), links.weights * start.model.match_prob)
    missed = smoother.fitted(evidence.observed - evidence.centre)
    evidence = evidence.moved_by(missed, links.frequency * start.model.match_prob)
    return start._replace(evidence=evidence, model=working_model(links, evidence, start.score))


def _unweighted(links: Links, start: _Start) -> Weights:
    return Weights(links, start.model, start.score, _plain_wariness(start))


def _plain_wariness(start: _Start) -> float:
    return 0 if start.score is None else USUAL_WARINESS


def fitted_with(weights: Weights, naive: Estimate, pilot: Array) -> Fitted:
    links, counts = weights.links, weights.counts
    rows = model_rows(links, counts.value)
    counted = rows.noisy_counts(counts)
    steady, left_out = links.model.steadied(rows.links, counted, pilot)
    equations = links.model.equations(steady, counted.value)
    root = find_root(equations, pilot)
    effects = rows.effects(links.model.unit_scores(steady, counted.value, root.params))
    links = steady if rows.scale is None else links
    scores, gap = weights.moves(links, effects, root)
    spread = counts.variance_given(scores, effects.unit)
    estimate = sandwich(equations, root, links.weighting, scores=scores.dense(), meat=spread)
    estimate = estimate.after(rows.status).after(weights.model.status).after(naive.status)

    # One Newton step to the fit that counts each link as π, which has little of the review's noise.
    step = -root.inverse @ effects.at(counts.expected).total(links.weights)
    details = {"by_model": estimate.params + equations.bases(len(step))[0] @ step}
    if links.safe is not None:
        details["if_safe_false"] = _if_safe_false(links, weights, estimate.params)
    if gap is not None:
        error = jnp.sqrt(jnp.diag(root.inverse @ spread @ root.inverse.T))
        details["tilted_gap"] = jnp.vstack([gap[0] / error, gap[1] / jnp.outer(error, error)])
    per_link = {name: rows.per_link(values) for name, values in left_out.items()} | rows.details
    if weights.score is not None:
        per_link["review_noise"] = counts.noise
    return Fitted(estimate, weights.model.match_prob, details, naive, per_link)


def _if_safe_false(links: Links, weights: Weights, params: Array) -> Array:
    """The estimates if a stated share of the safe links had a stranger's response."""
    rate = remarks.SAFE_FALSE_RATE if links.safe_false_rate is None else links.safe_false_rate
    pi = weights.model.match_prob
    evidence = evidence_on(links, params, links.frequency * pi)
    if_safe = jax.nn.sigmoid(jnp.log((1 - rate) / rate) + evidence.own_log_ratio)
    counts = jnp.where(links.safe == 0, links.corrected(pi), if_safe)
    return solve_counted(links, weights.values * counts, params).params
