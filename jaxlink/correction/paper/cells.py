"""Find the cells of discrete covariates, and whether the review reaches every one of them."""

from collections.abc import Mapping

import numpy as np

from jaxlink.engine.psi.counts import row_codes
from jaxlink.model.sample import Sample


def cell_codes(
    x: list[np.ndarray] | np.ndarray, offset: np.ndarray | None, limit: int
) -> np.ndarray | None:
    """A code for each distinct x, or None if there are more than `limit` of them."""
    return row_codes([*x] if offset is None else [*x, offset], len(x[0]), limit)


def batch_cells(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The cells of each data set, unless none has any."""
    count, rows = arrays["y"].shape
    # A link in a cell of its own leaves that cell unreviewed, which fails just that data set.
    codes, found = np.tile(np.arange(rows), (count, 1)), False
    for lane, limit in enumerate(np.count_nonzero(arrays["review"] == 1, axis=1)):
        offset = arrays["offset"][lane] if "offset" in arrays else None
        if (own := cell_codes(arrays["x"][lane].T, offset, limit)) is not None:
            codes[lane], found = own, True
    return {"cell": codes} if found else {}


def empty_cell(sample: Sample, codes: np.ndarray) -> str | None:
    """Describe the first cell with links but no reviewed true one, if there is such a cell."""
    cell, review = 2 * codes + (sample.y == 1), sample.review.decision
    links, reviewed, true = (
        np.bincount(cell, sample.weights * chosen) for chosen in (True, review >= 0, review == 1)
    )
    if not len(empty := np.flatnonzero((links > 0) & (true == 0))):
        return None
    row = int(np.argmax(cell == empty[0]))
    values = [*sample.describe(row), f"{sample.response_name} = {sample.y[row]:g}"]
    lack = "no reviewed link" if reviewed[empty[0]] == 0 else "no true link among those reviewed"
    others = f" (and {len(empty) - 1:,} more cells fall short)" if len(empty) > 1 else ""
    return f"the cell {', '.join(values)} has {lack}{others}"
