"""The survival curves that a Cox fit predicts for new rows."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlink.aliases import Source, Times
from jaxlink.core.counted import counted
from jaxlink.core.prepare import Prepared
from jaxlink.engine.psi.collapse import representatives
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.methods.estimator import Outcome
from jaxlink.model.cox import Cox
from jaxlink.regression.predictions import design_and_index, new_offset
from jaxlink.survival.kernels import by_stratum, cox_steps, group_names, knots_of, thin_starts
from jaxlink.survival.limits import given_times, require_room, with_limits
from jaxlink.tables.columns import label_column
from jaxlink.tables.labelled import find_groups
from jaxlink.tables.read.table import load_table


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
        require_room(len(table), len(np.unique(time[status == 1])))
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
