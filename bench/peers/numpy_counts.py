"""The NumPy baseline on counts: both of the paper's estimators, for many tables at once.

Tables have shape (tables, 3, 2, levels): unreviewed, found false or found true; y; the value of
the one covariate. The work is done with tables on the last axis.
"""

import numpy as np

from bench.agreement import Answer
from bench.peers.numpy_rows import MAX_STEPS, is_negligible

# Few enough tables that the temporaries stay in cache.
_TABLES_AT_ONCE = 2048


def paper_estimators(tables: np.ndarray, levels: np.ndarray, review_rate: float) -> Answer:
    """`chipperfield` and `optimal`, with π by cells and stacked standard errors."""
    chunks = [
        _fit_chunk(tables[first : first + _TABLES_AT_ONCE], levels, review_rate)
        for first in range(0, len(tables), _TABLES_AT_ONCE)
    ]
    return Answer(*np.concatenate(chunks, axis=-1).transpose(1, 3, 0, 2))


def _fit_chunk(tables: np.ndarray, levels: np.ndarray, review_rate: float) -> np.ndarray:
    unreviewed, false, true = np.ascontiguousarray(np.moveaxis(tables, 0, -1))
    seen = false + true
    links, match_prob = unreviewed + seen, true / seen
    true_links = links * match_prob
    # A cell's sum of {π + (R/p)(D − π)}², with p its own reviewed share: the stacked meat.
    squares = true_links * (match_prob + (1 - match_prob) * links / seen)
    powers = levels ** np.arange(3)[:, None]

    first, first_bse = _solve(powers, true_links, squares, np.zeros((2, len(tables))))
    mean = _mean(powers, first)
    slope = true_links.sum(axis=0) * mean * (1 - mean)
    spread = _times_squared_residual(true_links * match_prob, mean)
    multiplier = slope / (review_rate * slope + (1 - review_rate) * spread)
    second = _solve(powers, multiplier * true_links, multiplier**2 * squares, first)
    return np.array([(first, first_bse), second])


def _solve(
    powers: np.ndarray, weights: np.ndarray, squares: np.ndarray, params: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    total = weights.sum(axis=0)
    size = total.sum(axis=0)
    for _ in range(MAX_STEPS):
        mean = _mean(powers, params)
        expected = total * mean
        score = powers[:2] @ (weights[1] - expected)
        # The closed form of a 2 × 2 inverse is far quicker than batched LAPACK.
        a, b, c = powers @ (expected * (1 - mean))
        inverse = np.array([[c, -b], [-b, a]]) / (a * c - b * b)
        step = inverse[:, 0] * score[0] + inverse[:, 1] * score[1]
        params = params + step
        if is_negligible(step, params, size * inverse.diagonal().T):
            a, b, c = powers @ _times_squared_residual(squares, mean)
            left, right = inverse
            return params, np.sqrt(a * left**2 + 2 * b * left * right + c * right**2)
    raise ArithmeticError("Newton's method did not converge.")


def _mean(powers: np.ndarray, params: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-powers[:2].T @ params))


def _times_squared_residual(by_response: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return by_response[0] * mean**2 + by_response[1] * (1 - mean) ** 2
