"""Estimates under assumed rates of false and of missed links."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.rows import own_group_total, ratio_or
from jaxlink.engine.variance import Estimate, sandwich, stacked_scores
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import RECORD_INPUTS
from jaxlink.methods.estimator import Estimator, Fitted, solve_model
from jaxlink.methods.exchanged import exchanged_cox, exchanged_glm, require_blocks_within_strata
from jaxlink.model.counts import Counts
from jaxlink.model.cox import Cox
from jaxlink.model.glm import Family
from jaxlink.model.links import Links
from jaxlink.model.records import face_value, for_records, only_subgroup
from jaxlink.model.sample import Sample
from jaxlink.runtime.batching import map_lanes

# Estimates under assumed rates of false and of missed links, which need no review.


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


# What each unlinked record would hold if it had been falsely linked.


_MOST_DRAWS = 1_000_000


def has_follow_up(sample: Sample) -> bool:
    """Whether a link ends a record's time, be that a survival time or its log in an offset."""
    if not sample.link_is_outcome or isinstance(sample.model, Cox):
        return sample.link_is_outcome
    return bool(np.any(sample.offset != sample.records.unlinked_offset))


def check_per_time(sample: Sample) -> None:
    if not has_follow_up(sample):
        raise JaxlinkError(
            "per_time needs a follow-up that a link ends: give linked, and if_unlinked with a "
            "survival time or the person-time of an offset."
        )


def with_strangers(sample: Sample, *, per_time: bool) -> Sample:
    """Give unlinked records the response of a link in their cell.

    A stranger's date knows nothing of the record, so it falls evenly over the record's follow-up.
    """
    sample = sample if sample.weighting.frequency is None else _record_by_record(sample)
    records, cell, random = sample.records, sample.cell, np.random.default_rng(0)
    order = _by_value(sample)
    source = _drawn_links(sample, order, random)
    if not has_follow_up(sample):
        return sample.with_values(y=sample.y[source])
    elapsed, lot = 1 - random.random((2, sample.rows))[:, np.argsort(order)]

    def kept(length: np.ndarray) -> np.ndarray:
        longest = np.zeros(cell.max() + 1)
        np.maximum.at(longest, cell, length)
        is_drawn = lot * longest[cell] <= length if per_time else True
        return np.where(is_drawn, source, np.arange(sample.rows))

    if not isinstance(sample.model, Cox):
        source = kept(np.exp(records.unlinked_offset))
        is_ended = ~sample.linked & (sample.offset != records.unlinked_offset)[source]
        offset = sample.offset + is_ended * np.log(elapsed)
        return sample.with_values(y=sample.y[source], offset=offset)
    *entry, time, status = sample.y
    *_, end, status_at_end = records.unlinked_response
    start, times = entry[0] if entry else 0, np.unique(time)
    source = kept(end - start)
    # Only times that occur, so that strangers' times tie as the links' do.
    drawn = times[np.searchsorted(times, np.minimum(start + elapsed * (time - start), time))]
    is_ended = ~sample.linked & ((time != end) | (status != status_at_end))[source]
    return sample.with_values(y=[*entry, np.where(is_ended, drawn, time), status[source]])


def _record_by_record(sample: Sample) -> Sample:
    """One draw for all of a row's records would add noise that the variance does not see."""
    frequency = sample.frequency
    parts = np.ceil(frequency * min(1, _MOST_DRAWS / frequency.sum())).astype(int)
    rows = np.repeat(np.arange(sample.rows), parts)
    place = np.arange(len(rows)) - np.searchsorted(rows, rows)
    return sample.taken(rows).with_values(weights=(frequency[rows] + place) // parts[rows])


def _by_value(sample: Sample) -> np.ndarray:
    """By cell and then by the rows' own values, so that sorting the file changes nothing."""
    offset = sample.for_every_row(sample.offset, 0)
    values = [*sample.x, *np.atleast_2d(sample.y), offset, sample.weights]
    key = sum(column * np.sqrt(2 + at) for at, column in enumerate(values))
    return np.lexsort(np.array([key, sample.cell]))


def _drawn_links(sample: Sample, order: np.ndarray, random: np.random.Generator) -> np.ndarray:
    source, linked = np.arange(sample.rows), sample.linked
    weights = sample.weights * sample.record_share
    for rows in np.split(order, np.cumsum(np.bincount(sample.cell))[:-1]):
        links, others = rows[linked[rows]], rows[~linked[rows]]
        if (total := weights[links].sum()) > 0:
            source[others] = random.choice(links, len(others), p=weights[links] / total)
    return source
