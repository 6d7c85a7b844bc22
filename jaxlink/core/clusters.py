"""How many degrees of freedom an estimate has, and the jackknife for few clusters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxlink.engine.psi.collapse import representatives
from jaxlink.model.sample import Sample

FEWEST_CLUSTERS = 3  # for a jackknife
# Effective clusters. With fewer than the first, a sandwich is too small; with more than the second,
# Student's t is all but normal.
_FEW_CLUSTERS, _MANY_CLUSTERS = 50, 100
_MOST_REFITS = 100  # With more clusters, all but the largest are left out several at a time.
# A cluster-level covariate rests on a third of the clusters, and the jackknife allows for that. One
# that rests on still fewer marks out a few, which are then all that it has.
_MARKS_A_FEW = 0.25


class Degrees:
    """A survey has its clusters less its strata. Others have their effective number less 1."""

    def __init__(self, sample: Sample, is_survey: bool) -> None:
        self.sample, self.is_survey = sample.only_subgroup(), is_survey
        cluster = sample.weighting.cluster
        unit = sample.records.record if cluster is None else cluster
        self.unit = np.arange(sample.rows) if unit is None else unit
        self.are_rows = unit is None

    @property
    def are_needed(self) -> bool:
        return self.is_survey or self.sample.weighting.cluster is not None

    @property
    def has_few_clusters(self) -> bool:
        can_refit = np.count_nonzero(self.cluster_sizes) >= FEWEST_CLUSTERS
        return bool(can_refit and self.of_the_design + 1 < _FEW_CLUSTERS)

    @property
    def of_the_design(self) -> float:
        return float(self.of_groups(np.zeros(self.sample.rows, int))[0])

    def of_groups(self, codes: np.ndarray, *, exactly: bool = False) -> np.ndarray:
        """For each group. Unless `exactly`, many clusters that are no survey count as infinite.

        A group that lies in one cluster has NaN, since nothing shows how it varies.
        """
        sizes = sparse.csr_array((self._sizes, (codes, self.unit)))
        found = self._counted(sizes) if self.is_survey or self.are_rows else _effective(sizes) - 1
        is_normal = (found >= _MANY_CLUSTERS) & (not (exactly or self.is_survey))
        is_alone = ((sizes > 0).sum(axis=1) == 1) & (not self.are_rows)
        return np.select([is_alone, is_normal], [np.nan, np.inf], np.maximum(found, 1))

    def of_shares(self, shares: np.ndarray) -> np.ndarray:
        """For each coefficient, from the rows' shares of its information."""
        weighted = shares * self.sample.frequency * (shares > 1e-12)
        sizes = sparse.csr_array(np.array([np.bincount(self.unit, own) for own in weighted]))
        whole, own = _effective(sparse.csr_array(self.cluster_sizes[None])), _effective(sizes)
        found = np.where((own < _MARKS_A_FEW * whole) & (own <= _MANY_CLUSTERS), own - 1, np.inf)
        found = np.minimum(found, self._counted(sizes)) if self.is_survey else found
        return np.clip(found, 1, self.of_the_design)

    @property
    def cluster_sizes(self) -> np.ndarray:
        return np.bincount(self.unit, self._sizes)

    @property
    def _sizes(self) -> np.ndarray:
        sample = self.sample
        return sample.frequency if self.are_rows else sample.weights * sample.record_share

    def _counted(self, sizes: sparse.csr_array) -> np.ndarray:
        is_there = (sizes > 0).astype(float)
        strata = self.sample.for_every_row(self.sample.survey and self.sample.survey.stratum, 0)
        of_unit = strata[representatives(self.unit)]
        in_stratum = sparse.csr_array((np.ones(len(of_unit)), (np.arange(len(of_unit)), of_unit)))
        units = (sizes if self.are_rows else is_there).sum(axis=1)
        return units - ((is_there @ in_stratum) > 0).sum(axis=1)


def _effective(sizes: sparse.csr_array) -> np.ndarray:
    """The number of equal clusters that would say as much as each row's."""
    squares = (sizes * sizes).sum(axis=1)
    return np.round(sizes.sum(axis=1) ** 2 / np.where(squares > 0, squares, 1), 9)


def parts_left_out(sizes: np.ndarray) -> np.ndarray:
    """For each cluster, the refit that goes without it."""
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    alone = _MOST_REFITS // 2
    return np.where(sizes > 0, np.where(rank < alone, rank, alone + rank % alone), -1)


def without_each(sample: Sample, sizes: np.ndarray) -> Iterator[Sample]:
    """The sample without some clusters in turn, in which the others stand for all."""
    part = parts_left_out(sizes)
    count = part.max() + 1
    for at in range(count):
        others = sample.among(part[sample.weighting.cluster] != at)
        yield replace(others, scale=sample.scale * count / (count - 1))


def jackknifed_cov(moves: np.ndarray, sandwich: np.ndarray) -> np.ndarray:
    """From how far each refit moved. One that has no estimate adds nothing."""
    cov = (1 - 1 / len(moves)) * np.nan_to_num(moves).T @ np.nan_to_num(moves) + 0 * sandwich
    np.fill_diagonal(cov, np.maximum(np.diag(cov), np.diag(sandwich)))
    return cov


def jackknife_errors(moves: np.ndarray, sandwich: np.ndarray) -> np.ndarray:
    """None is below the sandwich's, which allows for a thin review."""
    return np.maximum(np.sqrt((1 - 1 / len(moves)) * np.nansum(moves**2, axis=0)), sandwich)
