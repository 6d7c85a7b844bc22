"""For a batch of arrays with few clusters: the jackknife and Student's t, as `fit` has them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.analysis.batch.fits import Fits
from jaxlink.fitting.clusters import Degrees, jackknifed_cov, parts_left_out
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Listed

Arrays = dict[str, Any]
_OF_THE_DESIGN = {"weights", "sampling_weights", "cluster"}


def allowing_for_clusters(fits: Fits, arrays: Arrays, fitted: Callable[[Arrays], Fits]) -> Fits:
    designs = [_design(arrays, lane) for lane in range(len(fits.params))]
    degrees = np.array([[each.of_the_design] for each in designs])
    if np.isinf(degrees).all():
        return fits
    parts = np.array([parts_left_out(each.cluster_sizes)[each.unit] for each in designs])
    counts = (parts.max(axis=1) + 1) * np.array([each.has_few_clusters for each in designs])
    weights, cov = arrays.get("weights", 1.0), np.array(fits.cov)
    refits = [fitted(arrays | {"weights": weights * (parts != at)}) for at in range(counts.max())]
    for lane in np.flatnonzero(counts * fits.converged):
        moves = [each.params[lane] - fits.params[lane] for each in refits[: counts[lane]]]
        cov[lane] = jackknifed_cov(np.array(moves), cov[lane])
    return replace(fits, cov=cov, degrees=degrees)


def _design(arrays: Arrays, lane: int) -> Degrees:
    own = {name: arrays[name][lane] for name in arrays.keys() & _OF_THE_DESIGN}
    rows = pd.RangeIndex(len(own["cluster"]))
    return Degrees(Sample(model=Listed(), arrays=own, positions=rows), is_survey=False)
