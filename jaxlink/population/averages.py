"""Means, totals and quantiles that stand for every record, from the true links."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxlink.core.clusters import Degrees
from jaxlink.core.counted import Clue, Counted, States, counted
from jaxlink.core.estimates import Quantities, reach_of
from jaxlink.core.groups import Groups
from jaxlink.core.link_effects import LinkEffects, on_totals
from jaxlink.core.prepare import Prepared
from jaxlink.core.result import labels_of
from jaxlink.core.route import Estimand, Found, allowing_for_clusters
from jaxlink.core.shares import ShareLimits, effective_sizes
from jaxlink.engine.by_rows import side_by_side
from jaxlink.escaping import listed
from jaxlink.methods.estimator import NO_OUTCOME
from jaxlink.model.counts import Effects, Spread

# Limits are exact at these, and interpolated between others.
_USUAL_ALPHAS = (0.2, 0.1, 0.05, 0.01)


class Variable(NamedTuple):
    """A column of numbers, or the dummies of a category."""

    linked: list[np.ndarray]  # as each row has them
    unlinked: list[np.ndarray] | None  # and as its record would with no true link
    is_known: np.ndarray  # false where it is blank, and holds a stand-in
    clue: Clue

    def counted(self, prepared: Prepared) -> Counted:
        """Each variable has counts of its own, so no estimate depends on what else is asked."""
        sample = prepared.sample
        if sample.link_terms and not self.is_known.all():  # Those terms then stand for the blanks.
            linked = sample.linked & self.is_known
            review = np.where(linked, sample.review.decision, np.nan) if sample.has_review else None
            sample = sample.with_values(linked=1.0 * linked, review=review)
        return counted(prepared._replace(sample=sample), self.clue)


class _Sums(NamedTuple):
    """One variable's estimates, by group and column."""

    counted: Counted
    values: np.ndarray
    effects: Effects
    wholes: np.ndarray  # each group's number of records
    sizes: np.ndarray  # and its effective number of rows, where the variable is 0 or 1


