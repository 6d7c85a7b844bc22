"""Survival curves as tables."""

from typing import Any

import numpy as np
import pandas as pd

from jaxlink.analysis import kernel
from jaxlink.analysis.effects import design_and_index, new_offset
from jaxlink.analysis.prepare import Prepared
from jaxlink.analysis.read import strata_column
from jaxlink.correction.curves import cox_hazard_at
from jaxlink.correction.estimator import Outcome
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.io.read.table import load_table
from jaxlink.model.cox import Cox
from jaxlink.model.sample import Sample

_MOST_TIMES = 100


def predicted(
    data: Prepared, outcome: Outcome, new: Any, times: Any, offset: Any, alpha: float
) -> pd.DataFrame:
    if not isinstance(data.sample.model, Cox):
        raise JaxlinkError("Survival curves come from a fit to Surv(time, status). Use predict.")
    table = load_table(new, identifiers=data.design.text_levels)
    beta, times = outcome.params, chosen_times(data.sample, times)
    x, index = design_and_index(data.design.rebuild(table), beta, new_offset(data, table, offset))
    row = np.repeat(np.arange(len(table)), len(times))
    points = (
        x.T[row],
        (index - beta @ x)[row],
        _strata(data, table)[row],
        np.tile(times, len(table)),
    )
    found = kernel.applied(cox_hazard_at, data.method, data.sample, beta, *points)
    names = (new if isinstance(new, pd.DataFrame) else table).index[row]
    return pd.DataFrame({"row": names, "time": points[-1], **with_limits(found, alpha)})


def chosen_times(sample: Sample, times: Any, rows: Any = slice(None)) -> np.ndarray:
    """As given, or else the events' times among these rows, thinned if they are many."""
    if times is None:
        time, status = (column[rows] for column in sample.arrays["y"][-2:])
        times = np.unique(time[status == 1])
        if len(times) <= _MOST_TIMES:
            return times
        # Half by rank and half by time, so that neither the crowded start nor the tail is coarse.
        by_time = np.searchsorted(times, np.linspace(times[0], times[-1], _MOST_TIMES // 2))
        return times[
            np.union1d(by_time, np.linspace(0, len(times) - 1, _MOST_TIMES // 2, dtype=int))
        ]
    try:
        found = np.array(times, float).reshape(-1)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if not len(found) or not np.all(found >= 0):
        raise JaxlinkError(f"times must be numbers of at least 0, not {times!r}.")
    return found


def with_limits(found: np.ndarray, alpha: float) -> dict[str, Any]:
    """From log survival and its variance. Limits on the log of the hazard stay in range."""
    hazard, error = np.maximum(-found[0], 0), np.sqrt(found[1])
    reach = normal_quantile(alpha) * error
    with np.errstate(all="ignore"):
        factor = np.exp(reach / hazard)
        lower, upper = np.where(
            hazard > reach / 4, hazard * [factor, 1 / factor], [hazard + reach, 0 * hazard]
        )
    survival = np.exp(-hazard)
    return {
        "survival": survival,
        "se": survival * error,
        "lower": np.exp(-lower),
        "upper": np.exp(-upper),
    }


def _strata(data: Prepared, table: pd.DataFrame) -> np.ndarray:
    if "strata" not in data.sample.labels:
        return np.zeros(len(table), int)
    found = strata_column(table, data.strata)
    codes = pd.Index(data.sample.labels["strata"]).get_indexer(found.labels)[found.values]
    if (codes < 0).any():
        label = (found.labels or [])[found.values[codes.argmin()]]
        raise JaxlinkError(
            f"The fit has no stratum {quoted(label)}, as row {codes.argmin() + 1} asks."
        )
    return codes
