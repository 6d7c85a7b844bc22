"""Find terms that predict a binary or count response perfectly. Nothing here runs on success."""

import numpy as np

from jaxlink.engine.psi.collapse import representatives, row_codes
from jaxlink.escaping import listed, quoted

MOST_PROGRAM_ROWS = 200_000


def separation(
    x: np.ndarray, y: np.ndarray, names: list[str], is_binary: bool
) -> tuple[str, str] | None:
    response = quoted(names[0])
    if not y.any() or (is_binary and y.all()):
        cause = f"the response {response} is {y[0]:g} in every row, so there is nothing to explain."
        return "Complete separation", cause
    if (direction := separating_direction(x, y > 0, is_binary)) is None:
        return None
    involved = np.abs(direction) > 1e-6 * np.abs(direction).max()
    terms = [name for name in np.array(names[1:])[involved].tolist() if name != "Intercept"]
    predict = "predicts" if len(terms) == 1 else "predict"
    return "Separation", (
        f"{listed(terms, 12)} {predict} {response} perfectly in some rows, "
        "so no finite estimate exists. Drop or merge the term, or use more data."
    )


def separating_direction(x: np.ndarray, positive: np.ndarray, is_binary: bool) -> np.ndarray | None:
    """The sparsest change of coefficients that makes no row less likely and some row more."""
    from scipy.optimize import linprog

    codes = row_codes([*x.T, positive], len(x), MOST_PROGRAM_ROWS)
    if codes is None:
        return _separating_column(x, positive) if is_binary else None
    x, positive = x[representatives(codes)], positive[representatives(codes)]
    signed = np.where(positive[:, None], x, -x)
    # A positive count has a likelihood that falls if its mean moves either way.
    free, pinned = (signed, signed[:0]) if is_binary else (signed[~positive], signed[positive])
    both = np.hstack([np.eye(x.shape[1]), -np.eye(x.shape[1])])
    result = linprog(
        np.tile(np.where(np.ptp(x, axis=0) == 0, 1e-6, 1), 2),
        A_ub=-np.vstack([free, free.sum(axis=0)]) @ both,
        b_ub=np.append(np.zeros(len(free)), -1),
        A_eq=pinned @ both,
        b_eq=np.zeros(len(pinned)),
    )
    return both @ result.x if result.status == 0 else None


def _separating_column(x: np.ndarray, positive: np.ndarray) -> np.ndarray | None:
    ones, zeros = x[positive], x[~positive]
    apart = (ones.min(axis=0) >= zeros.max(axis=0)) | (ones.max(axis=0) <= zeros.min(axis=0))
    apart &= np.ptp(x, axis=0) > 0
    return apart.astype(float) if apart.any() else None
