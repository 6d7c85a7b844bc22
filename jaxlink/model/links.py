"""Linked data as arrays: what every estimator receives."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.rows import Weighting, weighted_mean
from jaxlink.inputs import FIELDS
from jaxlink.model.glm import BINOMIAL
from jaxlink.model.model import Model

_STATIC = {"static": True}
Class = TypeVar("Class", bound=type)


def unbiased(said: Any, accuracy: Any) -> Any:
    """From the decisions of reviewers who err at known rates, what has the mean of the truth."""
    if accuracy is None:
        return said
    sensitivity, specificity = accuracy
    return (said - (1 - specificity)) / (sensitivity + specificity - 1)


def reviewer_noise(match_prob: Any, accuracy: Any) -> Any:
    """The variance that reviewers' errors add to `unbiased`."""
    sensitivity, specificity = accuracy
    if_true, if_false = sensitivity * (1 - sensitivity), specificity * (1 - specificity)
    spread = match_prob * if_true + (1 - match_prob) * if_false
    return spread / (sensitivity + specificity - 1) ** 2


def _with_a_field_for_each_input(cls: Class) -> Class:
    for name in (name for name in FIELDS.values() if name not in cls.__annotations__):
        cls.__annotations__[name] = Any
        setattr(cls, name, None)
    return cls


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
@_with_a_field_for_each_input
class Links:
    """Every link, with rows on the last axis; or one link, as an estimating function sees it.

    Each input of `fit`, such as `safe` or `block`, is a field too. One that was not given is None.
    """

    x: Any
    response: Any
    frequency: Any
    review: Any = None  # 1, 0, a mean of decisions, or NaN where not reviewed
    review_prob: Any = None  # read on reviewed links only
    offset: Any = None
    mismatch_rate: Any = None
    score: Any = None
    safe: Any = None
    reviewer_accuracy: Any = None
    predictors: Any = None
    linked: Any = None
    record: Any = None
    missed_rate: Any = None
    link_predictors: Any = None
    unlinked_response: Any = None
    unlinked_offset: Any = None
    sampling_weight: Any = None
    match_prob: Any = None  # π at the observed response
    match_prob0: Any = None
    match_prob1: Any = None
    cell: Any = None  # the same code for the same x, where x is discrete
    match_design: Any = None  # a whole model of π: at the observed response, at 0, and at 1
    order: Any = None  # what `model.row_order` returned
    arrangement: Any = None  # what `model.arrange` returned
    family: Any = field(default=BINOMIAL, metadata=_STATIC)  # the model
    has_intercept: bool = field(default=True, metadata=_STATIC)
    unequal_review: bool = field(default=False, metadata=_STATIC)
    many_links: bool = field(default=False, metadata=_STATIC)  # may be true for one record
    most_reviewed: int | None = field(default=None, metadata=_STATIC)  # rows, where that is known

    if TYPE_CHECKING:

        def __getattr__(self, input: str) -> Any: ...

    @property
    def model(self) -> Model:
        return self.family

    @property
    def reviewed(self) -> Array:
        return jnp.zeros_like(self.frequency, bool) if self.review is None else self.review >= 0

    @property
    def matched(self) -> Array:
        """1 for a link reviewed and found true, else 0; or what has that mean, if reviewers err."""
        if self.review is None:
            return jnp.zeros_like(self.frequency)
        return jnp.where(self.reviewed, unbiased(self.review, self.reviewer_accuracy), 0)

    def reviewer_noise(self, match_prob: Array) -> Any:
        if self.reviewer_accuracy is None:
            return 0
        return (self.doubtful > 0) * reviewer_noise(match_prob, self.reviewer_accuracy)

    @property
    def doubtful(self) -> Array:
        """The frequency of each link that is not safe. An unlinked record is no link."""
        frequency = self.frequency if self.linked is None else self.frequency * self.linked
        return frequency if self.safe is None else frequency * (self.safe == 0)

    @property
    def review_weight(self) -> Array:
        """R/p, whose mean is 1 whatever the link."""
        return self.reviewed / jnp.where(self.reviewed, self.review_prob, 1)

    def corrected(self, match_prob: Array) -> Array:
        """π + (R/p)(D − π), whose mean is that of D whatever π is."""
        return match_prob + self.review_weight * (self.matched - match_prob)

    def residual(self, eta: Array) -> Array:
        """y − μ, or for a gamma response (y − μ)/μ."""
        return self.family.residual(self.response, eta)

    def index(self, beta: Array) -> Array:
        """x'β plus any offset."""
        return beta @ self.x if self.offset is None else beta @ self.x + self.offset

    @property
    def weighting(self) -> Weighting:
        cluster = self.record if self.cluster is None else self.cluster
        return Weighting(self.frequency, self.sampling_weight, cluster)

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

    def with_safe_unseen(self) -> "Links":
        """Safe links and unlinked records are outside the review, and its default chance."""
        if (self.safe is None and self.linked is None) or self.review is None:
            return self
        inside = self.doubtful > 0 if self.linked is not None else self.safe == 0
        links = replace(self, review=jnp.where(inside, self.review, jnp.nan))
        share = weighted_mean(links.reviewed, self.doubtful)
        given = share if self.review_prob is None else self.review_prob
        return replace(links, review_prob=jnp.where(inside, given, 1))

    def with_review_prob(self) -> "Links":
        """Take the reviewed share as the review probability, unless one was given."""
        if self.review is None or self.review_prob is not None:
            return self
        return replace(
            self, review_prob=jnp.broadcast_to(self.reviewed_share, self.frequency.shape)
        )
