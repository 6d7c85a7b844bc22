"""Linked data drawn with NumPy alone, so that no contender supplies its own input."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

REVIEW_RATE = 0.1
_FALSE_RESPONSE = 0.4


class Linked(NamedTuple):
    """One data set, or with one more leading axis, many."""

    x: np.ndarray  # (n, p), intercept included
    y: np.ndarray
    review: np.ndarray  # 1, 0, or NaN where not reviewed
    match_prob: np.ndarray  # (n, 2): π₀ and π₁


def normal_links(rng: np.random.Generator, n: int, p: int) -> Linked:
    """Design B, with its unit slope shared among p − 1 normal covariates."""
    # Stored by columns, as a design matrix taken from a table is.
    x = np.ones((p, n)).T
    rng.standard_normal(out=x.T[1:])
    mean = expit(x @ np.r_[-0.5, np.full(p - 1, (p - 1) ** -0.5)])
    match_rate = expit(1.5 - x[:, 1])
    y, review = draw_outcomes(rng, mean, match_rate, _FALSE_RESPONSE)
    true = match_rate * np.stack([1 - mean, mean])
    false = (1 - match_rate) * np.array([[1 - _FALSE_RESPONSE], [_FALSE_RESPONSE]])
    return Linked(x, y, review, (true / (true + false)).T)


def normal_batch(count: int, n: int, p: int) -> Linked:
    rng = np.random.default_rng(0)
    batch = Linked(*(np.empty((count, n, *shape)) for shape in [(p,), (), (), (2,)]))
    for number in range(count):
        for whole, part in zip(batch, normal_links(rng, n, p), strict=True):
            whole[number] = part
    return batch


def draw_outcomes(
    rng: np.random.Generator, mean: np.ndarray, match_rate: np.ndarray, false_response: float
) -> tuple[np.ndarray, np.ndarray]:
    """The linked response and the review."""
    matched = rng.random(len(mean)) < match_rate
    y = rng.random(len(mean)) < np.where(matched, mean, false_response)
    return y.astype(float), np.where(rng.random(len(mean)) < REVIEW_RATE, matched, np.nan)


def chipperfield_weights(links: Linked) -> np.ndarray:
    """A reviewed link counts by its status, and any other by its match probability."""
    match_prob = np.where(links.y == 1, links.match_prob[:, 1], links.match_prob[:, 0])
    return np.where(np.isnan(links.review), match_prob, links.review)
