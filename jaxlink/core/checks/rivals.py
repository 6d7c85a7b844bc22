"""Whether a fit parts from that of a method which assumes less."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxlink.engine.psi.solution import ChiSquareTest, gap_test, normal_quantile
from jaxlink.engine.status import Status
from jaxlink.escaping import quoted
from jaxlink.inputs import INPUTS
from jaxlink.methods.estimator import Estimator, Outcome
from jaxlink.methods.registry import unusable
from jaxlink.model.sample import Sample

# Whether estimates that trust a model part from the default's, which rest on the review alone.


UNCHECKED = "The default method has no estimate to check this by, so it rests on its model alone."
_LEVEL = 0.05  # for all the terms together
# If the model holds, the gap's variance is the default's less the model's. Each is an estimate, and
# the model may not be the more precise, so the gap is allowed at least this share of the larger.
_LEAST_SHARE = 0.4
_WAVE = 0.7  # in radians to a standard deviation of the residuals


def parting(
    params: pd.Series,
    errors: pd.Series,
    default: pd.Series,
    its_errors: pd.Series,
    what: str,
    level: float = _LEVEL,
) -> Iterator[str]:
    """What to say, if they part. `what` names the first estimates."""
    variance = np.maximum(
        its_errors**2 - errors**2, _LEAST_SHARE * np.maximum(its_errors, errors) ** 2
    )
    gaps = (params - default).abs() / np.sqrt(variance)
    if gaps.max() > normal_quantile(level / len(params)):
        term = gaps.idxmax()
        yield (
            f"The {what} parts from the default method's: {quoted(term)} is {params[term]:.3g} "
            f"against {default[term]:.3g}, whose error is {its_errors[term]:.2g}. With a random "
            "review, only the default is right whatever the errors are like. A formula that fits "
            "better, or a larger review, may bring them together."
        )


def not_normal(sample: Sample, default: Outcome, level: float) -> Iterator[str]:
    """What to say, if the true links' residuals in a gaussian fit are clearly not normal.

    Each link counts as in the default method, so every link informs this and none biases it. The
    two waves average 0 for normal residuals, and no small error in their mean or spread moves that.
    They are bounded, as the third and fourth powers are not, so that a false link cannot sway them.
    """
    chance = sample.for_every_row(default.match_prob, 0)
    counts = np.where(sample.safe, 1, chance + sample.review_weight * (sample.matched - chance))
    weights = sample.frequency * sample.in_subgroup * counts
    index = default.params @ np.array(sample.x) + sample.for_every_row(sample.offset, 0)
    residuals = sample.y - (np.exp(index) if getattr(sample.model, "link_name", "") else index)
    residuals -= weights @ residuals / weights.sum()
    if (variance := weights @ residuals**2 / weights.sum()) <= 0:
        return
    angle, slow, fast = _WAVE * residuals / variance**0.5, *np.exp([_WAVE**2 / 2, 2 * _WAVE**2])
    waves = {
        "are skewed": slow * np.sin(angle) - fast * np.sin(2 * angle) / 2,
        "have tails unlike a normal's": slow * np.cos(angle) - fast * np.cos(2 * angle) / 4 - 0.75,
    }
    for fault, wave in waves.items():
        if abs(weights @ wave) > normal_quantile(level / 2) * ((weights * counts) @ wave**2) ** 0.5:
            yield (
                f"The true links' residuals {fault}, so a gaussian mixture would take some true "
                "links for false ones. The gamma family, or a transform of the response such as "
                "its logarithm, may fit better."
            )


# Hausman's test of a fit against a rival method that rests on one assumption fewer.


def sample_for(rival: Estimator, sample: Sample) -> Sample:
    # A review that took in safe links stands for them too, so the rival need not trust them.
    unused = unusable(rival, INPUTS) | ({"safe"} if sample.reviewed[sample.safe].any() else set())
    return sample.with_values(**dict.fromkeys(unused))


def hausman_test(own: Outcome, robust: Outcome, sample: Sample) -> ChiSquareTest | None:
    """None where the rival could not be fitted. The variance comes from paired influence values."""
    if robust.status != Status.CONVERGED or own.influence is None or robust.influence is None:
        return None
    effects = (own.influence - robust.influence) * sample.weights / sample.weights.sum()
    if (cluster := sample.weighting.cluster) is not None:
        effects = np.array([np.bincount(cluster, row) for row in effects])
    else:
        effects /= np.sqrt(np.maximum(sample.frequency, 1))
    unit = np.sqrt(np.diag(robust.cov))
    gap, effects = (own.params - robust.params) / unit, effects / unit[:, None]
    return gap_test(gap, effects @ effects.T)
