"""How much each row counts, for an estimand that is no regression: on the host, or in its kernel.

A row adds to few of many totals, so on the host its effects are sparse. A hundred groups then take
no more memory than a few.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxlink.core import kernel
from jaxlink.core.groups import MOST_DUMMIES, Groups
from jaxlink.core.prepare import Prepared
from jaxlink.engine.by_rows import Sparse
from jaxlink.engine.factored import Factored
from jaxlink.engine.rows import SurveyDesign, Weighting
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import RECORDS
from jaxlink.methods.estimator import Estimator, counts_of, require_review
from jaxlink.model.counts import Counts, Effects, Levelling
from jaxlink.model.levelling import damping
from jaxlink.model.links import Links
from jaxlink.model.records import model_rows
from jaxlink.model.sample import Sample
from jaxlink.model.times import EventTimes
from jaxlink.model.variables import InGroups, InLevels, Listed, Variables


class Clue(NamedTuple):
    """What an estimand's columns say of which links are false."""

    kind: Variables
    values: Any  # the response of that kind
    groups: Groups | None = None  # by which true links differ in it
    more: Sequence[np.ndarray] = ()  # other columns that may predict a true link

    @staticmethod
    def of_number(values: np.ndarray, groups: Groups | None = None) -> "Clue":
        if np.all((values == values.min()) | (values == values.max())):
            return Clue(InGroups(is_binary=True), 1.0 * (values > values.min()), groups)
        return Clue(InGroups(), values, groups)

    @staticmethod
    def of_category(codes: np.ndarray, groups: Groups | None = None) -> "Clue":
        if len(levels := np.unique(codes)) <= 2:
            return Clue.of_number(codes, groups)
        if len(levels) > MOST_DUMMIES:
            return Clue.of_columns([], len(codes), groups)
        return Clue(InLevels(), [codes == level for level in levels], groups)

    @staticmethod
    def of_times(parts: Sequence[np.ndarray], groups: Groups | None = None) -> "Clue":
        """From any entry, a time and a status."""
        if all(np.ptp(part) == 0 for part in parts[:-1]):
            return Clue.of_number(parts[-1], groups)
        return Clue(EventTimes(has_entry=len(parts) == 3), list(parts), groups)

    @staticmethod
    def of_columns(more: Sequence[np.ndarray], rows: int, groups: Groups | None = None) -> "Clue":
        """With no model of them."""
        return Clue(Listed(), np.broadcast_to(0.0, rows), groups, more)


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


