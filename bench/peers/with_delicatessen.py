"""delicatessen, with estimating functions that hoist all they can out of the solver's loop."""

import numpy as np
from delicatessen import MEstimator

from bench.data import Linked, chipperfield_weights

# Its secant solver is no quicker than these, and its exact derivatives are far slower.
SETTINGS = {
    f"{solver}, forward differences": {"solver": solver, "deriv_method": "approx", "dx": 1e-7}
    for solver in ("lm", "hybr")
}


def chipperfield(links: Linked, **setting) -> tuple[np.ndarray, np.ndarray]:
    x = np.ascontiguousarray(links.x.T)
    fit = _logistic(x, links.y, chipperfield_weights(links), np.zeros(len(x)), setting)
    return fit.theta, np.sqrt(np.diag(fit.variance))


def augmented(
    x: np.ndarray,
    y: np.ndarray,
    review: np.ndarray,
    rate: float,
    penalty: np.ndarray,
    farthest: float,
    **setting,
) -> tuple[np.ndarray, np.ndarray]:
    """`augmented:efficient` for a binary response. Three small solves beat one stacked one."""
    x, reviewed, matched = np.ascontiguousarray(x.T), ~np.isnan(review), review == 1
    pilot = _logistic(x, y, 1, np.zeros(len(x)), setting).theta
    mean, share = _expit(pilot @ x), y.mean()

    z = (x[1:] - x[1:].mean(axis=1, keepdims=True)) / x[1:].std(axis=1, keepdims=True)
    z = z.clip(-farthest, farthest)
    main = np.vstack([x[0], z, (z**2 - 1) / np.sqrt(2)])
    evidence = np.log((1 - mean) / (1 - share)), np.log(mean / share)
    design = np.vstack([main, main * (y - share)])[:, reviewed]
    offset = np.where(y == 1, evidence[1], evidence[0])[reviewed]
    coefficients, left_out = _working_model(design, offset, matched[reviewed], penalty, setting)
    level, by_response = coefficients.reshape(2, -1) @ main
    own = np.zeros((2, len(y)))
    own[:, reviewed] = np.sum(left_out.reshape(2, len(main), -1) * main[:, reviewed], axis=1)

    def match_probs(held_out: float):
        shift, slope = level + held_out * own[0], by_response + held_out * own[1]
        return [_expit(shift + (value - share) * slope + evidence[value]) for value in (0, 1)]

    low, high = match_probs(0.5)
    typical = mean * low + (1 - mean) * high
    multiplier = (typical + (1 - typical) / reviewed.mean()) ** -0.75

    def weights(by_response):
        prob = np.where(y == 1, by_response[1], by_response[0])
        return multiplier * (prob + reviewed / rate * (matched - prob))

    fit = _logistic(x, y, weights(match_probs(0)), pilot, setting)
    unit, prob = x * (y - _expit(fit.theta @ x)), np.where(y == 1, *match_probs(0)[::-1])
    scores = unit * weights(match_probs(1))
    meat = scores @ scores.T + _for_missed_links(unit * multiplier, prob, reviewed, rate)
    inverse = np.linalg.inv(fit.bread * len(y))
    return fit.theta, np.sqrt(np.diag(inverse @ meat @ inverse.T))


def _for_missed_links(unit, prob, reviewed, rate) -> np.ndarray:
    by_review = (unit * prob * (1 - prob) * (1 / rate - 1)) @ unit.T
    false_links = np.sum(1 - prob[reviewed])
    return 4 / false_links / (1 + (false_links / 24) ** 4) * by_review


def _working_model(design, offset, matched, penalty, setting) -> tuple[np.ndarray, np.ndarray]:
    """The ridge coefficients, and how they change without each reviewed link."""
    count = len(matched)

    def psi(theta):
        shrinkage = (penalty * theta / count)[:, None]
        return design * (matched - _expit(theta @ design + offset)) - shrinkage

    start = np.zeros(len(design))
    start[0] = np.log((matched.sum() + 1) / (count - matched.sum() + 1))
    fit = _solved(psi, start, setting)
    prob = _expit(fit.theta @ design + offset)
    direction = np.linalg.solve(fit.bread * count, design)
    kept = np.maximum(1 - np.sum(design * direction, axis=0) * prob * (1 - prob), 1e-3)
    return fit.theta, -direction * (matched - prob) / kept


def _logistic(x, y, weights, start, setting) -> MEstimator:
    weighted = x * weights
    return _solved(lambda theta: weighted * (y - _expit(theta @ x)), start, setting)


def _solved(psi, start, setting) -> MEstimator:
    estimator = MEstimator(psi, init=start)
    estimator.estimate(tolerance=1e-9, allow_pinv=False, **setting)
    return estimator


def _expit(index):
    return 1 / (1 + np.exp(-index))
