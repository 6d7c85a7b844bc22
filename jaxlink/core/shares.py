"""Limits for shares, which hold near 0 and 1."""

from dataclasses import dataclass

import numpy as np

from jaxlink.core.estimates import Estimates

_FEW = 10  # records with the rarer value, below which a normal approximation fails


def effective_sizes(codes: np.ndarray, frequency: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each group, how many records of equal weight would say as much."""
    totals, squares = (np.bincount(codes, frequency * weights**power) for power in (1, 2))
    return totals**2 / np.where(squares > 0, squares, 1)


@dataclass(frozen=True, eq=False)
class ShareLimits:
    """Symmetric, unless few records have one of the values. They are then Clopper and Pearson's.

    The inner limit is never nearer than the symmetric one, and the outer one takes the number of
    records from the standard error, as Korn and Graubard (1998) do. So both allow for the review.
    """

    sizes: np.ndarray  # NaN for an estimate that is no share
    wholes: np.ndarray | float = 1.0  # what a share of 1 would be, for a total

    def __call__(self, found: Estimates, alpha: float) -> np.ndarray:
        from scipy.special import betaincinv

        values, reach = found._values.to_numpy(), found._reach(alpha) * found._errors
        symmetric = np.array([values - reach, values + reach])
        is_total = np.ndim(self.wholes) > 0  # The whole is then an estimate too, and no bound.
        with np.errstate(all="ignore"):
            shares, n = values / self.wholes, self.sizes
            is_high = (shares > 0.5) & (not is_total)
            rarer = np.maximum(np.where(is_high, 1 - shares, shares), 0)
            inner = betaincinv(rarer * n + 1, (1 - rarer) * n, 1 - alpha / 2)
            inner = np.maximum(inner, rarer + reach / self.wholes)
            least = np.fmin(n, rarer * (1 - rarer) * (self.wholes / found._errors) ** 2)
            outer = np.nan_to_num(betaincinv(rarer * least, (1 - rarer) * least + 1, alpha / 2))
        exact = np.where(is_high, [1 - inner, 1 - outer], [outer, inner]) * self.wholes
        limits = np.where((rarer * n < _FEW) & (rarer <= 0.5), exact, symmetric)
        lowest, highest = np.where(np.isnan(n), [[-np.inf], [np.inf]], [[0], [1]]) * self.wholes
        return np.clip(limits, lowest, np.inf if is_total else highest)