@dataclass(frozen=True, eq=False)
class Means(Estimand):
    """Or totals. The estimates follow the groups, with the last column running fastest."""

    variables: list[Variable]
    groups: Groups
    index: pd.Index
    title: str
    in_words: str = ""
    as_totals: bool = False

    def solve(self, prepared: Prepared) -> Found:
        each = [self._sums(own, own.counted(prepared)) for own in self.variables]
        values, order = np.hstack([own.values for own in each]).ravel(), self._order(each)
        seen, unseen = zip(*(own.counted.counts.spread(own.effects) for own in each), strict=True)
        spread = Spread(side_by_side(list(seen)), unseen[0] and side_by_side(list(unseen)))
        cov = spread.variance(each[0].counted.counts.weighting)[np.ix_(order, order)]
        wholes, sizes = (
            np.hstack(own).ravel() for own in zip(*(own[3:] for own in each), strict=True)
        )
        notes = list(self.groups.notes)
        if (is_bare := np.isnan(values)).any():
            bare = listed(labels_of(self.index[is_bare]), 3)
            notes.append(f"There is no estimate for {bare}, for lack of a true link.")
        found = Quantities(
            pd.Series(values, self.index),
            cov + 0 * np.add.outer(values, values),
            title=self.title,
            notes=notes,
            limits=ShareLimits(sizes, wholes if self.as_totals else 1.0),
            effects=partial(_link_effects, each, order) if prepared.is_planned_for else None,
        )
        return Found(found, NO_OUTCOME._replace(details=each[0].counted.details))

    def degrees(self, design: Degrees, found: Found) -> np.ndarray:
        by_group = design.of_groups(self.groups.codes)
        return np.repeat(by_group, len(self.index) // len(by_group))

    def _sums(self, variable: Variable, rows: Counted) -> _Sums:
        known, codes = 1.0 * variable.is_known, self.groups.codes

        def states(of_linked: list[np.ndarray], of_unlinked: list[np.ndarray] | None) -> States:
            return States(*(own and self._by_group(own, known) for own in (of_linked, of_unlinked)))

        shape, ones = (len(self.groups.keys), -1), [np.ones(len(codes))]
        found = rows.totals(states(variable.linked, variable.unlinked)).reshape(shape)
        sizes = rows.totals(states(ones, variable.unlinked and ones))
        has_links = np.bincount(codes, rows.weights * known * rows.counts.expected) > 0
        is_there = (sizes > 0) & (has_links | rows.sample.link_is_outcome)
        found[~is_there] = np.nan
        effective = _sizes_of_a_share(variable, rows, codes)
        about = [np.broadcast_to(own[:, None], found.shape) for own in (sizes, effective)]
        if self.as_totals:
            effects = rows.effects(states(variable.linked, variable.unlinked))
            return _Sums(rows, found, effects, *about)

        per_record = np.where(is_there, 1 / np.where(is_there, sizes, 1), 0)
        found *= per_record[:, None]
        means, weight = np.nan_to_num(found.T), per_record[codes]
        centred: Any = (
            own
            and [(column - mean[codes]) * weight for column, mean in zip(own, means, strict=True)]
            for own in (variable.linked, variable.unlinked)
        )
        return _Sums(rows, found, rows.effects(states(*centred)), *about)

    def _by_group(self, columns: list[np.ndarray], known: np.ndarray) -> sparse.csr_array:
        width, rows = len(columns), len(known)
        cells = (self.groups.codes[:, None] * width + np.arange(width)).ravel()
        values = (np.column_stack(columns) * known[:, None]).ravel()
        shape = rows, width * len(self.groups.keys)
        return sparse.csr_array((values, cells, width * np.arange(rows + 1)), shape)

    @staticmethod
    def _order(each: list[_Sums]) -> np.ndarray:
        """For each estimate, its place among one variable's after another's."""
        ends = np.cumsum([own.values.size for own in each])
        places = [
            np.arange(end - own.values.size, end) for own, end in zip(each, ends, strict=True)
        ]
        return np.hstack([at.reshape(len(each[0].values), -1) for at in places]).ravel()


def _sizes_of_a_share(variable: Variable, rows: Counted, codes: np.ndarray) -> np.ndarray:
    """Each group's effective number of records, or NaN unless the variable is 0 or 1."""
    sample, columns = rows.sample.only_subgroup(), [*variable.linked, *(variable.unlinked or ())]
    if sample.many_links or not all(np.all((own == 0) | (own == 1)) for own in columns):
        return np.full(codes.max() + 1, np.nan)
    shown = sample.record_share if sample.link_is_outcome else np.clip(rows.counts.value, 0, 1)
    weights = sample.for_every_row(sample.weighting.sampling, 1)
    return effective_sizes(codes, sample.frequency * variable.is_known * shown, weights)


def _link_effects(each: list[_Sums], order: np.ndarray, slopes: np.ndarray) -> LinkEffects:
    by_variable = np.split(slopes[np.argsort(order)], np.cumsum([own.values.size for own in each]))
    found = [
        on_totals(own.counted, own.effects, at) for own, at in zip(each, by_variable, strict=False)
    ]
    return found[0]._replace(
        unit=np.sum([own.unit for own in found], 0), base=np.sum([own.base for own in found], 0)
    )


@dataclass(frozen=True, eq=False)
class Quantiles(Estimand):
    """The lowest value at which each group's distribution function reaches each share."""

    variable: Variable
    groups: Groups
    shares: np.ndarray
    title: str
    in_words: str = ""

    is_smooth = False  # The share below it is, and its limits come from that.

    def solve(self, prepared: Prepared) -> Found:
        rows, codes, count = self.variable.counted(prepared), self.groups.codes, len(self.shares)
        curves = self._distributions(rows)
        found = np.array([_reaching(*curve, self.shares) for curve in curves])
        linked, unlinked = (
            own and [1.0 * (own[0] <= level[codes]) for level in found.T]
            for own in self.variable[:2]
        )
        index = self.groups.labelled(share=self.shares.tolist())
        variable = self.variable._replace(linked=linked or [], unlinked=unlinked)
        below = Means([variable], self.groups, index, "")
        share, outcome = allowing_for_clusters(below, prepared)

        degrees = Degrees(prepared.sample, prepared.is_survey).of_groups(codes, exactly=True)
        alphas = np.union1d(np.geomspace(1e-6, 0.99, 40), _USUAL_ALPHAS)
        reach = np.transpose([reach_of(alpha, np.repeat(degrees, count)) for alpha in alphas])
        moves = np.multiply.outer([-1, 1], share._errors[:, None] * reach)
        ends = np.array(
            [
                [_reaching(*curves[at // count], own) for at, own in enumerate(side)]
                for side in share.values.to_numpy()[:, None] + moves
            ]
        )
        usual = np.searchsorted(alphas, 0.05)
        errors = (ends[1, :, usual] - ends[0, :, usual]) / (2 * reach[:, usual])
        with np.errstate(all="ignore"):
            scale = np.where(errors == 0, 0, errors / share._errors)
        quantiles = replace(
            share,
            values=pd.Series(found.ravel(), index),
            cov=share.cov * np.outer(scale, scale),
            title=self.title,
            limits=_WoodruffLimits(alphas, ends),
            effects=None,
        )
        return Found(quantiles, outcome)

    def degrees(self, design: Degrees, found: Found) -> np.ndarray:
        return np.repeat(design.of_groups(self.groups.codes), len(self.shares))

    def _distributions(self, rows: Counted) -> list[tuple[np.ndarray, np.ndarray]]:
        states = [own[0] for own in self.variable[:2] if own]
        counts = rows.states(rows.counts.value)[: len(states)]
        weights = np.concatenate([rows.weights * self.variable.is_known * own for own in counts])
        value, group = np.concatenate(states), np.tile(self.groups.codes, len(states))
        order = np.lexsort((value, group))
        parts = np.split(order, np.searchsorted(group[order], np.arange(1, len(self.groups.keys))))
        return [_distribution(value[own], weights[own]) for own in parts]


@dataclass(frozen=True, eq=False)
class _WoodruffLimits:
    """The quantiles at the limits of a share. No more of the data than a few of those is kept."""

    alphas: np.ndarray
    ends: np.ndarray  # by side, estimate and alpha

    def __call__(self, _: Any, alpha: float) -> np.ndarray:
        return np.apply_along_axis(
            lambda own: np.interp(np.log(alpha), np.log(self.alphas), own), 2, self.ends
        )


def _distribution(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Negative counts make it fall here and there, so it is held at its highest so far."""
    values, weights = values[weights != 0], weights[weights != 0]
    if weights.sum() <= 0:
        return values[:0], weights[:0]
    is_last = np.append(np.diff(values) > 0, True)
    return values[is_last], np.maximum.accumulate(np.cumsum(weights)[is_last] / weights.sum())


def _reaching(values: np.ndarray, cumulative: np.ndarray, shares: np.ndarray) -> np.ndarray:
    found = np.append(values, np.nan)[np.searchsorted(cumulative, shares - 1e-12)]
    return np.where((shares >= 0) & (shares <= 1 + 1e-12), found, np.nan)
