"""A timing counts only if the contenders reach the same estimates and standard errors."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

ESTIMATES_WITHIN = 1e-6
# Wider, because delicatessen's bread comes from finite differences.
ERRORS_WITHIN = 1e-5


class Disagreement(Exception):
    pass


class Answer(NamedTuple):
    """Estimates and sandwich standard errors, with data sets on the first axis."""

    params: np.ndarray
    bse: np.ndarray


def gathered(fits: Iterable[tuple]) -> Answer:
    """One answer from the estimates and standard errors of each data set."""
    return Answer(*map(np.array, zip(*fits, strict=True)))


def difference(name: str, answer: Answer, reference: Answer) -> tuple[float, float]:
    """The largest differences in estimates and in standard errors, both in standard errors.

    `answer` may cover only the first data sets. Raises if a difference is too large or is NaN.
    """
    params, bse = (part[: len(answer.params)] for part in reference)
    if not answer.params.shape == answer.bse.shape == params.shape:
        raise Disagreement(f"{name} gave shape {answer.params.shape}, and jaxlink {params.shape}")
    in_estimates = float(np.max(np.abs(answer.params - params) / bse))
    in_errors = float(np.max(np.abs(answer.bse - bse) / bse))
    if not (in_estimates <= ESTIMATES_WITHIN and in_errors <= ERRORS_WITHIN):
        raise Disagreement(
            f"{name} disagrees with jaxlink: estimates by {in_estimates:.1e} standard errors "
            f"(limit {ESTIMATES_WITHIN:.0e}) and standard errors by {in_errors:.1e} "
            f"(limit {ERRORS_WITHIN:.0e})"
        )
    return in_estimates, in_errors
