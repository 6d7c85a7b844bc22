"""Whether the review took clusters whole."""

import numpy as np

from jaxlink.model.sample import Sample


class ReviewClustering:
    """How far the links of a cluster, or of a record, were reviewed together."""

    def __init__(self, sample: Sample, chances: np.ndarray) -> None:
        cluster = sample.weighting.cluster
        self.groups = sample.records.record if cluster is None else cluster
        self.frequency, self.correlation = sample.frequency, 0.0
        if self.groups is None:
            return
        if np.isnan(chances).any():
            chances = np.full(sample.rows, sample.count(sample.reviewed) / sample.count())
        if (if_whole := self._over_pairs(np.sqrt(chances * (1 - chances)))) > 0:
            found = self._over_pairs(sample.reviewed - chances)
            self.correlation = float(np.clip(found / if_whole, 0, 1))

    def design_effect(self, values: np.ndarray) -> float:
        """How many times more the review's total of these values varies than if drawn singly."""
        if not self.correlation or not (singly := self.frequency @ values**2) > 0:
            return 1.0
        return max(1 + self.correlation * self._over_pairs(values) / singly, 1.0)

    def _over_pairs(self, values: np.ndarray) -> float:
        """The sum of products over all pairs of links in the same group."""
        totals = np.bincount(self.groups, self.frequency * values)  # type: ignore[arg-type]
        return float(totals @ totals - self.frequency @ values**2)
