"""Kaplan-Meier curves as a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Times
from jaxlink.correction.estimator import Estimator
from jaxlink.estimand.survival.kernels import kaplan_meier_steps
from jaxlink.estimand.survival.predicted import given_times, with_limits
from jaxlink.estimand.survival.steps import by_stratum, group_names, knots_of, thin_starts
from jaxlink.fitting import kernel
from jaxlink.model.sample import Sample

INTERPOLATED = (
    "The whole table has exact errors at some event times, and interpolated ones between. Times "
    "that you name get exact errors."
)


class Found(NamedTuple):
    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]


def curves(method: Estimator, sample: Sample, times: Times | None, alpha: float) -> Found:
    names = group_names(sample)
    given = None if times is None else given_times(times, len(names))
    knots = knots_of(sample, np.arange(len(names)), given)
    steps, variances = kernel.applied(kaplan_meier_steps, method, sample, knots.curve, knots.time)
    lines = by_stratum(steps, len(names))
    each = [curve.own_times() if given is None else given for curve in lines]
    found = [
        curve.at(at, *knots.of(code, variances))
        for code, (curve, at) in enumerate(zip(lines, each, strict=True))
    ]
    table = {"group": np.repeat(names, list(map(len, each))), "time": np.concatenate(each)}
    return Found(
        pd.DataFrame(table | with_limits(np.hstack(found), alpha)),
        [INTERPOLATED] if knots.are_thinned and variances is not None else [],
        list(thin_starts(dict(zip(names, lines, strict=True)))),
    )
