"""How much each row counts, on the host, for totals over many groups.

A row adds to few of the totals, so its effects are held as matrices of rows by totals that are
sparse if those are many. A hundred groups then take no more memory than a few.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxlink.correction.augmented.constants import FULL_WARINESS, MORE_REVIEWS_IN_A_GROUP
from jaxlink.correction.estimator import Estimator, counts_of, require_review
from jaxlink.engine.by_rows import ByRows, gram, quickest_form, scaled, sums_by, with_columns
from jaxlink.fitting import kernel
from jaxlink.fitting.link_effects import EffectsOf, LinkEffects, if_planning
from jaxlink.fitting.reweighting import Reweighting, reweighting
from jaxlink.linkage.parts import Records
from jaxlink.linkage.survey import SURVEY_ARRAYS
from jaxlink.model.links import Links
from jaxlink.model.plain import Plain
from jaxlink.model.sample import Sample


@dataclass(frozen=True)
class States:
    """What a row adds to some totals if its link is true, and what its record adds if none is."""

    linked: sparse.csr_array
    unlinked: sparse.csr_array | None = None

    def __matmul__(self, matrix: sparse.sparray) -> "States":
        return States(
            *(None if each is None else each @ matrix for each in (self.linked, self.unlinked))
        )

    def __sub__(self, other: "States") -> "States":
        unlinked = None if self.unlinked is None else self.unlinked - other.unlinked
        return States(self.linked - other.linked, unlinked)


class HostEffects(NamedTuple):
    """As `Effects`, with rows first. The totals' own are these times any `mixing`."""

    unit: ByRows
    base: ByRows
    mixing: np.ndarray | None = None

    def less(self, unit: np.ndarray, base: np.ndarray, coefficients: np.ndarray) -> "HostEffects":
        """Less some multiples of a few dense effects, which would otherwise fill every column."""
        unit, base = with_columns(self.unit, unit), with_columns(self.base, base)
        mixing = np.eye(self.unit.shape[1]) if self.mixing is None else self.mixing
        return HostEffects(unit, base, np.vstack([mixing, -coefficients]))

    def mixed(self, cov: np.ndarray) -> np.ndarray:
        return cov if self.mixing is None else self.mixing.T @ cov @ self.mixing


