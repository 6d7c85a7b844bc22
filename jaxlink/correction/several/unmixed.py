"""Linear regression where several links each exchange their own columns (Kim and Chambers, 2012).

A product of columns from different files has its true mean once each is unmixed in its own blocks.
Columns from one file move together, so it is their product that is unmixed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.correction.exchanged import block_total, unmixing
from jaxlink.engine.equations import SampleEquations
from jaxlink.engine.factored import Factored, gram
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.engine.variance import Estimate, design_outer_sum, sandwich, stacked_scores
from jaxlink.model.counts import Counts, Effects
from jaxlink.model.links import Links


class Exchange(NamedTuple):
    rate: Array
    block: Array | None
    audit_size: Array | None
    columns: tuple[int, ...]  # that it brings, of the design and then the response


def unmixed_regression(
    links: Links, exchanges: Sequence[Exchange], counts: Counts | None
) -> Estimate:
    """`counts` are those of any links that were reviewed."""
    centre = weighted_mean(links.x, links.weights).at[0].set(0) * links.has_intercept
    response = links.response if links.offset is None else links.response - links.offset
    values = jnp.vstack([links.x - centre[:, None], response])
    rates = [own.rate for own in exchanges]
    inside = jnp.ones_like(response) if links.subgroup is None else links.subgroup

    def scores(beta: Array, weights: Array, rates: Sequence[Array]) -> Array:
        parts = values * jnp.append(-beta, 1)[:, None]
        unmixes = [
            unmixing(replace(links, block=own.block), weights, rate)
            for own, rate in zip(exchanges, rates, strict=True)
        ]
        unmixed, within = values, jnp.zeros_like(values)
        for own, unmix in zip(exchanges, unmixes, strict=True):
            at = np.array(own.columns)
            unmixed = unmixed.at[at].set(jax.vmap(unmix)(values[at]))
            residual = jnp.sum(parts[at], axis=0)
            within = within.at[at].set(
                jax.vmap(unmix)(values[at] * residual) - unmixed[at] * unmix(residual)
            )
        return (unmixed * (jnp.append(-beta, 1) @ unmixed) + within)[:-1] * inside

    value, held_out = (1, 1) if counts is None else (counts.value, counts.held_out)
    equations = SampleEquations(
        lambda beta: scores(beta, links.weights, rates) * value, links.weights, centre
    )
    root = find_root(equations, jnp.zeros_like(centre))

    def totals(weights: Array, rates: list[Array]) -> Array:
        return scores(root.params, weights, rates) @ (weights * held_out)

    effects = stacked_scores(lambda weights: totals(weights, rates), links.weights)
    if counts is None:
        meat = design_outer_sum(effects, links.weighting)
    else:
        spread = counts.spread(Effects(Factored(scores(root.params, links.weights, rates))))
        meat = spread._replace(seen=Factored(effects)).variance(links.weighting)
    for at, own in enumerate(exchanges):
        if own.audit_size is not None:
            by_block = block_total(jax.jacrev(totals, 1)(links.weights, rates)[at], own.block)
            share = ratio_or(links.frequency, block_total(links.frequency, own.block), 0)
            meat += gram(by_block, share * own.rate * (1 - own.rate) / own.audit_size)
    return sandwich(equations, root, links.weighting, scores=effects, meat=meat)
