"""Records behind the links: what a model is fitted to when some have no link, or several.

A correction says how much each link counts. That is turned here into rows for any model, and the
rows' effects on the estimates are turned back into the links'.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.factored import Factored
from jaxlink.engine.rows import own_group_total, ratio_or
from jaxlink.model.counts import Counts, Effects, RowCounts
from jaxlink.model.levelling import levelled, own_basis, reweighted
from jaxlink.model.links import Links
from jaxlink.model.smoother import Smoother


class ModelRows(NamedTuple):
    """The links, or twice as many rows: every link, and then its record with no true link."""

    links: Links
    share: Array | None = None  # with both states, how much of a record each link's row is
    inside: Array | None = None  # 1 in a subgroup, where the other rows count for nothing

    def counts(self, counts: Array) -> Array:
        """Σ c ψ(as linked) + (1 − Σ c) ψ(as unlinked), over a record's links."""
        return self._within(
            counts if self.share is None else jnp.append(counts, self.share - counts)
        )

    def noisy_counts(self, counts: Counts) -> RowCounts:
        noise = jnp.zeros_like(counts.value) if counts.noise is None else counts.noise.variance
        noise = self._within(noise if self.share is None else jnp.tile(noise, 2))
        # Levelling fills up a total that the review has emptied, which must not pass for steady.
        expected = counts.expected if counts.shift is None else counts.expected + counts.shift
        return RowCounts(self.counts(counts.value), self.counts(expected), noise)

    def per_link(self, values: Array) -> Array:
        return values if self.share is None else jnp.add(*jnp.split(values, 2, axis=-1))

    def effects(self, scores: Factored) -> Effects:
        """The links', from those of each row when it counts once."""
        scores = scores if self.inside is None else scores.times(self.inside)
        if self.share is None:
            return Effects(scores)
        linked, unlinked = jnp.split(scores.dense(), 2, axis=-1)
        return Effects(Factored(linked - unlinked), Factored(unlinked, factor=self.share))

    def _within(self, values: Array) -> Array:
        return values if self.inside is None else values * self.inside


def model_rows(links: Links) -> ModelRows:
    if links.unlinked_response is None:
        return ModelRows(links, inside=links.subgroup)
    both = _both_states(links)
    return ModelRows(both, record_share(links), both.subgroup)


def for_records(links: Links, counts: Counts, *, levels: bool = False) -> Counts:
    """A method's counts, scaled for the records that no true link shows.

    Where the link is the outcome every record counts already, and only missed events are left.
    """
    if links.linked is not None:
        missed = 0 if links.missed_rate is None else links.missed_rate
        counts = counts.scaled(links.linked / (1 - missed))
    if links.unlinked_response is not None:
        return counts
    if levels and not links.many_links:
        return levelled(links, counts, record_share(links))
    if links.link_predictors is not None:
        return reweighted(links, counts, record_share(links))
    return counts


def with_predicted_responses(links: Links, counts: Counts, pilot: Array) -> Links:
    """For levelled counts c, and a model whose fitted mean μ can run away at an extreme x.

    No polynomial levels x·μ, so the slope would hang on whether a few such links are true. But μ
    needs no link. With a prediction m of the response as what an unlinked record has, a record
    adds c·x(y − m) + x(m − μ), in which μ counts once.
    """
    is_all_own = not (links.brings_covariates or links.subgroup_is_brought)
    if not (counts.levellings and links.model.has_runaway_mean and is_all_own):
        return links
    # With the pilot's μ among its columns, m can follow a mean that does run away.
    basis = own_basis(links, more=links.model.mean(links.index(pilot))[None])
    smoother = Smoother.of(basis, counts.steady_or_value, links.weights)
    return replace(links, unlinked_response=smoother.fitted(links.response, links.weights))


def record_share(links: Links) -> Array:
    """One over the number of rows that a row's record has."""
    ones = jnp.ones_like(links.frequency)
    if links.record is None:
        return ones
    return ratio_or(ones, own_group_total(ones * (links.frequency > 0), links.record), 0)


def log_record_share(links: Links) -> Array:
    return jnp.log(jnp.maximum(record_share(links), 1e-9))  # A padded row has no share.


def has_rivals(links: Links) -> bool:
    """Whether a record may have several candidates, of which only one can be true."""
    return links.record is not None and not links.many_links


def face_value(links: Links) -> Array:
    """Every link counts once. Where only one of a record's can be true, they share that."""
    return record_share(links) if has_rivals(links) else jnp.ones_like(links.frequency)


def uncorrected(links: Links) -> Links:
    return only_subgroup(replace(links, missed_rate=None, link_predictors=None))


def only_subgroup(links: Links) -> Links:
    if links.subgroup is None:
        return links
    return replace(links, frequency=links.frequency * links.subgroup, subgroup=None)


def only_links(links: Links) -> Links:
    if links.linked is None:
        return links
    return replace(links, frequency=links.frequency * links.linked, linked=None)


def arrangement_of(links: Links) -> Any:
    """What the model needs of its rows, however they count."""
    return links.model.arrange(links if links.unlinked_response is None else _both_states(links))


def has_one_true_link_at_most(links: Links) -> Array:
    if not has_rivals(links) or links.reviewer_accuracy is not None:
        return jnp.asarray(True)
    known = jnp.asarray(links.review == 1) | (links.safe == 1)
    return jnp.all(own_group_total(known * links.frequency, links.record) <= 1)


def _both_states(links: Links) -> Links:
    as_linked = replace(links, arrangement=None, linked=None, unlinked_response=None)
    offset = links.offset if links.unlinked_offset is None else links.unlinked_offset
    as_unlinked = replace(as_linked, response=links.unlinked_response, offset=offset)
    both = jax.tree.map(lambda *halves: jnp.concatenate(halves, axis=-1), as_linked, as_unlinked)
    return replace(both, arrangement=links.arrangement)
