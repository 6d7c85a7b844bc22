"""Linked data as arrays: what every estimator receives."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.rows import SurveyDesign, Weighting, positions_of, weighted_mean
from jaxlink.engine.status import Status
from jaxlink.linkage.review import reviewer_noise, unbiased

_STATIC = {"static": True}
Given: TypeAlias = Array | Any  # checked as an array, and None where it was not given


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Links:
    """Every link, with rows on the last axis; or one link, as an estimating function sees it.

    A method of your own receives it. Each option of a linkage that holds values, such as `safe` or
    `block`, is a field of the same name. One that was not given is None.

    Attributes:
        x: The design, with a row for each coefficient.
        response: The linked response.
        frequency: How many links each row stands for. It is 0 on rows that only pad the data.
        review: 1, 0, a mean of decisions, or NaN where a link was not reviewed.
        match_prob: The chance π that a link is true, where that is known or has been estimated.
        family: The model.
    """

    x: Array
    response: Given
    frequency: Array
    review: Given = None
    review_prob: Given = None  # read on reviewed links only
    offset: Given = None
    mismatch_rate: Given = None
    score: Given = None
    safe: Given = None
    reviewer_accuracy: Given = None
    predictors: Given = None
    linked: Given = None
    record: Given = None
    missed_rate: Given = None
    link_predictors: Given = None
    unlinked_response: Given = None
    unlinked_offset: Given = None
    sampling_weight: Given = None
    match_prob: Given = None  # π at the observed response
    match_prob0: Given = None
    match_prob1: Given = None
    cell: Given = None  # the same code for the same x, where x is discrete
    match_design: Given = None  # a whole model of π: at the observed response, at 0, and at 1
    order: Given = None  # what `model.row_order` returned
    arrangement: Any = None  # what `model.arrange` returned
    family: Any = field(default=None, metadata=_STATIC)  # the model
    has_intercept: bool = field(default=True, metadata=_STATIC)
    unequal_review: bool = field(default=False, metadata=_STATIC)
    many_links: bool = field(default=False, metadata=_STATIC)  # may be true for one record
    most_reviewed: int | None = field(default=None, metadata=_STATIC)  # rows, where that is known
    block: Given = None
    audit_size: Given = None
    cluster: Given = None
    safe_false_rate: Given = None
    strata: Given = None
    subgroup: Given = None  # 0 on rows that are there only as strangers
    # If so, those rows are there to level on.
    subgroup_is_brought: bool = field(default=False, metadata=_STATIC)
    brings_covariates: bool = field(default=False, metadata=_STATIC)
    own: Given = None  # the records' own columns, where those are not the covariates
    own_levels: Given = None  # more of them that need no powers, such as dummies
    pilot_x: Given = None  # in place of x and the model, for predicting which links are true
    pilot_response: Given = None
    pilot_family: Any = field(default=None, metadata=_STATIC)
    sampling_strata: Given = None  # this and the next three make a `SurveyDesign`
    stratum_units: Given = None
    on_margins: Given = None
    with_margins: Given = None
    stranger_mean: Given = None  # of the response, in a register's block
    further_review: Given = None  # this and the rest have a row for each further link
    further_review_prob: Given = None
    further_score: Given = None
    further_mismatch_rate: Given = None
    further_block: Given = None
    further_audit_size: Given = None

    @property
    def model(self) -> Any:
        """`Variables`, which for a regression are a `Model`."""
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

    def reviewer_noise(self, match_prob: Array) -> Array | int:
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
        survey = SurveyDesign(
            self.sampling_strata, self.stratum_units, self.on_margins, self.with_margins
        )
        return Weighting(
            self.frequency,
            self.sampling_weight,
            cluster,
            None if survey.stratum is None else survey,
        )

    @property
    def weights(self) -> Array:
        return self.weighting.combined

    @property
    def covariates(self) -> Array:
        """What the response's mean depends on: x without its intercept, and any offset."""
        varying = self.x[1:] if self.has_intercept else self.x
        return varying if self.offset is None else jnp.concatenate([varying, self.offset[None]])

    @property
    def given(self) -> list[Array]:
        """All that the model takes as given, in matrices: x, any offset and any time of entry."""
        others = (self.offset, self.model.entry(self))
        return [self.x, *(each[None] for each in others if each is not None)]

    def for_pilot(self) -> "Links":
        """As a working model sees them, which is the same however some groups were coded."""
        if self.pilot_family is None:
            return self
        found = replace(
            self, x=self.pilot_x, family=self.pilot_family, has_intercept=True, pilot_family=None
        )
        if (response := self.pilot_response) is None:
            return found
        unlinked = None if self.unlinked_response is None else response
        return replace(found, response=response, unlinked_response=unlinked)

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


# The reviewed links, gathered: in a large file they are a few rows among very many.


Rows = TypeVar("Rows")  # any arrays that have the links on their last axis


def review_room(most: float, rows: int) -> int | None:
    """A size for `Links.most_reviewed`, from so few that kernels are reused. None keeps all."""
    room = 64
    while room < most:
        room = room * 3 // 2 if room & (room - 1) == 0 else room * 4 // 3
    return room if 2 * room <= rows else None


class Gathered(NamedTuple):
    """`links` are the reviewed ones, padded with rows of no weight; or else all of them."""

    links: Links
    positions: Array | None = None
    is_real: Array | None = None
    is_whole: Array | bool = True

    @staticmethod
    def of(links: Links) -> "Gathered":
        if links.most_reviewed is None:
            return Gathered(links)
        chosen = links.reviewed & (links.frequency > 0)
        positions, is_real = positions_of(chosen, most=links.most_reviewed)
        review = Gathered(links, positions, is_real, jnp.sum(chosen) <= links.most_reviewed)
        few = review.taken(replace(links, arrangement=None))
        return review._replace(links=replace(few, frequency=few.frequency * is_real))

    def taken(self, rows: Rows) -> Rows:
        if self.positions is None:
            return rows
        return jax.tree.map(lambda leaf: leaf[..., self.positions] if leaf.ndim else leaf, rows)

    def put(self, values: Array, of_reviewed: Array) -> Array:
        """The values of every link, with those of the reviewed ones replaced."""
        if self.positions is None:
            return of_reviewed
        places = jnp.where(self.is_real, self.positions, len(values))  # type: ignore[arg-type]
        return values.at[places].set(of_reviewed, mode="drop")

    def vouch(self, status: Array) -> Array:
        return jnp.where(self.is_whole, status, jnp.int32(Status.INVALID_DATA))
