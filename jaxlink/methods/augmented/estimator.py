"""The default: consistent by the review design alone, and sharpened by a working model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.errors import JaxlinkError
from jaxlink.inputs import RECORD_INPUTS, RECORDS, TRUE_LINKS, population_named
from jaxlink.methods.augmented import constants, notes
from jaxlink.methods.augmented.noise import reviewed_counts
from jaxlink.methods.augmented.score import scale_of, standard_score, sureness
from jaxlink.methods.augmented.weights import (
    EfficientWeights,
    SureWeights,
    efficient_weights,
    sure_weights,
)
from jaxlink.methods.augmented.working_model import WorkingModel, evidence_on, working_model
from jaxlink.methods.estimator import (
    Estimator,
    Fitted,
    Outcome,
    Solved,
    naive_fit,
    refitted_pilot,
    solve_model,
)
from jaxlink.model.counts import Counts
from jaxlink.model.evidence import Evidence
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.model.records import for_records, only_links, with_predicted_responses
from jaxlink.model.sample import Sample
from jaxlink.model.smoother import Smoother, polynomial
from jaxlink.model.variables import Variables
from jaxlink.runtime.sharing import once


class _Start(NamedTuple):
    """What every variant finds before it counts the links."""

    pilot: Array | None  # the coefficients behind the evidence, where that needs any
    evidence: Evidence
    model: WorkingModel
    score: Array | None


class _Counted(NamedTuple):
    start: _Start
    plain: Counts  # before any weights
    weights: SureWeights | EfficientWeights | None

    @property
    def counts(self) -> Counts:
        return self.plain if self.weights is None else self.weights.applied_to(self.plain)


@dataclass(frozen=True)
class Augmented(Estimator):
    """The default method. It estimates what a perfect linkage would give, whatever the errors are.

    Each link counts π + (R/p)(D − π): its predicted chance of being true, corrected by the review.
    The counts are then levelled, so that they match all records in the records' own columns.

    Args:
        prior_model: More terms that predict match status, as "~ terms".
        weighted: With a score or safe links, let the sure links at each x count for more. That
            assumes that the score says nothing of a true link's response.
        use_score: False ignores a scenario's score, for comparison.
        efficient: Weight by x too, and level nothing, which is right only if the formula is exact.
        stands_for: "records", or "true links" to level nothing.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> fit = jl.fit("admitted ~ smoker + age", links, method=jl.Augmented(weighted=True))
    """

    prior_model: str | None = None
    weighted: bool | None = None
    use_score: bool = True
    efficient: bool = field(default=False, kw_only=True)
    stands_for: str = field(default=RECORDS, kw_only=True)

    rests_on = "it learns the errors from the review, and assumes no rate or model of them"
    weighs_by_design = gathers_review = True
    accepts: ClassVar[frozenset[str]] = Estimator.accepts | RECORD_INPUTS | {
        "prior_model", "score", "safe", "safe_false_rate"
    }  # fmt: skip
    model_kind = Variables
    name_variants: ClassVar = {
        "weighted": {"weighted": True},
        "unweighted": {"weighted": False},
        "efficient": {"efficient": True},
        "no-score": {"use_score": False},
        "true-links": {"stands_for": TRUE_LINKS},
    }

    def __post_init__(self) -> None:
        object.__setattr__(self, "stands_for", population_named(self.stands_for))

    @property
    def label(self) -> str:
        variants = {
            "efficient": self.efficient,
            "weighted": self.weighted and not self.efficient,
            "unweighted": self.weighted is False,
            "no-score": not self.use_score,
            "true-links": self.stands_for == TRUE_LINKS,
        }
        return ":".join([self.name, *(name for name, is_set in variants.items() if is_set)])

    @property
    def levels(self) -> bool:
        return self.stands_for == RECORDS and not self.efficient

    def standing_for(self, population: str) -> Self:
        return replace(self, stands_for=population)

    @property
    def with_sure_weights(self) -> Self:
        return replace(self, weighted=True)

    def with_settings(self, model: Variables, given: set[str], **settings: object) -> Self:
        if (self.weighted or self.efficient) and not model.takes_weights:
            raise JaxlinkError(
                f"{self.label} weighs the links for a regression or for correct. Use augmented."
            )
        return super().with_settings(model, given, **settings)

    def counts(self, links: Links) -> Counts:
        return self._counted(links).counts

    def estimate(self, links: Links) -> Fitted:
        counted = self._counted(links)
        start, weights = counted.start, counted.weights
        pilot = start.pilot if links.pilot_family is None else None
        fitted, solved = fitted_with(links, counted.counts, pilot, levels=self.levels)
        details: dict[str, Any] = dict(fitted.details or {})
        if start.score is not None:
            details["score_scale"] = scale_of(links.score, links.doubtful)
        if links.safe is not None:
            details["if_safe_false"] = self._if_safe_false(links, counted, fitted.estimate.params)
        if weights is not None and sureness(links, start.score) is not None:
            gap, cov = weights.score_gap(links, counted.plain, solved)
            inverse = solved.root.inverse
            error = jnp.sqrt(jnp.diag(inverse @ solved.meat @ inverse.T))
            details["tilted_gap"] = jnp.vstack([gap / error, cov / jnp.outer(error, error)])
        if isinstance(weights, SureWeights):
            details["trust"] = weights.trust
        return fitted._replace(match_prob=start.model.match_prob, details=details)

    def _counted(self, links: Links) -> _Counted:
        pilot = once(Links.for_pilot, links)
        start, seen = once(_start, pilot, self.use_score), once(only_links, pilot)
        if not self.efficient:
            start = once(_allowing_for_curves, pilot, start)
        plain = once(reviewed_counts, seen, start.model, start.evidence, start.score is not None)
        plain = replace(plain, weighting=links.weighting, status=start.model.status)
        sure = sureness(seen, start.score)
        # Where the link is the outcome, weights that only links have would change the estimand.
        if self.efficient and links.linked is None:
            weights = efficient_weights(links, start.model.typical, start.score, sure)
            return _Counted(start, plain, weights)
        if self.weighted and sure is not None and links.unlinked_response is None:
            has_score = start.score is not None
            found = sure_weights(seen, plain, start.evidence, sure, has_score=has_score)
            return _Counted(start, plain, found)
        return _Counted(start, plain, None)

    def _if_safe_false(self, links: Links, counted: _Counted, params: Array) -> Array:
        """The estimates if a stated share of the safe links had a stranger's response."""
        rate = notes.SAFE_FALSE_RATE if links.safe_false_rate is None else links.safe_false_rate
        evidence = evidence_on(links, params, links.frequency * counted.plain.expected)
        if_safe = jax.nn.sigmoid(jnp.log((1 - rate) / rate) + evidence.own_log_ratio)
        counts = replace(counted.counts.scaled(jnp.where(links.safe == 0, 1, if_safe)), noise=None)
        counts = for_records(links, counts, levels=self.levels)
        return solve_model(links, counts, params).estimate.params

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        yield from super().warnings_on(sample, outcome)
        yield from notes.warnings(sample, outcome)

    def notes_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        if self.efficient:
            yield notes.EFFICIENT
        yield from notes.notes(sample, outcome)


