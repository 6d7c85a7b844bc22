"""The test of independence in a two-way table."""

from collections.abc import Iterator

import numpy as np

from jaxlink.engine.psi.solution import ChiSquareTest


def sparse_cells(counts: np.ndarray, shares: np.ndarray | None, cov: np.ndarray) -> Iterator[str]:
    """Cochran's rule. If the test is of these `shares`, links count for what they are worth."""
    size = counts.sum()
    if shares is not None:
        size = min(size, (1 - shares @ shares) / np.trace(cov))
    expected = size * np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum() ** 2
    if expected.min() < 1 or np.mean(expected < 5) > 0.2:
        yield (
            f"The table is too sparse for its test: {np.sum(expected < 5):,} of {counts.size:,} "
            f"cells have an expected count under 5, and the least is {expected.min():.2g}. The "
            "p-value may be far too small. Merge rare levels."
        )


def pearson_test(counts: np.ndarray) -> ChiSquareTest:
    from scipy.stats import chi2_contingency

    found = chi2_contingency(counts[counts.any(axis=1)][:, counts.any(axis=0)], correction=False)
    return ChiSquareTest(float(found.statistic), int(found.dof), float(found.pvalue))


def rao_scott_test(shares: np.ndarray, cov: np.ndarray, degrees: float | None) -> ChiSquareTest:
    """Pearson's statistic, scaled to the χ² with its mean and variance under this covariance.

    If that has only so many `degrees` of freedom, the p-value is from F.
    """
    from scipy.special import chdtrc, fdtrc

    rows, columns = shares.sum(axis=1), shares.sum(axis=0)
    expected = np.outer(rows, columns).ravel()
    # To first order, the departure from independence is the table centred on both margins.
    centring = np.kron(*(np.eye(len(margin)) - margin[:, None] for margin in (rows, columns)))
    per_unit = np.where(expected > 0, np.maximum(expected, 1e-300) ** -0.5, 0)
    spread = centring @ cov @ centring.T * np.outer(per_unit, per_unit)
    scale = np.trace(spread) / np.sum(spread**2)
    statistic = float(scale * np.sum(((shares.ravel() - expected) * per_unit) ** 2))
    df = float(scale * np.trace(spread))
    pvalue = chdtrc(df, statistic) if degrees is None else fdtrc(df, df * degrees, statistic / df)
    return ChiSquareTest(statistic, round(df, 2), float(pvalue))