@dataclass(frozen=True, eq=False)
class Counted:
    """A sample with its counts, in NumPy."""

    method: Estimator
    sample: Sample
    counts: Counts

    @property
    def is_plain(self) -> bool:
        """Whether each record simply counts once, so that a textbook variance holds."""
        records, (_, sampling, cluster) = self.sample.records, self.sample.weighting
        design = self.counts.noise, sampling, cluster, records.record, records.missed_rate
        is_weighted = np.any((self.counts.value != 0) & (self.counts.value != 1))
        return all(part is None for part in (*design, self.sample.survey)) and not is_weighted

    @cached_property
    def weights(self) -> np.ndarray:
        """Of the rows in the estimates."""
        return self.sample.weights * self._per_row

    @cached_property
    def _per_row(self) -> np.ndarray:
        return self.sample.scale * self.sample.in_subgroup

    @property
    def details(self) -> dict[str, np.ndarray]:
        """As those of an `Outcome`."""
        weights = {"link_weight": self.counts.scale, "link_count": self.counts.value}
        return weights if self.counts.levellings else {}  # type: ignore[return-value]

    @cached_property
    def size_of_an_event(self) -> float:
        """What one more adds to a total, on average by size."""
        sample, scale = self.sample, self.counts.scale
        each = sample.scale * sample.for_every_row(sample.weighting.sampling, 1)
        links = sample.frequency * sample.linked
        if not links.any():  # The first link could then be any record's.
            found = 1 - sample.for_every_row(sample.records.missed_rate, 0)
            links, scale = sample.frequency, 1 / found  # type: ignore[assignment]
        each = each * sample.for_every_row(scale, 1)
        return float(links @ each**2 / (links @ each))

    def states(self, counts: Any) -> tuple[np.ndarray, np.ndarray]:
        """How much each row counts as linked, and as unlinked."""
        return counts, self.sample.record_share - counts

    def totals(self, states: States) -> np.ndarray:
        as_linked, as_unlinked = self.states(self.counts.value)
        totals = (self.weights * as_linked) @ states.linked
        if states.unlinked is None:
            return totals
        return totals + (self.weights * as_unlinked) @ states.unlinked

    def effects(self, states: States, *, of_fixed_size: bool = False) -> Effects:
        """On those totals. `of_fixed_size` takes the number of records as given."""
        share = self.sample.for_every_row(self.sample.record_share, 1)
        unit, base = Sparse.of(states.linked).times(self._per_row), None
        if states.unlinked is not None:
            unlinked = Sparse.of(states.unlinked).times(self._per_row)
            unit, base = unit.plus(unlinked.times(np.full(len(share), -1.0))), unlinked.times(share)
        if of_fixed_size:
            mean = self.totals(states) / (self.sample.weights @ share)
            centring = unit.combining(Factored(share[None]), -mean[None])
            base = centring if base is None else base.plus(centring)
        return Effects(unit, base)

    def variance(self, states: States, *, of_fixed_size: bool = False) -> np.ndarray:
        """The covariance of those totals."""
        return self.counts.variance(self.effects(states, of_fixed_size=of_fixed_size))  # type: ignore[return-value]

    def by_groups(self, codes: np.ndarray) -> "Counted":
        """With each group's counts scaled to add up to its records, as `levelled` would do."""
        sample, counts, weights = self.sample, self.counts, self.sample.weights
        steady = counts.steady_or_value
        share = sample.for_every_row(sample.record_share, 1)
        size, wanted, reached = (
            np.bincount(codes, weights * each) for each in (steady, share, counts.value)
        )
        per_unit = np.divide(1, size, out=np.zeros(len(size)), where=size > 0)
        wanted, reached = wanted * per_unit, reached * per_unit
        penalty = damping(len(size), sample.count(sample.reviewed))
        scale = wanted + reached * (wanted - reached * wanted) / (reached**2 + penalty)
        found = counts.scaled(scale[codes], steady * (wanted - reached * scale)[codes])
        means = _GroupMeans(codes, steady * per_unit[codes])  # type: ignore[arg-type]
        return replace(self, counts=found.levelled(Levelling(means, share)))  # type: ignore[arg-type]

    def applied(self, function: Callable[..., Any], *more: Any) -> Any:
        """`function(rows, *more)` in a kernel, where `rows` are `CountedRows`."""
        return self._in_a_kernel(_InKernel(function, follows_rows=False), more)[0]

    def by_row(self, function: Callable[..., Any], *more: Any) -> Any:
        """The same for a function whose result follows the links, on its last axis."""
        return self._in_a_kernel(_InKernel(function, follows_rows=True), more)[1]

    def _in_a_kernel(self, function: "_InKernel", more: tuple[Any, ...]) -> tuple[Any, Any]:
        counts = None if self.method.rests_on_blocks else _by_row(self.counts)
        sample = self.sample.with_values(own=None, own_levels=None, pilot_x=None)
        return kernel.with_rows(function, self.method, sample, counts, *more)


class CountedRows:
    """In a kernel: a model's rows, how much they count, and the covariance of totals over them."""

    def __init__(self, method: Estimator, links: Links, counts: Counts) -> None:
        # At a stated rate, strangers outside the subgroup count too.
        self._states = model_rows(
            replace(links, subgroup=None) if method.rests_on_blocks else links
        )
        self._counts = counts
        self.links, self.counts = self._states.links, self._states.noisy_counts(counts)
        design = links.sampling_weight, links.weighting.cluster, links.sampling_strata
        weights = links.missed_rate, links.link_predictors
        # Whether each record simply counts once, so that a textbook variance holds.
        self.is_plain = not method.is_correction and all(own is None for own in design + weights)
        # Whether the number of records is given, and is not for the correction to say.
        self.are_all = (
            links.unlinked_response is not None or method.levels or not method.is_correction
        )

    def variance(self, units: Array) -> Array:
        """From each row's effects when it counts once."""
        return self._counts.variance(self._states.effects(Factored(units)))

    def net(self, units: Array) -> Array:
        """Those as the links' unit and base effects."""
        unit, base = self._counts.net(self._states.effects(Factored(units)))
        return jnp.stack([unit.dense(), 0 * unit.dense() if base is None else base.dense()])


class _GroupMeans(NamedTuple):
    codes: np.ndarray
    shares: np.ndarray  # of each row in its group's mean

    def explained(self, effects: Sparse, of_rows: np.ndarray) -> Sparse:
        return effects.by_group(self.codes, of_rows * self.shares).taken(self.codes)


