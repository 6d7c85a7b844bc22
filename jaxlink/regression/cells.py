"""Find the cells of discrete covariates, and whether the review reaches every one of them."""

import numpy as np

from jaxlink.engine.counts import row_codes
from jaxlink.regression.data import LinkedData


def cell_codes(data: LinkedData, limit: int) -> np.ndarray | None:
    """A code for each distinct x, or None if there are more than `limit` of them."""
    offset = [data.arrays["offset"]] if "offset" in data.arrays else []
    return row_codes([*data.arrays["x"], *offset], data.rows, limit)


def empty_cell(data: LinkedData, codes: np.ndarray) -> str | None:
    """Describe the first cell with links but no reviewed true one, if there is such a cell."""
    cell, review = 2 * codes + (data.arrays["y"] == 1), data.arrays["review"]
    links, reviewed, true = (
        np.bincount(cell, data.weights * selected) for selected in (True, review >= 0, review == 1)
    )
    empty = np.flatnonzero((links > 0) & (true == 0))
    if not len(empty):
        return None
    row = int(np.argmax(cell == empty[0]))
    values = [
        f"{name} = {str(data.table[name].iloc[row]).removesuffix('.0')}"
        for name in data.formula.variables
    ]
    values.append(f"{data.formula.response} = {data.arrays['y'][row]:g}")
    lack = "no reviewed link" if reviewed[empty[0]] == 0 else "no true link among those reviewed"
    others = f" (and {len(empty) - 1:,} more cells fall short)" if len(empty) > 1 else ""
    return f"the cell {', '.join(values)} has {lack}{others}"
