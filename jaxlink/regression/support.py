"""What each coefficient rests on: how many rows, clusters and reviews carry its information.

A row's share of a coefficient is its share of that coefficient's model-based variance. Unlike the
sandwich, this does not vanish where the fit passes through the row.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlink.io.escaping import listed
from jaxlink.regression.data import LinkedData

_FEWEST_UNITS = 4
_FEWEST_REVIEWS = 10
_MOST_UNREVIEWED = 0.85
_SAMPLE_ROWS = 20_000


def thin_support(data: LinkedData, beta: np.ndarray, *, by_review: bool) -> Iterator[str]:
    rows, shares = _shares(data, beta)
    names, frequency = np.array(data.design.names), data.frequency[rows]
    unit, units = "rows", _effective_count(shares, frequency)
    if "cluster" in data.arrays:
        totals = np.array([np.bincount(data.arrays["cluster"], frequency * s) for s in shares])
        unit, units = "clusters", _effective_count(totals, np.ones(totals.shape[1]))
    if (thin := units < _FEWEST_UNITS).any():
        yield (
            f"Fewer than {_FEWEST_UNITS} {unit} carry the coefficient of "
            f"{listed(names[thin].tolist())}, so its standard error and p-value mean little. "
            "Merge rare levels, check extreme values, or drop the term."
        )
    reviewed = data.reviewed[rows]
    if not by_review or reviewed.all() or data.count(data.reviewed) < _FEWEST_REVIEWS:
        return
    # With some 85% of a coefficient on links that weigh more than its tenth heaviest review,
    # those links have fewer than ten reviews to stand for them.
    copies = np.minimum(frequency[reviewed], _FEWEST_REVIEWS).astype(int)
    tenth = np.sort(np.repeat(shares[:, reviewed], copies, axis=1))[:, -_FEWEST_REVIEWS]
    unreviewed = shares * (frequency * ~reviewed)
    beyond = np.sum(unreviewed * (shares > tenth[:, None]), axis=1) / unreviewed.sum(axis=1)
    if (unseen := ~thin & (beyond > _MOST_UNREVIEWED)).any():
        yield (
            f"Fewer than {_FEWEST_REVIEWS} of the links that decide the coefficient of "
            f"{listed(names[unseen].tolist())} were reviewed, so it is barely corrected and its "
            "interval may be far too narrow. Review more of those links (see plan)."
        )


def _effective_count(shares: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    return (shares @ frequency) ** 2 / (shares**2 @ frequency)


def _shares(data: LinkedData, beta: np.ndarray) -> tuple[Any, np.ndarray]:
    """The rows looked at, and their shares. A sample will do if it has no thin term or outlier."""
    if data.rows > 4 * _SAMPLE_ROWS and not {"cluster", "weights"} & data.arrays.keys():
        sample = np.arange(0, data.rows, data.rows // _SAMPLE_ROWS)
        columns = [*data.arrays["x"], data.weights]
        if not any(_has_outlier(column, column[sample]) for column in columns):
            rows = np.union1d(sample, np.flatnonzero(data.reviewed)[:_SAMPLE_ROWS])
            shares = _shares_among(data, beta, rows)
            if np.all(_effective_count(shares, np.ones(len(rows))) > 100):
                return rows, shares
    return slice(None), _shares_among(data, beta, slice(None))


def _has_outlier(column: np.ndarray, sample: np.ndarray) -> bool:
    if not column.strides[0]:
        return False
    reach = max(column.max() - sample.mean(), sample.mean() - column.min())
    return bool(reach > sample.std() * len(column) ** 0.5 / 10)


def _shares_among(data: LinkedData, beta: np.ndarray, rows: Any) -> np.ndarray:
    x = np.array([column[rows] for column in data.arrays["x"]], float)
    offset = data.arrays["offset"][rows] if "offset" in data.arrays else 0
    information = data.family.information(beta @ x + offset)
    sampling = data.arrays["sampling_weights"][rows] if "sampling_weights" in data.arrays else 1
    # Centred and scaled, so that a raw year costs no accuracy.
    back = np.eye(len(x))
    if data.has_intercept:
        back[0, 1:] = -x[1:].mean(axis=1)
        x[1:] += back[0, 1:, None]
    gram = (x * (information * sampling * data.frequency[rows])) @ x.T
    size = np.sqrt(np.diag(gram))
    size = np.where(size > 0, np.outer(size, size), 1) + np.finfo(float).tiny
    with np.errstate(all="ignore"):
        shares = (back @ (np.linalg.pinv(gram / size, hermitian=True) / size) @ x) ** 2
        shares *= information * sampling**2
        return shares / shares.max(axis=1, keepdims=True)
