"""What the built-in methods report beside their estimates. Each is None where a method has none."""

from typing import NamedTuple

import numpy as np


class Details(NamedTuple):
    # From a method with a model of the errors
    mismatch_rate: float | None
    dispersion: float | None
    level_error: float | None  # of the mixture's log odds of a true link
    prior_params: np.ndarray | None  # the mixture's model of those, and its covariance
    prior_cov: np.ndarray | None

    # From augmented
    score_scale: int | None  # what the score seems to be, as a `Scale`
    trust: float | None  # how much of the weights that favour sure links was kept
    tilted_gap: np.ndarray | None  # the move if they counted for more, above its covariance
    by_model: np.ndarray | None  # the coefficients if each link counted as π
    if_safe_false: np.ndarray | None  # and if some safe links were false
    review_noise: np.ndarray | None  # the variance of each link's count

    # Where the links stand for all records
    link_weight: np.ndarray | None  # how many each true link stands for
    link_count: np.ndarray | None  # how much each link counts, with that
