"""Responses exchanged at random within blocks, at a known rate f.

A function u of a link's own record is unmixed as (u − f ū)/(1 − f), where ū is its block's mean.
Its product with any function of the response then has the mean that it has on true links.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import gram
from jaxlink.engine.newton import Evaluation
from jaxlink.engine.psi.collapse import representatives
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import own_group_total, ratio_or, weighted_mean
from jaxlink.engine.variance import Estimate, design_outer_sum, sandwich, stacked_scores
from jaxlink.errors import JaxlinkError
from jaxlink.linkage.parts import Values
from jaxlink.methods.estimator import Fitted, naive_fit
from jaxlink.model.counts import Counts, Noise
from jaxlink.model.glm import index_equations
from jaxlink.model.links import Links
from jaxlink.model.partial_likelihood import PartialLikelihood
from jaxlink.model.records import for_records, only_subgroup
from jaxlink.model.sample import Sample

# A corrected risk set below this share of the uncorrected one is mostly noise, and may be negative.
_LEAST_SHARE = 0.1
# A subgroup's own people may all leave while strangers stay, and the slightest error in the rate
# then swamps what is left. Naive hazard ratios hide that, so a cautious fit comes first.
_LEAST_SHARES_IN_A_SUBGROUP = (0.9, 0.7)
# Some totals, as a function of the links' weights and of their rates.
Totals = Callable[[Array, Array], Array]


def block_total(values: Array, block: Array | None) -> Array:
    if block is None:
        return jnp.broadcast_to(jnp.sum(values, axis=-1, keepdims=True), values.shape)
    return own_group_total(values, block)


def unmixing(links: Links, weights: Array, rate: Array) -> Callable[[Array], Array]:
    """Where f varies within a block, the part that is taken off is a mean weighted by its odds."""
    weights = weights if links.linked is None else weights * links.linked
    size, false = block_total(weights / (1 - rate), links.block), weights * rate / (1 - rate)
    return lambda u: (u - ratio_or(block_total(false * u, links.block), size, 0)) / (1 - rate)


def stands_for(links: Links, weights: Array) -> Array:
    """How many of the subgroup's records each link stands for: 0 outside it, and 1 as a rule."""
    inside = jnp.ones_like(weights) if links.subgroup is None else links.subgroup
    if links.link_predictors is None:
        return inside
    own = only_subgroup(replace(links, frequency=weights, sampling_weight=None))
    return inside * for_records(own, Counts(jnp.ones_like(weights), own.weighting)).value


def variance_of(totals: Totals, links: Links, audit_size: Array | None) -> tuple[Array, Array]:
    """Each link's effect on the totals, and their covariance, with that of any audited rates."""
    rate = links.mismatch_rate
    scores = stacked_scores(lambda weights: totals(weights, rate), links.weights)
    spread = design_outer_sum(scores, links.weighting)
    if audit_size is None:
        return scores, spread
    by_block = block_total(jax.jacrev(totals, 1)(links.weights, rate), links.block)
    # Each block's term is spread evenly over its links.
    share = ratio_or(links.frequency, block_total(links.frequency, links.block), 0)
    return scores, spread + gram(by_block, share * ratio_or(rate * (1 - rate), audit_size, 0))


@dataclass(frozen=True)
class UnmixedCounts(Counts):
    """A subgroup's own links count for more, and strangers' responses for less than nothing."""

    links: Links

    @staticmethod
    def of(links: Links) -> "UnmixedCounts":
        value = _unmixed_subgroup(links, links.weights, links.mismatch_rate)
        variance = (value - stands_for(links, links.weights)) ** 2
        noise = Noise(value, variance, value, 0 * value)
        return UnmixedCounts(value, links.weighting, links, noise=noise)

    def variance(self, effects: Any) -> Array:
        """The unmixing is estimated from the links, so each moves the totals through it too."""

        def totals(weights: Array, rate: Array) -> Array:
            return effects.unit.dense() @ (weights * _unmixed_subgroup(self.links, weights, rate))

        return variance_of(totals, self.links, self.links.audit_size)[1]


def _unmixed_subgroup(links: Links, weights: Array, rate: Array) -> Array:
    """Strata are copies of the same links, so each is unmixed by itself."""
    if links.strata is not None:
        blocks = 0 if links.block is None else links.block * (jnp.max(links.strata) + 1)
        links = replace(links, block=blocks + links.strata)
    return unmixing(links, weights, rate)(stands_for(links, weights))