@dataclass(frozen=True)
class _InKernel:
    function: Callable[..., Any]
    follows_rows: bool

    def __call__(self, method: Estimator, links: Links, counts: Counts | None, *more: Any) -> Any:
        """The counts of a stated rate are cheap, and their variance needs the links."""
        found = counts_of(method, links, "curves") if counts is None else counts
        rows = CountedRows(method, links, replace(found, weighting=links.weighting))
        result = self.function(rows, *more)
        return ((), result) if self.follows_rows else (result, ())


def _by_row(counts: Counts) -> Counts:
    """With only what has a value for each row and is not in the links too."""
    return replace(counts, weighting=None, status=None)  # type: ignore[arg-type]


def counted(prepared: Prepared, clue: Clue | None = None, what: str = "totals") -> Counted:
    """The method's counts for all records. With no clue, the sample's own model gives one."""
    method, sample = prepared.method, prepared.sample
    require_review(method, sample.has_review)
    groups = clue.groups if clue else None
    are_own = groups is not None and {*groups.names} <= {*prepared.own}
    levels = method.levels and not (sample.link_is_outcome or sample.many_links)
    is_on_host = groups is not None and len(groups.keys) > MOST_DUMMIES and what == "totals"

    if method.rests_on_blocks or not prepared.is_corrected:
        found = at_face_value(method, sample)
    else:
        seen = sample if clue is None else _seen_through(sample, clue)
        if groups is not None and levels and are_own and not is_on_host:
            dummies = [*seen.arrays.get("own_levels", ()), *groups.dummies()]
            seen = seen.with_values(own_levels=dummies or None)
        status, counts = kernel.with_rows(_Counting(what), method, seen)
        _require_converged(status, method, sample)
        found = Counted(method, sample, replace(counts, weighting=weighting_of(sample)))

    if levels:
        return found.by_groups(groups.codes) if groups and are_own and is_on_host else found
    is_unweighted = not (sample.link_is_outcome or sample.link_terms or sample.many_links)
    if sample.model.stands_for_all and is_unweighted and prepared.stands_for == RECORDS:
        return found.by_groups(groups.codes if groups and are_own else np.zeros(sample.rows, int))
    return found


def at_face_value(method: Estimator, sample: Sample) -> Counted:
    share = 1.0 if sample.many_links else sample.record_share
    counts: Any = sample.linked * np.broadcast_to(share, sample.rows)
    return Counted(method, sample, Counts(counts, weighting_of(sample)))


def weighting_of(sample: Sample) -> Weighting:
    _, sampling, cluster = sample.weighting
    cluster = sample.records.record if cluster is None else cluster
    survey = sample.survey and SurveyDesign(
        *(v if v is None else np.asarray(v) for v in sample.survey)
    )
    return Weighting(sample.frequency, sampling, cluster, survey)  # type: ignore[arg-type]


def _seen_through(sample: Sample, clue: Clue) -> Sample:
    """With the clue as its response, and the groups as its covariates."""
    terms = [np.broadcast_to(1.0, sample.rows)]
    if clue.groups is not None:
        telling = clue.values[-1] if isinstance(clue.values, list) else clue.values
        terms = clue.groups.terms(telling, sample.weights * sample.linked)
    seen = sample.with_values(
        x=terms,
        y=clue.values,
        unlinked_response=clue.values if sample.link_is_outcome else None,
        predictors=[*(sample.stated.predictors or ()), *clue.more] or None,
        strata=None,
    )
    # Where the link is the outcome, its columns only predict, and need no risk sets.
    kind = Listed() if sample.link_is_outcome else clue.kind
    return replace(seen, model=kind, terms=["Intercept"])


@dataclass(frozen=True)
class _Counting:
    what: str

    def __call__(self, method: Estimator, links: Links, _: tuple[()]) -> tuple[Array, Counts]:
        counts = counts_of(method, links, self.what)
        stored = tuple(own._replace(smoother=own.smoother.stored()) for own in counts.levellings)  # type: ignore[attr-defined]
        return counts.status, _by_row(replace(counts, levellings=stored))


def _require_converged(status: int, method: Estimator, sample: Sample) -> None:
    if status == Status.CONVERGED:
        return
    if sample.link_terms and not method.levels:
        raise JaxlinkError(
            "link_model could not be fitted. Drop terms that repeat others, or merge rare levels."
        )
    raise JaxlinkError(method.failure_in_words(Status(int(status))))
