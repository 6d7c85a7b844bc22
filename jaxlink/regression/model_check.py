"""Hausman's test of the mixture's model against `augmented`, which does not need that model."""

from dataclasses import replace

import numpy as np

from jaxlink.engine.solution import ChiSquareTest
from jaxlink.engine.status import Status
from jaxlink.linkage.augmented import Augmented
from jaxlink.regression import kernel
from jaxlink.regression.data import LinkedData

LEVEL = 0.01


def against_augmented(mixture: kernel.Outcome, data: LinkedData) -> ChiSquareTest | None:
    """None where `augmented` cannot be fitted. The variance comes from paired influence values."""
    from scipy.special import chdtrc

    arrays = {name: a for name, a in data.arrays.items() if name not in ("safe", "mismatch_rate")}
    robust = kernel.run(Augmented(), replace(data, arrays=arrays), with_influence=True)
    if robust.status != Status.CONVERGED or mixture.influence is None or robust.influence is None:
        return None
    effects = (mixture.influence - robust.influence) * data.weights / data.weights.sum()
    if "cluster" in arrays:
        effects = np.array([np.bincount(arrays["cluster"], row) for row in effects])
    else:
        effects /= np.sqrt(np.maximum(data.frequency, 1))
    unit = np.sqrt(np.diag(robust.cov))
    gap, effects = (mixture.params - robust.params) / unit, effects / unit[:, None]
    values, directions = np.linalg.eigh(effects @ effects.T)
    # Where the two all but coincide, as when every link is reviewed, there is nothing to test.
    distinct = values > 1e-8
    if not distinct.any():
        return None
    statistic = float(np.sum((gap @ directions[:, distinct]) ** 2 / values[distinct]))
    return ChiSquareTest(statistic, int(distinct.sum()), float(chdtrc(distinct.sum(), statistic)))
