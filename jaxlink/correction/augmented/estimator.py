"""The default: consistent by the review design alone, and sharpened by a working model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.correction.augmented import remarks
from jaxlink.correction.augmented.candidates import evidence_on, working_model
from jaxlink.correction.augmented.score import review_rate_by_score, standard_score
from jaxlink.correction.augmented.variance import counts_for, meat, tilted_gap
from jaxlink.correction.augmented.working_model import WorkingModel
from jaxlink.correction.estimator import Estimator, Fitted, Outcome, naive_fit, solve_counted
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import standardise, weighted_mean
from jaxlink.engine.variance import Estimate, sandwich
from jaxlink.inputs import RECORD_INPUTS
from jaxlink.model.links import Links
from jaxlink.model.model import Counts, Model
from jaxlink.model.records import model_rows, only_links, uncorrected
from jaxlink.model.sample import Sample

# False links inflate the naive residual spread, which blunts the evidence until it is refitted.
_PILOT_ROUNDS = 2


@dataclass(frozen=True)
class Augmented(Estimator):
    """Weigh each link by π + (R/p)(D − π), whose mean is D's whatever π is.

    `prior_model` adds predictors of match status to the working model. `weighted=False` leaves
    out the efficiency weights, so that a misspecified regression keeps the estimand of `reviewed`.
    `use_score=False` ignores a scenario's score, for comparison.
    """

    prior_model: str | None = None
    weighted: bool = True
    use_score: bool = True
    weighs_by_design = gathers_review = True
    accepts: ClassVar[frozenset[str]] = Estimator.accepts | RECORD_INPUTS | {
        "prior_model", "score", "safe", "safe_false_rate"
    }  # fmt: skip
    model_kind = Model
    name_variants: ClassVar = {"unweighted": {"weighted": False}, "no-score": {"use_score": False}}

    @property
    def label(self) -> str:
        return self.name + ":unweighted" * (not self.weighted) + ":no-score" * (not self.use_score)

    def estimate(self, links: Links) -> Fitted:
        first, pilot, model, weights, score = self._weighed(links)
        counts = counts_for(links, model, weights, scored=score is not None)
        rows = model_rows(links, counts.value)
        counted = rows.noisy_counts(counts)
        steady, details = links.model.steadied(rows.links, counted, pilot)
        equations = links.model.equations(steady, counted.value)
        root = find_root(equations, pilot)
        effects = rows.effects(links.model.unit_scores(steady, counted.value, root.params))
        scores, spread = effects.at(counts.held_out).dense(), meat(links, counts, effects)
        estimate = sandwich(equations, root, links.weighting, scores=scores, meat=spread)
        estimate = estimate.after(rows.status).after(model.status).after(first.status)

        details = {name: rows.per_link(values) for name, values in details.items()} | rows.details
        links = steady if rows.scale is None else links
        details["typical_match_prob"] = model.typical
        if links.safe is not None:
            details["if_safe_false"] = _if_safe_false(links, model, weights, estimate.params)
            score = standardise(links.safe, links.frequency) if score is None else score
        if score is not None and self._weighs(links):
            details["tilted_gap"] = tilted_gap(links, counts, root, effects.unit, spread, score)
        return Fitted(estimate, model.match_prob, details, first)

    def counts(self, links: Links) -> Counts:
        *_, model, weights, score = self._weighed(links)
        return counts_for(links, model, weights, scored=score is not None)

    def _weighed(self, links: Links) -> tuple[Estimate, Array, WorkingModel, Array, Array | None]:
        """The naive fit, the pilot, the working model, the efficiency weights and the score."""
        first, score = naive_fit(links), None
        if links.score is not None and self.use_score:
            score = standard_score(links.score, links.doubtful)
        pilot, true_link_weights = first.params, only_links(links).frequency
        is_blunt = not links.model.is_binary or links.record is not None
        if is_blunt and links.unlinked_response is None:
            pilot, true_link_weights = _sharpened(links, pilot, score)
        model = working_model(links, pilot, true_link_weights, score)
        weights = (
            _weights(links, model, score) if self._weighs(links) else jnp.ones_like(links.frequency)
        )
        return first, pilot, model, weights, score

    def _weighs(self, links: Links) -> bool:
        """With unlinked records, weights that only links have would change what is estimated."""
        return self.weighted and links.linked is None

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        yield from super().warnings_on(sample, outcome)
        yield from remarks.warnings(sample, outcome)

    def notes_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        yield from super().notes_on(sample, outcome)
        yield from remarks.notes(sample, outcome)


def efficiency_weights(typical: Any, review_rate: Any, noise: Any = 0) -> Any:
    """The best weights, 1 / (π̄ + (1 − π̄ + noise)/p), to the power 3/4.

    That keeps nearly all of their gain, and the intervals hold better when π̄ is poorly estimated.
    """
    library = np if isinstance(typical, np.ndarray) else jnp
    # Square roots vectorise, where powers and reciprocal roots do not.
    root = library.sqrt(typical + (1 - typical + noise) / review_rate)
    return 1 / (root * library.sqrt(root))


def _weights(links: Links, model: WorkingModel, score: Array | None) -> Array:
    rate, noise = weighted_mean(links.reviewed, links.doubtful), 0
    if score is not None and links.unequal_review:
        rate = review_rate_by_score(links, score)
    if links.reviewer_accuracy is not None:
        noise = links.reviewer_noise(model.typical) / jnp.maximum(model.typical, 1e-6)
    return efficiency_weights(model.typical, rate, noise)


def _sharpened(links: Links, pilot: Array, score: Array | None) -> tuple[Array, Array]:
    """Refit the pilot with the links that look false weighted down."""

    def refit(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = working_model(links, *carry, score).match_prob
        if links.reviewer_accuracy is None:
            counts = jnp.where(links.reviewed, links.matched, counts)
        return solve_counted(uncorrected(links), counts, carry[0]).params, links.frequency * counts

    return lax.fori_loop(0, _PILOT_ROUNDS, refit, (pilot, only_links(links).frequency))


def _if_safe_false(links: Links, model: WorkingModel, weights: Array, params: Array) -> Array:
    """The estimates if a stated share of the safe links had a stranger's response."""
    rate = remarks.SAFE_FALSE_RATE if links.safe_false_rate is None else links.safe_false_rate
    evidence = evidence_on(links, params, links.frequency * model.match_prob)
    if_safe = jax.nn.sigmoid(jnp.log((1 - rate) / rate) + evidence.own_log_ratio)
    counts = jnp.where(links.safe == 0, links.corrected(model.match_prob), if_safe)
    return solve_counted(links, weights * counts, params).params
