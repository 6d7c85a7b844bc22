"""What each coefficient rests on: how many rows, clusters and reviews carry its information.

A row's share of a coefficient is its share of that coefficient's model-based variance. Unlike the
sandwich, this does not vanish where the fit passes through the row.
"""

from collections.abc import Iterator

import numpy as np

from jaxlink.aliases import Selection
from jaxlink.core.groups import Groups
from jaxlink.escaping import label, listed
from jaxlink.methods.estimator import Outcome
from jaxlink.model.sample import Sample

_FEWEST_UNITS = 4
_FEWEST_REVIEWS = 10
_MOST_UNREVIEWED = 0.85
_MOST_NOISE = 2.0  # the variance that the review adds to a coefficient, over that of its links
_SAMPLE_ROWS = 20_000


def thin_support(sample: Sample, outcome: Outcome, *, by_review: bool) -> Iterator[str]:
    rows, shares = carrying_shares(sample, outcome.params)
    frequency = sample.frequency[rows]

    def named(terms: np.ndarray) -> str:
        names = np.array(sample.terms)[terms].tolist()
        return f"the coefficient of {listed(names, len(names))}"

    unit, units = "rows", _effective_count(shares, frequency)
    if sample.weighting.cluster is not None:
        totals = np.array([np.bincount(sample.weighting.cluster, frequency * s) for s in shares])
        unit, units = "clusters", _effective_count(totals, np.ones(totals.shape[1]))
    if (thin := units < _FEWEST_UNITS).any():
        yield (
            f"Fewer than {_FEWEST_UNITS} {unit} carry {named(thin)}, so its standard error and "
            "p-value mean little. Merge rare levels, check extreme values, or drop the term."
        )
    reviewed = sample.reviewed[rows]
    unknown = ~(reviewed | sample.safe[rows]) & (frequency > 0)
    if not by_review or not unknown.any() or sample.count(sample.reviewed) < _FEWEST_REVIEWS:
        return
    # With some 85% of a coefficient on links that weigh more than its tenth heaviest review,
    # those links have fewer than ten reviews to stand for them.
    copies = np.minimum(frequency[reviewed], _FEWEST_REVIEWS).astype(int)
    tenth = np.sort(np.repeat(shares[:, reviewed], copies, axis=1))[:, -_FEWEST_REVIEWS]
    unreviewed = shares * (frequency * unknown)
    beyond = np.sum(unreviewed * (shares > tenth[:, None]), axis=1) / unreviewed.sum(axis=1)
    unseen = ~thin & (beyond > _MOST_UNREVIEWED)
    if (of_links := outcome.known.review_noise) is not None:
        # Links that a score makes sure need no review to stand for them.
        noise = shares @ (frequency * of_links[rows]) / (shares @ frequency)
        unseen &= noise > _MOST_NOISE
    if unseen.any():
        yield (
            f"Fewer than {_FEWEST_REVIEWS} of the links that decide {named(unseen)} were "
            "reviewed, so it is barely corrected and its interval may be far too narrow. Review "
            "more of those links (see plan)."
        )


def _effective_count(shares: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    return (shares @ frequency) ** 2 / (shares**2 @ frequency)


def carrying_shares(sample: Sample, beta: np.ndarray) -> tuple[Selection, np.ndarray]:
    """The rows looked at, and their shares. A sample will do if it has no thin term or outlier."""
    frequency, _, cluster = sample.weighting
    if sample.rows > 4 * _SAMPLE_ROWS and frequency is None and cluster is None:
        some = np.arange(0, sample.rows, sample.rows // _SAMPLE_ROWS)
        columns = [*sample.x, sample.weights]
        if not any(_has_outlier(column, column[some]) for column in columns):
            rows = np.union1d(some, np.flatnonzero(sample.reviewed)[:_SAMPLE_ROWS])
            shares = _shares_among(sample, beta, rows)
            if np.all(_effective_count(shares, np.ones(len(rows))) > 100):
                return rows, shares
    return slice(None), _shares_among(sample, beta, slice(None))


def _has_outlier(column: np.ndarray, some: np.ndarray) -> bool:
    if not column.strides[0]:
        return False
    reach = max(column.max() - some.mean(), some.mean() - column.min())
    return bool(reach > some.std() * len(column) ** 0.5 / 10)


def _shares_among(sample: Sample, beta: np.ndarray, rows: Selection) -> np.ndarray:
    x = np.array([column[rows] for column in sample.x], float)
    offset = sample.offset[rows] if sample.offset is not None else 0
    information = sample.model.information(beta @ x + offset)
    sampling = sample.weighting.sampling[rows] if sample.weighting.sampling is not None else 1
    # Centred and scaled, so that a raw year costs no accuracy.
    back = np.eye(len(x))
    if sample.has_intercept:
        back[0, 1:] = -x[1:].mean(axis=1)
        x[1:] += back[0, 1:, None]
    if not sample.model.takes_intercept:
        x -= x.mean(axis=1, keepdims=True)
    gram = (x * (information * sampling * sample.frequency[rows])) @ x.T
    size = np.sqrt(np.diag(gram))
    size = np.where(size > 0, np.outer(size, size), 1) + np.finfo(float).tiny
    with np.errstate(all="ignore"):
        shares = (back @ (np.linalg.pinv(gram / size, hermitian=True) / size) @ x) ** 2
        shares *= information * sampling**2
        return shares / shares.max(axis=1, keepdims=True)


def thin_groups(sample: Sample, groups: Groups) -> Iterator[str]:
    """A variance within a group needs several of its links."""
    rows = sample.linked | sample.link_is_outcome
    counts = np.bincount(groups.codes, sample.frequency * rows)
    pairs = zip(groups.keys, counts, strict=True)
    if thin := [label(key) for key, n in pairs if key and 0 < n < _FEWEST_UNITS]:
        yield (
            f"Fewer than {_FEWEST_UNITS} rows carry the estimate for {listed(thin)}, so its "
            "standard error means little. Merge rare groups, and check their spelling."
        )
