"""Estimates under assumed rates of false and of missed links, which need no review."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlink.correction.estimator import Estimator, Fitted, solve_counted, solve_links
from jaxlink.correction.exchanged_cox import exchanged_cox, require_blocks_within_strata
from jaxlink.engine.rows import own_group_total, ratio_or
from jaxlink.engine.variance import Estimate
from jaxlink.errors import JaxlinkError
from jaxlink.model.cox import Cox
from jaxlink.model.glm import Family
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample
from jaxlink.runtime.batching import map_lanes


@dataclass(frozen=True)
class Assumed(Estimator):
    """False links bring strangers' responses. Rates are the same within each `cell`."""

    accepts = Estimator.accepts | {"block", "if_unlinked"}
    name = "sensitivity"
    model_kind = (Family, Cox)
    needs_review = False

    def estimate(self, links: Links) -> Fitted:
        if links.unlinked_response is not None:
            return Fitted(_among_records(links))
        sampling = 1 if links.sampling_weight is None else links.sampling_weight
        links = replace(links, sampling_weight=sampling / (1 - links.missed_rate))
        if isinstance(links.model, Cox):
            return exchanged_cox(links, links.mismatch_rate, None)
        return Fitted(_among_links(links))

    def settled_on(self, sample: Sample) -> tuple[Estimator, Sample]:
        arrays = sample.arrays
        if sample.link_is_outcome and "block" in arrays:
            raise JaxlinkError("With if_unlinked, give the groups as by, and not as block.")
        if "strata" in arrays and not sample.link_is_outcome:
            if "block" not in arrays:
                choice = "A false link is taken to bring a time from its own stratum."
                arrays = {**arrays, "block": arrays["strata"]}
                sample = replace(sample, arrays=arrays, choices=(choice,))
            require_blocks_within_strata(sample)
        return self, sample


def over_rates(method: Estimator, links: Links, mismatch: Array, missed: Array) -> Any:
    """The estimates and their errors for each row of rates, which has one for each cell."""

    def one(rates: tuple[Array, Array]) -> tuple[Array, Array]:
        false, lost = (each[links.cell] for each in rates)
        found = method.estimate(replace(links, mismatch_rate=false, missed_rate=lost)).estimate
        return found.params, jnp.sqrt(jnp.diag(found.cov))

    return map_lanes(one, (mismatch, missed), len(links.frequency))


def _among_links(links: Links) -> Estimate:
    """Regress (y − f ȳ)/(1 − f), which has a true link's mean if ȳ is a stranger's."""
    rate = links.mismatch_rate

    def unmixed(weights: Array) -> Links:
        parts = jnp.stack([links.response, jnp.ones_like(rate)]) * (weights / (1 - rate))[None, :]
        total, size = parts.sum(1) if links.block is None else own_group_total(parts, links.block)
        stranger = ratio_or(total, size, 0)
        return replace(links, response=(links.response - rate * stranger) / (1 - rate))

    return solve_links(lambda eta, link: link.residual(eta), unmixed(links.weights), refit=unmixed)


def _among_records(links: Links) -> Estimate:
    """False links fall at random on records with no true one, so unlinked records can cancel them.

    Each holds a stranger's response, and counts as that at minus the odds of a false link.
    """
    differs = jnp.atleast_2d(links.response != links.unlinked_response).any(axis=0)
    kinds = jnp.stack([links.linked, 1 - links.linked]) * differs[None, :]

    def counts(weights: Array) -> Array:
        linked, unlinked = own_group_total(kinds * weights[None, :], links.cell)
        return links.linked - kinds[1] * links.mismatch_rate * ratio_or(linked, unlinked, 0)

    both = replace(links, linked=jnp.ones_like(links.linked))
    return solve_counted(both, counts(links.weights), recount=counts)
