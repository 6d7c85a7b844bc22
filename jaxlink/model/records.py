"""Records behind the links: what a model is fitted to when some have no link, or several.

A correction says how much each link counts. That is turned here into rows for any model, and the
rows' effects on the estimates are turned back into the links'.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.factored import Factored
from jaxlink.engine.index import IndexEquations
from jaxlink.engine.newton import Root
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import own_group_total, ratio_or, standardise
from jaxlink.engine.status import Status
from jaxlink.model.counts import Counts, Effects, RowCounts
from jaxlink.model.links import Links

_SURE_LOG_ODDS = 10.0


class ModelRows(NamedTuple):
    """Each row counts `scale` times as much as its link, plus `rest`. With no scale, they are one.

    There are as many rows as links, or twice as many: every link, and then its record unlinked.
    """

    links: Links
    scale: Array | None = None
    rest: Array | None = None
    states: int = 1
    # From effects on the scale to those on each link's weighted count, and on its weight.
    through_scale: Callable[[Array], tuple[Array, Array]] | None = None
    status: Any = Status.CONVERGED.value
    details: dict[str, Array] = {}  # noqa: RUF012

    def counts(self, counts: Array | None) -> Any:
        if self.scale is None:
            return counts
        scaled = self.scale if counts is None else self.scale * jnp.tile(counts, self.states)
        return scaled if self.rest is None else scaled + self.rest

    def noisy_counts(self, counts: Counts) -> RowCounts:
        noise = counts.noise
        if self.scale is not None:
            noise = self.scale**2 * jnp.tile(noise, self.states)
        return RowCounts(self.counts(counts.value), self.counts(counts.expected), noise)

    def per_link(self, values: Array) -> Array:
        return sum(jnp.split(values, self.states, axis=-1))  # type: ignore[return-value]

    def effects(self, scores: Factored) -> Effects:
        """From those of each row when it counts once."""
        if self.scale is None:
            return Effects(scores)
        unit = scores.dense()
        own = self.per_link(unit * self.scale[None, :])
        if self.through_scale is not None:
            by_count, by_weight = jax.vmap(self.through_scale)(unit)
            return Effects(Factored(own + by_count), by_weight)
        base = None if self.rest is None else self.per_link(unit * self.rest[None, :])
        return Effects(Factored(own), base)


def model_rows(links: Links, counts: Array | None) -> ModelRows:
    if links.linked is None:
        return ModelRows(links)
    if links.unlinked_response is not None:
        return _in_two_states(links)
    if links.link_predictors is not None:
        return _reweighted(links, links.linked if counts is None else links.linked * counts)
    return ModelRows(links, links.linked)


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


def counts_at_face_value(links: Links) -> Array | None:
    """None if every link counts once. Where only one of a record's can be true, they share it."""
    return record_share(links) if has_rivals(links) else None


def face_value(links: Links) -> Array:
    counts = counts_at_face_value(links)
    return jnp.ones_like(links.frequency) if counts is None else counts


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


def _in_two_states(links: Links) -> ModelRows:
    """Σ v ψ(as linked) + (1 − Σ v) ψ(as unlinked), with v the count over 1 − the missed rate."""
    found = links.linked if links.missed_rate is None else links.linked / (1 - links.missed_rate)
    share = record_share(links)
    if links.subgroup is not None:
        found, share = found * links.subgroup, share * links.subgroup
    rest = jnp.append(jnp.zeros_like(found), share)
    return ModelRows(_both_states(links), jnp.append(found, -found), rest, states=2)


def _both_states(links: Links) -> Links:
    as_linked = replace(links, arrangement=None, linked=None, unlinked_response=None)
    offset = links.offset if links.unlinked_offset is None else links.unlinked_offset
    as_unlinked = replace(as_linked, response=links.unlinked_response, offset=offset)
    both = jax.tree.map(lambda *halves: jnp.concatenate(halves, axis=-1), as_linked, as_unlinked)
    return replace(both, arrangement=links.arrangement)


def link_model_fit(
    terms: Array, counted: Array, records: Array, frequency: Array
) -> tuple[Array, IndexEquations, Root]:
    """A logistic regression of the rows' weighted counts, each out of so many records."""
    ones = jnp.ones_like(counted)
    z = jnp.vstack([ones, standardise(terms, frequency)])

    def residual(eta: Array, row: tuple[Array, Array]) -> Array:
        return row[0] - row[1] * true_link_chance(eta)

    equations = IndexEquations(residual, z, (counted, records), ones, jnp.zeros(len(z), z.dtype))
    return z, equations, find_root(equations, jnp.zeros(len(z), z.dtype))


def _reweighted(links: Links, counts: Array) -> ModelRows:
    """Each link stands for 1/P(truly linked) records, by a logistic regression of their counts."""
    ones, share, counted = jnp.ones_like(counts), record_share(links), links.weights * counts
    z, equations, root = link_model_fit(
        links.link_predictors, counted, links.weights * share, links.frequency
    )

    def scale_given(counted: Array, weights: Array) -> Array:
        # One Newton step has the same derivative as solving again.
        total = equations.total_with(root.params, (counted * links.linked, weights * share), ones)
        return links.linked / true_link_chance((root.params - root.inverse @ total) @ z)

    scale, pull = jax.vjp(scale_given, counted, links.weights)
    details = {"link_weight": scale, "link_count": counts}
    return ModelRows(links, scale, None, 1, lambda u: pull(u * counted), root.status, details)


def true_link_chance(log_odds: Array) -> Array:
    # Corrected counts may average 1 or more in a group. Rising past 1, this still has a root.
    return jax.nn.sigmoid(log_odds) + jnp.maximum(log_odds - _SURE_LOG_ODDS, 0) ** 2 / 100