def evidence_and_score(links: Links) -> tuple[Evidence, Array | None]:
    """What the working model is made from, for others that predict match status."""
    start = _start(links, use_score=True)
    return _allowing_for_curves(links, start).evidence, start.score


def _start(links: Links, use_score: bool) -> _Start:
    score = None
    if links.score is not None and use_score:
        score = standard_score(links.score, links.doubtful)
    pilot = naive_fit(links).params if isinstance(links.model, Model) else None
    true_link_weights = only_links(links).frequency
    is_blunt = not links.model.is_binary or links.record is not None
    if is_blunt and links.unlinked_response is None and links.model.informs_links:
        pilot, true_link_weights = _sharpened(links, pilot, score)
    evidence = evidence_on(links, pilot, true_link_weights)
    return _Start(pilot, evidence, working_model(links, evidence, score), score)


def _sharpened(links: Links, pilot: Array | None, score: Array | None) -> tuple[Any, Array]:
    """Refit the pilot with the links that look false weighted down."""

    def refit(_: int, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        counts = working_model(links, evidence_on(links, *carry), score).match_prob
        if links.reviewer_accuracy is None:
            counts = jnp.where(links.reviewed, links.matched, counts)
        return refitted_pilot(links, counts, carry[0]), links.frequency * counts

    return lax.fori_loop(0, constants.PILOT_ROUNDS, refit, (pilot, only_links(links).frequency))


def _allowing_for_curves(links: Links, start: _Start) -> _Start:
    """True links would look false where the formula misses a curve, or a term of `link_model`."""
    if (evidence := start.evidence).spread is None:  # A binary response or a time says too little.
        return start
    seen, pi = only_links(links), start.model.match_prob
    columns = (
        links.given if links.link_predictors is None else [*links.given, links.link_predictors]
    )
    # With the fitted mean among its columns, it can undo one that runs away at an extreme x.
    fitted = evidence.centre[None]
    basis = polynomial(columns, seen.frequency, skipped=int(links.has_intercept), levels=fitted)
    # Where every link looks false, it is the formula that is wrong.
    trusted = jnp.maximum(pi, constants.LEAST_TRUST * (seen.frequency > 0))
    missed = Smoother.of(basis, trusted, links.weights).fitted(
        evidence.observed - evidence.centre, links.weights
    )
    evidence = evidence.moved_by(missed, links.frequency * pi)
    return start._replace(evidence=evidence, model=working_model(links, evidence, start.score))


def fitted_with(
    links: Links, counts: Counts, pilot: Array | None, *, levels: bool
) -> tuple[Fitted, Solved]:
    """For counts that come from a review. `pilot` is a start, if there is a better than naive."""
    naive, for_all = naive_fit(links), for_records(links, counts, levels=levels)
    if levels and pilot is not None:
        links = with_predicted_responses(links, for_all, pilot)
    solved = solve_model(links, for_all, naive.params if pilot is None else pilot)
    estimate = solved.estimate.after(naive.status)
    # One Newton step to the fit that counts each link as π, which has little of the review's noise.
    step = -solved.root.inverse @ solved.effects.at(for_all.expected).total(links.weights)
    details = {"by_model": estimate.params + solved.equations.bases(len(step))[0] @ step}
    per_link = dict(solved.per_link)
    if links.score is not None and counts.noise is not None:
        per_link["review_noise"] = counts.noise.variance
    return Fitted(estimate, None, details, naive, per_link), solved
