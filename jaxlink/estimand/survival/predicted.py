"""Survival curves as tables."""

from operator import length_hint

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlink.aliases import Source, Times
from jaxlink.correction.estimator import Outcome
from jaxlink.engine.psi.counts import representatives
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.estimand.regression.effects import design_and_index, new_offset
from jaxlink.estimand.survival.kernels import cox_steps
from jaxlink.estimand.survival.steps import by_stratum, group_names, knots_of, thin_starts
from jaxlink.fitting.counted import counted
from jaxlink.fitting.prepare import Prepared
from jaxlink.io.columns import label_column
from jaxlink.io.labelled import find_groups
from jaxlink.io.read.table import load_table
from jaxlink.model.cox import Cox

_MOST_POINTS = 20_000_000


def predicted(
    data: Prepared,
    outcome: Outcome,
    new: Source,
    times: Times | None,
    offset: str | ArrayLike | None,
    z: float,
) -> pd.DataFrame:
    sample, beta = data.sample, outcome.params
    if not isinstance(sample.model, Cox):
        raise JaxlinkError("Survival curves come from a fit to Surv(time, status). Use predict.")
    table = load_table(new, identifiers=data.design.text_levels)
    x, index = design_and_index(data.design.rebuild(table), beta, new_offset(data, table, offset))
    strata, names = _strata(data, table), group_names(sample)
    if times is None:
        time, status = sample.y[-2:]
        _require_room(len(table), len(np.unique(time[status == 1])))
    else:
        times = given_times(times, len(table))
    if not len(table):
        return pd.DataFrame({"row": [], "time": [], **with_limits(np.zeros((2, 0)), z)})
    knots = knots_of(sample, strata, times)
    points = beta, x, index - beta @ x, strata, knots.curve, knots.time
    links = counted(data, what="survival curves")
    steps, ratios, variances = links.applied(cox_steps, *points)
    baselines = by_stratum(steps, len(names))
    if times is None:
        times = np.unique(np.concatenate([each.event_times for each in baselines]))
        times = times[np.diff(times, prepend=-np.inf) > steps.slack]
    found = [
        baselines[stratum].at(times, *knots.of(row, variances)) * [[ratios[row]], [1]]
        for row, stratum in enumerate(strata)
    ]
    warn(
        *thin_starts({names[code]: baselines[code] for code in np.unique(strata)}, links),
        stacklevel=5,
    )
    rows = (new if isinstance(new, pd.DataFrame) else table).index.repeat(len(times))
    limits = with_limits(np.hstack(found), z)
    return pd.DataFrame({"row": rows, "time": np.tile(times, len(table)), **limits})


def given_times(times: Times, curves: int) -> np.ndarray:
    _require_room(curves, length_hint(times) if np.iterable(times) else 1)
    try:
        found = np.array(times, float).reshape(-1)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if not len(found) or not np.all(found >= 0):
        raise JaxlinkError(f"times must be numbers of at least 0, not {times!r}.")
    return found


def _require_room(curves: int, times: int) -> None:
    if curves * times > _MOST_POINTS:
        raise JaxlinkError(
            f"{times:,} times for each of {curves:,} curves are too many: the limit is "
            f"{_MOST_POINTS:,} in all. Name fewer with times."
        )


def with_limits(found: np.ndarray, z: float | np.ndarray) -> dict[str, np.ndarray]:
    """From log survival and its variance, with limits z errors out on the log of the hazard."""
    hazard, error = np.maximum(-found[0], 0), np.sqrt(found[1])
    reach = z * error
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


def limits_of(survival: np.ndarray, errors: np.ndarray, z: float | np.ndarray) -> np.ndarray:
    """The lower and the upper ones, from a curve and its standard errors."""
    with np.errstate(all="ignore"):
        found = with_limits(np.array([np.log(survival), (errors / survival) ** 2]), z)
    return np.array([found["lower"], found["upper"]])


def _strata(data: Prepared, table: pd.DataFrame) -> np.ndarray:
    """The fit's stratum for each new row."""
    if not data.strata:
        return np.zeros(len(table), int)
    examples = representatives(data.sample.strata)
    given = {name: label_column(table, name) for name in data.strata}
    fitted, asked = [], []
    for name, new in given.items():
        if (new.codes < 0).any():
            raise JaxlinkError(
                f"Column {quoted(name)} is missing in row {new.codes.argmin() + 1}. Fill it in or "
                "remove the row."
            )
        groups = label_column(data.rows.table, name)
        fitted.append(groups.codes[examples])
        asked.append(np.array(find_groups(data.rows.table, name, groups, new.labels))[new.codes])
    codes = pd.MultiIndex.from_arrays(fitted).get_indexer(pd.MultiIndex.from_arrays(asked))
    if (codes < 0).any():
        row = codes.argmin()
        raise JaxlinkError(f"The fit has no stratum with row {row + 1}'s {listed(list(given))}.")
    return codes
