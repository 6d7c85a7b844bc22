"""Cox's regression for responses exchanged at random within blocks (after Vo et al., 2024)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.correction.estimator import Fitted, naive_fit
from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import gram
from jaxlink.engine.newton import Evaluation
from jaxlink.engine.psi.counts import representatives
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import own_group_total, ratio_or
from jaxlink.engine.variance import design_outer_sum, sandwich, stacked_scores
from jaxlink.errors import JaxlinkError
from jaxlink.model.links import Links
from jaxlink.model.partial_likelihood import PartialLikelihood
from jaxlink.model.sample import Sample

# A corrected risk set below this share of the uncorrected one is mostly noise, and may be negative.
_LEAST_SHARE = 0.1


class _Unmixed(Equations):
    """Cox's score with each function u of x replaced by u + c (u − its block's mean).

    Where c varies within a block, the part that is taken off is a mean weighted by c.
    """

    def __init__(self, links: Links, stretch: Array) -> None:
        self.plain = PartialLikelihood(links, None)
        self.weights, self.block, self.stretch = links.weights, links.block, stretch

    def block_total(self, values: Array) -> Array:
        return jnp.sum(values) if self.block is None else own_group_total(values, self.block)

    def unmixing_of(self, weights: Array, stretch: Array) -> Callable[[Array], Array]:
        size, false = self.block_total(weights * (1 + stretch)), weights * stretch
        return lambda u: (1 + stretch) * (u - ratio_or(self.block_total(false * u), size, 0))

    def at_risk(self, params: Array, weights: Array, stretch: Array) -> Array:
        ratios = jnp.exp(params @ self.plain.x + self.plain.offset)
        return self.plain.events.at_risk(weights * self.unmixing_of(weights, stretch)(ratios))

    def total_with(self, params: Array, weights: Array, stretch: Array) -> Array:
        events, unmixed = self.plain.events, self.unmixing_of(weights, stretch)
        counted = events.weights(weights * unmixed(jnp.ones_like(weights)))

        def loglik(beta: Array) -> Array:
            own = events.happened * weights * unmixed(beta @ self.plain.x)
            return jnp.sum(own - counted * jnp.log(self.at_risk(beta, weights, stretch)))

        return jax.grad(loglik)(params)

    def evaluate(self, params: Array) -> Evaluation:
        def total(beta: Array) -> tuple[Array, Array]:
            return (self.total_with(beta, self.weights, self.stretch),) * 2

        jacobian, value = jax.jacfwd(total, has_aux=True)(params)
        return Evaluation(value, jacobian, jnp.abs(self.plain.x) @ self.plain.counted)

    def scores(self, params: Array) -> Array:
        return stacked_scores(lambda w: self.total_with(params, w, self.stretch), self.weights)


def exchanged_cox(links: Links, rate: Array, audit_size: Array | None) -> Fitted:
    first, stretch = naive_fit(links), rate / (1 - rate)
    whole = _Unmixed(links, stretch)
    corrected, plain = (
        whole.at_risk(first.params, links.weights, c) for c in (stretch, 0 * stretch)
    )
    is_unsteady = corrected < _LEAST_SHARE * plain
    links, left_out = links.model.without_events(links, is_unsteady)  # type: ignore[attr-defined]
    equations = _Unmixed(links, stretch)
    root = find_root(equations, first.params)
    scores = equations.scores(root.params)
    meat = design_outer_sum(scores, links.weighting)
    if audit_size is not None:
        by_link = jax.jacrev(equations.total_with, 2)(root.params, links.weights, stretch)
        by_block = jax.vmap(lambda row: equations.block_total(row) + 0 * row)(by_link)
        frequency, size = links.frequency, equations.block_total(links.frequency)
        # The variance of the estimate of 1/(1 − rate), spread evenly over the block's links.
        unseen = jnp.maximum(1 - ratio_or(audit_size, size, 1), 0) / jnp.maximum(audit_size - 1, 1)
        meat += gram(by_block, unseen * rate / (1 - rate) ** 3 * ratio_or(frequency, size, 0))
    estimate = sandwich(equations, root, links.weighting, scores=scores, meat=meat)
    rate = (stretch / (1 + stretch)) @ links.weights / jnp.sum(links.weights)
    return Fitted(estimate.after(first.status), None, {"mismatch_rate": rate}, first, left_out)


def require_blocks_within_strata(sample: Sample) -> None:
    strata, block = (
        sample.arrays.get("strata"),
        sample.arrays.get("block", np.zeros(sample.rows, int)),
    )
    if strata is not None and np.any(strata != strata[representatives(block)][block]):
        raise JaxlinkError(
            "With strata(), each block must lie within one stratum, since baselines differ. Give "
            "such blocks, or make the strata a term."
        )
