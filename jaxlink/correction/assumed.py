"""Estimates under assumed rates of false and of missed links, which need no review."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxlink.correction.estimator import Estimator, Fitted, solve_model
from jaxlink.correction.exchanged import exchanged_cox, exchanged_glm, require_blocks_within_strata
from jaxlink.engine.rows import own_group_total, ratio_or
from jaxlink.engine.variance import Estimate, sandwich, stacked_scores
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import RECORD_INPUTS
from jaxlink.model.counts import Counts
from jaxlink.model.cox import Cox
from jaxlink.model.glm import Family
from jaxlink.model.links import Links
from jaxlink.model.records import face_value, for_records, only_subgroup
from jaxlink.model.sample import Sample
from jaxlink.runtime.batching import map_lanes


@dataclass(frozen=True)
class Assumed(Estimator):
    """False links bring strangers' responses. Rates are the same within each `cell`.

    Where a record's candidates share one link, the rate is the chance that none of them is true.
    """

    accepts = Estimator.accepts | RECORD_INPUTS | {"block", "register"}
    name = "sensitivity"
    model_kind = (Family, Cox)
    needs_review = False
    uses_strangers = True

    def estimate(self, links: Links) -> Fitted:
        if links.unlinked_response is not None:
            return Fitted(_among_records(links))
        share = face_value(links)
        sampling = share if links.sampling_weight is None else share * links.sampling_weight
        links = replace(
            links,
            sampling_weight=sampling / (1 - links.missed_rate),
            mismatch_rate=jnp.where(share > 0, 1 - share * (1 - links.mismatch_rate), 0),
            cluster=links.weighting.cluster,
            record=None,
        )
        if isinstance(links.model, Cox):
            return exchanged_cox(links, None)
        return Fitted(exchanged_glm(links, None))

    def settled_on(self, sample: Sample) -> tuple["Assumed", Sample]:
        has_blocks = sample.stated.block is not None
        if sample.link_is_outcome and has_blocks:
            raise JaxlinkError(
                "With if_unlinked, false links fall on records and are not exchanged among links, "
                "so give the groups as by, and not as block."
            )
        if sample.link_is_outcome and sample.many_links:
            raise JaxlinkError(
                "sensitivity cannot add up many links to a record: it cancels false links by the "
                "records that have none, and here they fall on the others too."
            )
        if sample.strata is not None and not sample.link_is_outcome:
            if not has_blocks:
                choice = "A false link is taken to bring a time from its own stratum."
                sample = replace(sample.with_values(block=sample.strata), choices=(choice,))
            require_blocks_within_strata(sample)
        return self, sample


def over_rates(
    method: Estimator, links: Links, _: tuple[()], mismatch: Array, missed: Array
) -> tuple[tuple[Array, ...], tuple[()]]:
    """The estimates and their covariance for each row of rates, which has one for each cell."""

    def one(rates: tuple[Array, Array]) -> tuple[Array, Array]:
        false, lost = (each[links.cell] for each in rates)
        found = method.estimate(replace(links, mismatch_rate=false, missed_rate=lost)).estimate
        return found.params, found.cov

    return map_lanes(one, (mismatch, missed), len(links.frequency)), ()


def _among_records(links: Links) -> Estimate:
    """False links fall at random on records with no true one, so unlinked records can cancel them.

    Each holds a stranger's response, and counts as that at minus the odds of a false link.
    """
    differs = jnp.atleast_2d(links.response != links.unlinked_response).any(axis=0)
    links_found = links.linked * face_value(links)
    kinds = jnp.stack([links_found, 1 - links.linked]) * differs[None, :]

    def counts(weights: Array) -> Array:
        linked, unlinked = own_group_total(kinds * weights[None, :], links.cell)
        return links_found - kinds[1] * links.mismatch_rate * ratio_or(linked, unlinked, 0)

    both = only_subgroup(replace(links, linked=jnp.ones_like(links.linked)))
    known = for_records(both, Counts(counts(links.weights), both.weighting))
    solved = solve_model(both, known)
    # The counts hold estimates, through which each record moves the equations too.
    totals = solved.effects.unit.times(
        both.weights / (1 - (0 if links.missed_rate is None else links.missed_rate))
    ).dense()
    scores = solved.effects.at(known.value).dense()
    scores += stacked_scores(lambda weights: totals @ counts(weights), both.weights)
    return sandwich(solved.equations, solved.root, both.weighting, scores=scores)
