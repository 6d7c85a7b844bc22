"""Linked data as arrays: what every estimator receives."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.rows import Weighting, ratio_or, weighted_mean
from jaxlink.linkage.families import BINOMIAL, Family

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Links:
    """Every link, with rows on the last axis; or one link, as an estimating function sees it.

    An input that was not given is None.
    """

    x: Any
    response: Any
    frequency: Any
    review: Any = None  # 1, 0, or NaN where not reviewed
    review_prob: Any = None  # read on reviewed links only
    offset: Any = None
    sampling_weight: Any = None
    cluster: Any = None
    match_prob: Any = None  # π at the observed response
    match_prob0: Any = None
    match_prob1: Any = None
    cell: Any = None  # the same code for the same x, where x is discrete
    predictors: Any = None  # of match status, beyond x and the response
    match_design: Any = None  # a whole model of π: at the observed response, at 0, and at 1
    safe: Any = None
    mismatch_rate: Any = None
    block: Any = None
    audit_size: Any = None
    family: Family = field(default=BINOMIAL, metadata=_STATIC)
    has_intercept: bool = field(default=True, metadata=_STATIC)
    unequal_review: bool = field(default=False, metadata=_STATIC)

    @property
    def reviewed(self) -> Array:
        return jnp.zeros_like(self.response, bool) if self.review is None else self.review >= 0

    @property
    def matched(self) -> Array:
        """1 for a link reviewed and found true, else 0."""
        if self.review is None:
            return jnp.zeros_like(self.response)
        return (self.review == 1).astype(self.response.dtype)

    @property
    def review_weight(self) -> Array:
        """R/p, whose mean is 1 whatever the link."""
        return self.reviewed / jnp.where(self.reviewed, self.review_prob, 1)

    def residual(self, eta: Array) -> Array:
        """y − μ, or for a gamma response (y − μ)/μ."""
        return self.family.residual(self.response, eta)

    def index(self, beta: Array) -> Array:
        """x'β plus any offset."""
        return beta @ self.x if self.offset is None else beta @ self.x + self.offset

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.frequency, self.sampling_weight, self.cluster)

    @property
    def weights(self) -> Array:
        return self.weighting.combined

    @property
    def covariates(self) -> Array:
        """What the response's mean depends on: x without its intercept, and any offset."""
        varying = self.x[1:] if self.has_intercept else self.x
        return varying if self.offset is None else jnp.concatenate([varying, self.offset[None]])

    @property
    def reviewed_share(self) -> Array:
        return weighted_mean(self.reviewed.astype(self.frequency.dtype), self.frequency)

    def with_match_probs(self, if_zero: Array, if_one: Array) -> "Links":
        observed = jnp.where(self.response == 1, if_one, if_zero)
        return replace(self, match_prob=observed, match_prob0=if_zero, match_prob1=if_one)

    def with_review_prob(self) -> "Links":
        """Take the reviewed share as the review probability, unless one was given."""
        if self.review is None or self.review_prob is not None:
            return self
        return replace(self, review_prob=jnp.broadcast_to(self.reviewed_share, self.response.shape))


def moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean of each column and the reciprocal of its standard deviation (0 if constant)."""
    # Measured from the first row, a constant column has a variance of exactly zero.
    shifted = values - values[..., :1]
    mean = weighted_mean(shifted, weights)
    variance = weighted_mean((shifted - mean[..., None]) ** 2, weights)
    per_unit = jnp.where(variance > 0, jnp.sqrt(ratio_or(jnp.ones_like(mean), variance, 1)), 0)
    return values[..., 0] + mean, per_unit


def standardise(values: Array, weights: Array) -> Array:
    mean, per_unit = moments(values, weights)
    return (values - mean[..., None]) * per_unit[..., None]
