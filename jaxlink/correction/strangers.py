"""Whether the data can have come from false links that bring a stranger's response.

If so, a share r of any links that are picked by their covariates have the responses of their
block. So no kind of response can be much rarer among them than r times its share in the block.
"""

import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.linkage.parts import Values
from jaxlink.model.sample import Sample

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
