"""Lahiri and Larsen's (2005) estimator, for candidate pairs with probabilities and no review."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import SampleEquations
from jaxlink.engine.index import column_centres
from jaxlink.engine.psi.collapse import representatives
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import own_group_total, weighted_mean
from jaxlink.engine.status import Status
from jaxlink.engine.variance import Estimate, sandwich, stacked_scores
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import RECORD_INPUTS
from jaxlink.methods.estimator import Estimator, Fitted, Outcome, naive_fit, solve_counted
from jaxlink.model.counts import Counts
from jaxlink.model.glm import Family
from jaxlink.model.links import Links
from jaxlink.model.records import record_share
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables


@dataclass(frozen=True)
class LahiriLarsen(Estimator):
    """Takes `score` as each pair's probability of being true, and is only as good as that."""

    accepts = Estimator.accepts | {"score"} | (RECORD_INPUTS - {"link_model", "link_predictors"})
    name = "lahiri_larsen"
    only_with = "record"
    default_columns: ClassVar = {"score": "match_probability"}
    model_kind = Variables
    rests_on = "it counts each pair by the linker's probability alone"
    needs_review = False
    uses_strangers = True

    def estimate(self, links: Links) -> Fitted:
        has_states = links.unlinked_response is not None
        if not (has_states or isinstance(links.model, Family)):
            raise JaxlinkError(
                f"Without if_unlinked, lahiri_larsen needs a mean, which a {links.model.name} "
                "model lacks. Review some pairs, or name the method naive."
            )
        first, probs = naive_fit(links), self.counts(links).value
        if has_states:
            estimate = solve_counted(links, probs, first.params)
        else:
            estimate = _against_expected_responses(links, probs, first.params)
        are_probs = jnp.all((links.score >= 0) & (links.score <= 1))
        estimate = estimate.after(first.status).requiring(are_probs, Status.INVALID_DATA)
        return Fitted(estimate, probs, None, first)

    def counts(self, links: Links) -> Counts:
        if links.record is None or links.score is None:
            raise JaxlinkError(
                "With no review, candidate pairs need record, and the linker's probability as "
                "score (--score). Or name the method naive, to take the pairs as they are."
            )
        probs = links.score * (links.doubtful > 0)
        total = 1 if links.many_links else own_group_total(probs, links.record)
        return Counts(probs / jnp.maximum(total, 1), links.weighting)

    def settled_on(self, sample: Sample) -> tuple[Self, Sample]:
        score = sample.for_every_row(sample.stated.score, 0)
        if (outside := (score < 0) | (score > 1)).any():
            raise JaxlinkError(
                f"{self.name} uses no review, so score must be the linker's probability. It is "
                f"{score[outside.argmax()]:g} in row {sample.positions[outside.argmax()] + 1}. "
                "Name a column such as match_probability."
            )
        choice = "Each pair counts by the linker's probability."
        if sample.has_candidates and not sample.link_is_outcome:
            y, record = np.atleast_2d(sample.y)[-1], sample.records.record
            choice = "A false pair is taken to bring a stranger's response."
            if not sample.many_links and np.array_equal(y, y[representatives(record)][record]):
                choice = "Each record has one response, and its candidates bring the covariates."
        return super().settled_on(replace(sample, choices=(choice,)))

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        yield (
            "These estimates take the linker's probabilities as right. They are often too hopeful, "
            "which leaves bias that the intervals do not show. Review a sample of the pairs."
        )


def _against_expected_responses(links: Links, probs: Array, start: Array) -> Estimate:
    """Σ (Σ q x)(y − Σ q μ − (1 − Σ q) ȳ) = 0, with inner sums over the pairs that share a response.

    A record's pairs share one if it holds the response. Otherwise each pair stands alone.
    """
    y, share = links.response, record_share(links)
    gaps = (y - own_group_total(y * share * (links.frequency > 0), links.record)) * links.frequency
    holds_response = jnp.all(jnp.abs(gaps) <= 1e-6 * jnp.abs(y)) & (not links.many_links)
    group = jnp.where(holds_response, links.record, jnp.arange(len(y)))
    share, centre = jnp.where(holds_response, share, 1), column_centres(links.x)
    links = replace(links, x=links.x - centre[:, None])
    probs = probs if links.subgroup is None else probs * links.subgroup

    def scores(beta: Array, weights: Array = links.weights) -> Array:
        stranger, mean = weighted_mean(y, weights * share), links.model.mean(links.index(beta))
        expected = stranger + own_group_total(probs * (mean - stranger), group)
        return links.x * (probs * (y - expected))[None, :]

    equations = SampleEquations(scores, links.weights, centre)
    root = find_root(equations, start)
    effects = stacked_scores(lambda weights: scores(root.params, weights) @ weights, links.weights)
    return sandwich(equations, root, links.weighting, scores=effects)
