"""The NumPy baseline on rows: Newton's method with hand-derived derivatives."""

import numpy as np

from bench.data import Linked, chipperfield_weights

TOLERANCE = 1e-9
MAX_STEPS = 100


def chipperfield(links: Linked) -> tuple[np.ndarray, np.ndarray]:
    # Rows on the last axis make every elementwise step contiguous.
    x, y, weights = np.ascontiguousarray(links.x.T), links.y, chipperfield_weights(links)
    params, share = np.zeros(len(x)), y.mean()
    params[0] = np.log(share / (1 - share))
    for _ in range(MAX_STEPS):
        mean = 1 / (1 + np.exp(-params @ x))
        residual = weights * (y - mean)
        inverse = np.linalg.inv((x * (weights * mean * (1 - mean))) @ x.T)
        step = inverse @ (x @ residual)
        params += step
        if is_negligible(step, params, len(y) * inverse.diagonal()):
            scores = x * residual
            return params, np.sqrt(np.diag(inverse @ (scores @ scores.T) @ inverse))
    raise ArithmeticError("Newton's method did not converge.")


def is_negligible(step: np.ndarray, params: np.ndarray, row_variance: np.ndarray) -> bool:
    """As in jaxlink: relative to a parameter's size plus its spread in one row."""
    return np.all(np.abs(step) <= TOLERANCE * (np.abs(params) + np.sqrt(row_variance)))
