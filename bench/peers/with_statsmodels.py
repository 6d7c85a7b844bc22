"""statsmodels' GLM on arrays, at its default tolerances."""

import numpy as np
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM

from bench.data import Linked, chipperfield_weights

# L-BFGS stops too far from the root, and the other least-squares solvers gain IRLS nothing.
SETTINGS = {
    "IRLS": {"method": "IRLS"},
    "Newton": {"method": "newton", "max_start_irls": 0},
}


def chipperfield(links: Linked, **setting) -> tuple[np.ndarray, np.ndarray]:
    # var_weights enter the meat squared, as these weights must; freq_weights mean repeated rows.
    fit = _model(links.x, links.y, chipperfield_weights(links)).fit(cov_type="HC0", **setting)
    return fit.params, fit.bse


def paper_estimators(
    x: np.ndarray, y: np.ndarray, review: np.ndarray, level: np.ndarray, rate: float, **setting
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """`chipperfield` and `optimal` on rows, with π by cells.

    statsmodels cannot stack equations, so the sandwich that allows for π is added in NumPy.
    """
    cell, reviewed, matched = 2 * level + y.astype(int), ~np.isnan(review), review == 1
    seen = np.bincount(cell, reviewed)
    match_prob = (np.bincount(cell, matched) / seen)[cell]
    weights = np.where(reviewed, matched, match_prob)
    effect = match_prob + reviewed * (np.bincount(cell) / seen)[cell] * (matched - match_prob)

    def solve(multiplier, start):
        fit = _model(x, y, multiplier * weights).fit(start_params=start, **setting)
        mean = fit.model.predict(fit.params, x)
        inverse = np.linalg.inv((x.T * (multiplier * weights * mean * (1 - mean))) @ x)
        scores = x.T * (multiplier * effect * (y - mean))
        return fit.params, np.sqrt(np.diag(inverse @ (scores @ scores.T) @ inverse)), mean

    first, first_bse, mean = solve(1, None)
    slope = np.bincount(level, match_prob * mean * (1 - mean))
    spread = np.bincount(level, (match_prob * (y - mean)) ** 2)
    second, second_bse, _ = solve((slope / (rate * slope + (1 - rate) * spread))[level], first)
    return [first, second], [first_bse, second_bse]


def _model(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> GLM:
    # A weight of zero adds nothing to the fit, and would make the HC0 errors NaN.
    kept = weights > 0
    return GLM(y[kept], x[kept], Binomial(), var_weights=weights[kept], hasconst=True)
