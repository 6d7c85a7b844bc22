"""Means, totals and quantiles that stand for every record, from the true links."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtrit

from jaxlink.estimand.estimates import Quantities
from jaxlink.fitting.counted import Counted, States
from jaxlink.fitting.groups import Groups

# Limits are exact at these, and interpolated between others.
_USUAL_ALPHAS = (0.2, 0.1, 0.05, 0.01)


class Values(NamedTuple):
    """Some columns, as each row has them and as its record would with no true link."""

    linked: list[np.ndarray]
    unlinked: list[np.ndarray] | None


class Population(NamedTuple):
    counted: Counted
    groups: Groups
    alike: np.ndarray | None  # with no link_model, codes of the records that link alike

    @staticmethod
    def of(counted: Counted, groups: Groups, alike: np.ndarray) -> "Population":
        sample = counted.sample
        if sample.link_is_outcome or sample.records.link_predictors:
            return Population(counted, groups, None)
        records, true = (
            np.bincount(alike, counted.weights * own)
            for own in (sample.record_share, counted.value)
        )
        stands_for = np.divide(records, true, out=np.zeros(len(true)), where=true > 0)
        return Population(replace(counted, stands_for=stands_for[alike]), groups, alike)

    def totals(self, values: Values) -> np.ndarray:
        """By group and column. They are NaN for a group that has no true link."""
        found = self.counted.totals(self._by_group(values)).reshape(len(self.groups.keys), -1)
        if self.counted.sample.link_is_outcome:
            return found
        has_links = np.bincount(self.groups.codes, self.counted.weights * self.counted.value) > 0
        return np.where(has_links[:, None], found, np.nan)

    def sizes(self) -> np.ndarray:
        ones = [np.ones(self.counted.sample.rows)]
        return self.totals(Values(ones, ones if self.counted.sample.link_is_outcome else None))

    def estimates(self, values: Values, index: pd.Index, *, as_means: bool) -> Quantities:
        found, codes = self.totals(values), self.groups.codes
        if as_means:
            found /= (sizes := self.sizes())
            centres, per_record = np.nan_to_num(found.T), np.nan_to_num(1 / sizes[:, 0])[codes]
            values = Values._make(
                state
                and [
                    (own - mean[codes]) * per_record
                    for own, mean in zip(state, centres, strict=True)
                ]
                for state in values
            )
        states = self._by_group(values)
        if self.alike is not None and not as_means:
            states = self._with_their_means(states, self.alike)
        found = found.ravel()
        cov = self.counted.variance(states) + 0 * np.add.outer(found, found)
        return Quantities(
            pd.Series(found, index), cov, effects=self.counted.link_effects(lambda: states)
        )

    def _by_group(self, values: Values) -> States:
        def matrix(columns: list[np.ndarray]) -> sparse.csr_array:
            width, rows = len(columns), len(self.groups.codes)
            cells = (self.groups.codes[:, None] * width + np.arange(width)).ravel()
            data = np.column_stack(columns).ravel(), cells, width * np.arange(rows + 1)
            return sparse.csr_array(data, (rows, width * len(self.groups.keys)))

        return States(*(state and matrix(state) for state in values))

    def _with_their_means(self, states: States, alike: np.ndarray) -> States:
        """A total is so many records times a mean, which each record adds whatever its link."""
        counted, rows = self.counted, np.arange(len(alike))
        members = sparse.csr_array((np.ones(len(alike)), (rows, alike)))
        records = np.bincount(alike, counted.weights * counted.sample.record_share)
        shares = (
            counted.weights
            * counted.value
            * counted.found
            / np.where(records > 0, records, 1)[alike]
        )
        return States(
            states.linked, members @ (sparse.csr_array((shares, (alike, rows))) @ states.linked)
        )


@dataclass(frozen=True, eq=False)
class _WoodruffLimits:
    """The quantiles at the limits of a share. No more of the data than a few of those is kept."""

    alphas: np.ndarray
    ends: np.ndarray  # by side, estimate and alpha

    def __call__(self, alpha: float) -> np.ndarray:
        return np.apply_along_axis(
            lambda own: np.interp(np.log(alpha), np.log(self.alphas), own), 2, self.ends
        )


def quantiles(
    population: Population, values: Values, shares: np.ndarray, index: pd.Index
) -> Quantities:
    """The lowest value at which each group's distribution function reaches each share."""
    counted, codes = population.counted, population.groups.codes
    states = [state[0] for state in values if state]
    weights = np.concatenate(
        [counted.weights * own for own in counted.states(counted.value)[: len(states)]]
    )
    value, group = np.concatenate(states), np.tile(codes, len(states))
    order = np.lexsort((value, group))
    parts = np.split(
        order, np.searchsorted(group[order], np.arange(1, len(population.groups.keys)))
    )
    curves = [_distribution(value[rows], weights[rows]) for rows in parts]
    found = np.array([_reaching(*curve, shares) for curve in curves])

    below = Values._make(
        state and [1.0 * (state[0] <= own[codes]) for own in found.T] for state in values
    )
    at_or_below = population.estimates(below, index, as_means=True)
    alphas = np.union1d(np.geomspace(1e-6, 0.99, 40), _USUAL_ALPHAS)
    reach = stdtrit(np.repeat(_degrees(population), len(shares))[:, None], 1 - alphas / 2)
    limits = at_or_below.values.to_numpy()[:, None] + np.multiply.outer(
        [-1, 1], at_or_below._errors[:, None] * reach
    )
    ends = np.array(
        [
            [_reaching(*curves[at // len(shares)], own) for at, own in enumerate(side)]
            for side in limits
        ]
    )
    usual = np.searchsorted(alphas, 0.05)
    errors = (ends[1, :, usual] - ends[0, :, usual]) / (2 * reach[:, usual])
    with np.errstate(all="ignore"):
        scale = np.where(errors == 0, 0, errors / at_or_below._errors)
    return Quantities(
        pd.Series(found.ravel(), index),
        at_or_below.cov * np.outer(scale, scale),
        limits=_WoodruffLimits(alphas, ends),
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


def _degrees(population: Population) -> np.ndarray:
    """The design's, within each group: its clusters or records, less its strata."""
    sample, codes = population.counted.sample, population.groups.codes

    def distinct(units: np.ndarray) -> np.ndarray:
        size = units.max() + 1
        return np.bincount(pd.unique(codes * size + units) // size)

    assert sample.survey is not None
    units = sample.records.record if sample.weighting.cluster is None else sample.weighting.cluster
    count = np.bincount(codes, sample.frequency) if units is None else distinct(units)
    return np.maximum(count - distinct(np.asarray(sample.survey.stratum)), 1)