def exchanged_glm(links: Links, audit_size: Array | None) -> Estimate:
    """Regress (y − f ȳ)/(1 − f), which has a true link's mean if ȳ is a stranger's."""

    def rows(weights: Array, rate: Array) -> tuple[Links, Array]:
        counted = weights / (1 - rate) * (1 if links.linked is None else links.linked)
        total, size = block_total(jnp.stack([counted * links.response, counted]), links.block)
        stranger = ratio_or(total, size, 0) if links.stranger_mean is None else links.stranger_mean
        unmixed = (links.response - rate * stranger) / (1 - rate)
        return replace(links, response=unmixed), stands_for(links, weights)

    own, multiplier = rows(links.weights, links.mismatch_rate)
    equations = index_equations(lambda eta, link: link.residual(eta), own, multiplier)
    root = find_root(equations, links.model.start(own))
    scores, meat = variance_of(
        lambda weights, rate: equations.total_with(root.params, rows(weights, rate), weights),
        links,
        audit_size,
    )
    return sandwich(equations, root, links.weighting, scores=scores, meat=meat)


class _UnmixedCox(Equations):
    """Cox's score with each function of x unmixed (after Vo et al., 2024)."""

    def __init__(self, links: Links) -> None:
        self.links, self.weights = links, links.weights
        self.plain = PartialLikelihood(links, links.linked)

    def _unmixing(self, weights: Array, rate: Array) -> Callable[[Array | int], Array]:
        unmixed, inside = unmixing(self.links, weights, rate), stands_for(self.links, weights)
        present = weights if self.links.linked is None else weights * self.links.linked
        return lambda u: present * unmixed(inside * u)

    def at_risk(self, params: Array, unmixed: Callable[[Array], Array]) -> Array:
        return self.plain.events.at_risk(
            unmixed(jnp.exp(params @ self.plain.x + self.plain.offset))
        )

    def total_with(self, params: Array, weights: Array, rate: Array) -> Array:
        events, unmixed = self.plain.events, self._unmixing(weights, rate)
        counted = events.weights(unmixed(1))

        def loglik(beta: Array) -> Array:
            own = events.happened * unmixed(beta @ self.plain.x)
            return jnp.sum(own - counted * jnp.log(self.at_risk(beta, unmixed)))

        return jax.grad(loglik)(params)

    def evaluate(self, params: Array) -> Evaluation:
        def total(beta: Array) -> tuple[Array, Array]:
            return (self.total_with(beta, self.weights, self.links.mismatch_rate),) * 2

        jacobian, value = jax.jacfwd(total, has_aux=True)(params)
        return Evaluation(value, jacobian, jnp.abs(self.plain.x) @ self.plain.counted)

    def scores(self, params: Array) -> Array:
        rate = self.links.mismatch_rate
        return stacked_scores(lambda weights: self.total_with(params, weights, rate), self.weights)

    def is_unsteady(self, params: Array, least_share: float) -> Array:
        rates = self.links.mismatch_rate, jnp.zeros_like(self.weights)
        corrected, plain = (self.at_risk(params, self._unmixing(self.weights, f)) for f in rates)
        return (corrected < least_share * plain) | (corrected <= 0)


def exchanged_cox(links: Links, audit_size: Array | None) -> Fitted:
    first = naive_fit(links)
    whole, params = _UnmixedCox(links), first.params
    for least_share in [_LEAST_SHARE] if links.subgroup is None else _LEAST_SHARES_IN_A_SUBGROUP:
        is_unsteady = whole.is_unsteady(params, least_share)
        steady, left_out = links.model.without_events(links, is_unsteady)  # type: ignore[attr-defined]
        equations = _UnmixedCox(steady)
        params = (root := find_root(equations, params)).params
    if audit_size is not None:  # An audit is a sample without replacement from its block.
        unseen = 1 - ratio_or(audit_size, block_total(links.frequency, links.block), 1)
        audit_size = ratio_or(jnp.maximum(audit_size - 1, 1), jnp.maximum(unseen, 0), 0)
    scores, meat = variance_of(partial(equations.total_with, root.params), links, audit_size)
    estimate = sandwich(equations, root, links.weighting, scores=scores, meat=meat)
    details = {"mismatch_rate": weighted_mean(links.mismatch_rate, links.weights)}
    return Fitted(estimate.after(first.status), None, details, first, left_out)


