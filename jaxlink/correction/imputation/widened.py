"""The design from which to draw a response, which is wider than the formula's.

Draws stand for the records with no true link only if they keep how the response depends on their
own columns. So it has link_model's terms, and the strongest squares and products.
"""

from dataclasses import replace
from itertools import count

import numpy as np

from jaxlink.model.sample import Sample

_MOST_PRODUCTS = 12
_FARTHEST = 3.0  # standard deviations of a factor, so that no product is extrapolated far
_CLEAR = 11.0  # the score statistic at which any product comes in: p is about 0.001
_FEWEST_ROWS = 10  # on which a product's coefficient may rest


def widened(sample: Sample) -> Sample:
    """With link_model's terms among the covariates, but for any that those already span."""
    predictors = sample.records.link_predictors or []
    if sample.link_is_outcome:
        return sample
    x, names, links = list(sample.x), list(sample.terms), sample.linked
    own = {"(level)": np.ones(sample.rows)}
    own |= zip(sample.link_terms or (f"(own {at})" for at in count()), predictors, strict=False)
    for name, column in own.items():
        if _rows_behind(column, x, sample, links):
            x, names = [*x, column], [*names, name]

    # A product that only records of one outcome inform would have no finite coefficient.
    y, informing = np.atleast_2d(sample.y)[-1], [links]
    if not getattr(sample.model, "has_dispersion", False):
        informing = [links & (y > 0), *([links & (y == 0)] if sample.model.is_binary else [])]
    factors = np.array([(each - each.mean()) / (each.std() or 1) for each in x])
    factors, most = factors.clip(-_FARTHEST, _FARTHEST), len(x) + _MOST_PRODUCTS
    # A gaussian response's donors match on one mean, so all its products are wanted.
    is_wanted = [sample.model.name == "gaussian"] * len(x)
    if predictors and not any(is_wanted):
        is_wanted = [not _rows_behind(each, [*own.values()], sample, links) for each in x]
    for one, other in _strongest(factors[:, links], _left(y, x, sample, links), is_wanted):
        product = factors[one] * factors[other]
        if len(x) < most and all(
            _rows_behind(product, x, sample, rows) >= _FEWEST_ROWS for rows in informing
        ):
            x, names = [*x, product], [*names, f"{names[one]}:{names[other]}"]
    return replace(sample, terms=names).with_values(x=x, link_predictors=None)


def _strongest(factors: np.ndarray, residuals: np.ndarray, is_wanted: list[bool]) -> np.ndarray:
    """Pairs with a wanted factor or a clear product, by the score test of that product."""
    scores = factors * residuals
    strength = (scores @ factors.T) ** 2 / (scores**2 @ factors.T**2 + 1e-300)
    pairs = np.argwhere(np.triu(np.logical_or.outer(is_wanted, is_wanted) | (strength > _CLEAR)))
    return pairs[np.argsort(-strength[*pairs.T], kind="stable")][: 3 * _MOST_PRODUCTS]


def _left(column: np.ndarray, x: list[np.ndarray], sample: Sample, rows: np.ndarray) -> np.ndarray:
    """Its residuals on x in these rows, and on the strata where each has a baseline."""
    both = np.array([each[rows] for each in (column, *x)], float)
    if not sample.model.takes_intercept:
        strata = sample.for_every_row(sample.strata, 0)[rows].astype(int)
        both -= [np.bincount(strata, each)[strata] / np.bincount(strata)[strata] for each in both]
    design = both[1:] / (np.linalg.norm(both[1:], axis=1, keepdims=True) + 1e-300)
    return both[0] - np.linalg.lstsq(design @ design.T, design @ both[0])[0] @ design


def _rows_behind(
    column: np.ndarray, x: list[np.ndarray], sample: Sample, rows: np.ndarray
) -> float:
    """In effect, how many of these rows tell it apart from x: 0 if it is collinear."""
    squares = _left(column, x, sample, rows) ** 2
    is_new = squares.sum() > 1e-12 * np.sum(np.square(column[rows], dtype=float))
    return squares.sum() ** 2 / np.sum(squares**2) if is_new else 0