@dataclass(frozen=True, eq=False)
class Counted:
    """The members of `Counts` for every row of a sample, with 0 on unlinked records."""

    sample: Sample
    value: np.ndarray
    held_out: np.ndarray
    expected: np.ndarray
    noise: np.ndarray | None = None
    tails: np.ndarray | None = None
    allowance: float = 0.0
    scale: float = 1.0  # the mean sampling weight, by which the sample's own were divided
    stands_for: np.ndarray | None = None  # records for each true link, where an estimand says

    @property
    def is_plain(self) -> bool:
        """Whether each record simply counts once, so that a textbook variance holds."""
        records, (_, sampling, cluster) = self.sample.records, self.sample.weighting
        design = self.noise, sampling, cluster, records.record, records.missed_rate
        return all(part is None for part in (*design, records.link_predictors, self.sample.survey))

    @cached_property
    def weights(self) -> np.ndarray:
        return self.sample.weights * self.scale

    @cached_property
    def found(self) -> float | np.ndarray:
        """How many true links each one that was found stands for."""
        if self.stands_for is not None:
            return self.stands_for
        if self._reweighting is not None:
            return 1 / self._reweighting.chance
        missed = self.sample.records.missed_rate
        return 1.0 if missed is None else 1 / (1 - missed)

    @cached_property
    def _reweighting(self) -> Reweighting | None:
        terms = self.sample.records.link_predictors
        return reweighting(terms, self.value, self._share, self.weights) if terms else None

    @property
    def _share(self) -> np.ndarray:
        return np.broadcast_to(self.sample.record_share, self.sample.rows)

    @cached_property
    def size_of_an_event(self) -> float:
        """What one more adds to a total, on average by size."""
        each, links = self.found * self._sampling, self.sample.frequency * self.sample.linked
        return float(np.sum(links * each**2) / np.sum(links * each))

    def states(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How much each row counts as linked, and as unlinked."""
        as_linked = counts * self.found
        return as_linked, self.sample.record_share - as_linked

    def totals(self, states: States) -> np.ndarray:
        as_linked, as_unlinked = self.states(self.value)
        totals = (self.weights * as_linked) @ states.linked
        return (
            totals
            if states.unlinked is None
            else totals + (self.weights * as_unlinked) @ states.unlinked
        )

    def effects(self, states: States, *, of_fixed_size: bool = False) -> HostEffects:
        """On those totals. `of_fixed_size` takes the number of records as given."""
        linked = quickest_form(states.linked)
        found = np.broadcast_to(self.found, self.sample.rows)
        nothing = sparse.csr_array(linked.shape)
        unlinked = quickest_form(nothing if states.unlinked is None else states.unlinked)
        own = HostEffects(scaled(linked - unlinked, found), scaled(unlinked, self._share))
        if (model := self._reweighting) is not None:
            # A link that counts for more raises the fitted chances, and so lowers every weight.
            by_terms = (model.terms * (self.weights * self.value * (1 - model.chance))) @ own.unit
            own = own.less(
                model.terms, -model.terms * (self._share * model.chance), model.inverse @ by_terms
            )
        if of_fixed_size:
            mean = self.totals(states) / (self.weights @ self._share)
            own = own.less(0 * self._share[None], self._share[None], mean[None])
        return own

    def variance(self, states: States, *, of_fixed_size: bool = False) -> np.ndarray:
        """The covariance of those totals."""
        effects = self.effects(states, of_fixed_size=of_fixed_size)
        sandwich = effects.mixed(
            self._outer_sum(scaled(effects.unit, self.held_out) + effects.base)
        )
        return sandwich if self.noise is None else sandwich + self._allowed(effects)

    def _allowed(self, effects: HostEffects) -> np.ndarray:
        """For the false links that the review may have missed."""
        assert self.noise is not None and self.tails is not None
        noise = self.sample.frequency * self.noise * self._sampling**2
        by_review = gram(effects.unit, noise)
        totals = len(mixed := effects.mixed(by_review))
        # A small group may have no reviewed false link, however many the whole review has.
        fourth = (noise * self.tails * self._sampling**2) @ (effects.unit**2) ** 2
        with np.errstate(all="ignore"):
            one_over_reviews = np.nan_to_num(fourth / np.diag(by_review) ** 2)[:totals]
        allowance = np.maximum(
            self.allowance, np.minimum(MORE_REVIEWS_IN_A_GROUP * one_over_reviews, FULL_WARINESS)
        )
        return mixed * np.sqrt(np.outer(allowance, allowance))

    def review_variance(self, unit: ByRows) -> np.ndarray:
        """The part of the covariance of Σ count · unit that comes from the review alone."""
        if self.noise is None or self.tails is None:
            return np.zeros((unit.shape[1],) * 2)
        surprise = np.where(self.sample.reviewed, self.held_out - self.expected, 0)
        seen = gram(unit, surprise**2 * (1 - np.nan_to_num(self.sample.review_prob)))
        return seen + self._allowed(HostEffects(unit, 0 * unit))

    def link_effects(
        self, states: Callable[[], States], *, of_fixed_size: bool = False
    ) -> EffectsOf | None:
        def on(slopes: np.ndarray) -> LinkEffects:
            effects = self.effects(states(), of_fixed_size=of_fixed_size)
            slopes = slopes if effects.mixing is None else effects.mixing @ slopes
            chances = None if self.noise is None else self.expected
            unit, base = (each @ slopes * self.weights for each in effects[:2])
            return LinkEffects(self.sample.positions, chances, unit, base)

        return if_planning(on)

    def _outer_sum(self, scores: ByRows) -> np.ndarray:
        """As `design_outer_sum`."""
        if (survey := self.sample.survey) is None:
            return self._by_unit(scores)
        centres = sums_by(survey.stratum, self.weights / np.sqrt(survey.units - 1)) @ scores
        found = self._by_unit(scaled(scores, np.sqrt(survey.units / (survey.units - 1))))
        found -= gram(centres, np.ones(centres.shape[0]))
        if survey.on_margins is None:
            return found
        on, alongside = (
            np.array([(own * self.weights) @ scores for own in each]) for each in survey[2:]
        )
        return found - on.T @ alongside - alongside.T @ on

    def _by_unit(self, scores: ByRows) -> np.ndarray:
        sample, cluster = self.sample, self.sample.weighting.cluster
        if (cluster := sample.records.record if cluster is None else cluster) is None:
            return gram(scores, sample.frequency * self._sampling**2)
        totals = sums_by(cluster, self.weights) @ scores
        return gram(totals, np.ones(totals.shape[0]))

    @property
    def _sampling(self) -> float | np.ndarray:
        sampling = self.sample.weighting.sampling
        return self.scale * (1.0 if sampling is None else sampling)


def at_face_value(sample: Sample, scale: float) -> Counted:
    share = 1.0 if sample.many_links else sample.record_share
    counts = sample.linked * np.broadcast_to(share, sample.rows)
    return Counted(sample, counts, counts, counts, scale=scale)


def counted(
    method: Estimator, sample: Sample, scale: float, covariates: Sequence[np.ndarray]
) -> Counted:
    """`covariates` may help to predict which links are true."""
    require_review(method, sample.has_review)
    if not method.is_correction:
        return at_face_value(sample, scale)
    rows = np.flatnonzero(sample.linked)
    covariates = [*covariates, *(sample.records.link_predictors or ())]
    links = sample.with_values(
        x=[np.broadcast_to(1.0, sample.rows), *covariates],
        y=np.broadcast_to(0.0, sample.rows),
        cluster=None,
    )
    links = links.with_values(**dict.fromkeys({*Records._fields, *SURVEY_ARRAYS} - {"record"}))
    links = replace(links if sample.linked.all() else links.taken(rows), model=Plain())
    if links.has_candidates:
        links = links.with_values(record=np.unique(links.records.record, return_inverse=True)[1])
    found = kernel.by_row(_members, method, links)(())
    *members, allowance = found
    if len(rows) < sample.rows:
        members = list(np.zeros((len(members), sample.rows)))
        for whole, own in zip(members, found, strict=False):
            whole[rows] = own
    return Counted(sample, *members, allowance=float(allowance[0]), scale=scale)  # type: ignore[misc]


def _members(method: Estimator, links: Links, _: tuple[()]) -> Array:
    counts = counts_of(method, links, "totals")
    allowance = jnp.broadcast_to(counts.allowance, counts.value.shape)
    return jnp.stack(
        [counts.value, counts.held_out, counts.expected, counts.noise, counts.tails, allowance]
    )