def require_blocks_within_strata(sample: Sample) -> None:
    strata, block = sample.strata, sample.for_every_row(sample.stated.block, 0)
    if strata is not None and np.any(strata != strata[representatives(block)][block]):
        raise JaxlinkError(
            "With strata(), each block must lie within one stratum, since baselines differ. Give "
            "such blocks, or make the strata a term."
        )


# Whether the data can have come from false links that bring a stranger's response.
#
# If so, a share r of any links that are picked by their covariates have the responses of their
# block. So no kind of response can be much rarer among them than r times its share in the block.


NO_STRANGERS = (
    "A stated rate assumes that a false link brings a stranger's value, and these data contradict "
    "that: some records' values are more alike than so many strangers' could be. The rate may "
    "still be right, since linkers join people who look alike. Give as block the columns that the "
    "linker matched on, or review some links."
)
_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7])  # of the links, that are looked at
_LEVEL = 1e-5  # of each look
_MOST_ROWS, _MOST_STRATA = 50_000, 50
_AUDIT_ERRORS = 3  # by which an audited rate may be too high


class Strangers:
    """The links in the order of how seldom their covariates go with each half of the responses."""

    def __init__(self, sample: Sample) -> None:
        y, links = np.atleast_2d(sample.y)[-1], sample.frequency * sample.linked
        middle = np.median(y[links > 0])
        is_high = y > middle if np.any(y[links > 0] > middle) else y >= middle
        block = sample.for_every_row(sample.stated.block, 0)
        size = np.bincount(block, links)[block]
        rows = np.flatnonzero(links * sample.in_subgroup * (size > 1))
        self.rows = rows = rows[:: len(rows) // _MOST_ROWS + 1]
        self.weights, self.is_high = links[rows], is_high[rows]
        self.share = (np.bincount(block, links * is_high)[block] - is_high)[rows] / (size[rows] - 1)
        self.predicted = self._predicted(sample)

    def _predicted(self, sample: Sample) -> np.ndarray:
        """Without each link's own response, or the order would itself make some look rare."""
        strata = sample.for_every_row(sample.strata, 0)[self.rows]
        dummies = strata == np.arange(min(strata.max(initial=0) + 1, _MOST_STRATA))[:, None]
        x = np.array([*(column[self.rows] for column in sample.x or ()), *dummies], float)
        x /= np.abs(x).max(axis=1, keepdims=True, initial=1e-9)
        solved = np.linalg.pinv((x * self.weights) @ x.T, hermitian=True) @ x
        leverage = np.minimum(np.sum(x * solved, axis=0), 1 - 1e-9)
        fitted = (solved @ (self.weights * self.is_high)) @ x
        return (fitted - leverage * self.is_high) / (1 - leverage)

    def contradict(self, rates: np.ndarray) -> bool:
        """`rates` are those of the sample's rows."""
        from scipy.special import pdtr

        halves = [(1, self.is_high, self.share), (-1, ~self.is_high, 1 - self.share)]
        for sign, is_inside, share in halves if len(self.rows) else ():
            # Rounded, so that links with the same covariates are never parted.
            key = np.round(sign * self.predicted, 2)
            for is_picked in key <= np.quantile(key, _SHARES)[:, None]:
                weights = self.weights * is_picked
                if pdtr(weights @ is_inside, weights @ (rates[self.rows] * share)) < _LEVEL:
                    return True
        return False


def require_strangers(sample: Sample) -> None:
    stated = sample.stated
    if stated.mismatch_rate is None or "stranger_mean" in sample.arrays:
        return
    if Strangers(sample).contradict(_lowest(sample, stated.mismatch_rate, stated.audit_size)):
        raise JaxlinkError(NO_STRANGERS)


def _lowest(sample: Sample, rate: Values, audit_size: Values) -> np.ndarray:
    rates = sample.for_every_row(rate, 0)
    error = np.sqrt(rates * (1 - rates) / sample.for_every_row(audit_size, np.inf))
    return np.maximum(rates - _AUDIT_ERRORS * error, 0)
