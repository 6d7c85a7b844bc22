"""Say why a fit failed, in the terms of the user's formula. Nothing here runs on success."""

from typing import NoReturn

import numpy as np

from jaxlink.engine.counts import representatives, row_codes
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.io.escaping import listed
from jaxlink.linkage.estimator import Estimator
from jaxlink.regression.data import LinkedData

_MOST_PROGRAM_ROWS = 200_000


def raise_failure(status: Status, method: Estimator, data: LinkedData) -> NoReturn:
    subsets = {"": data.weights > 0}
    if "review" in data.arrays and method.name != "naive":
        review = data.arrays["review"]
        subsets[" once the links found false are set aside"] = subsets[""] & (review != 0)
        if method.needs_review or (
            method.name == "mixture" and getattr(method, "use_review", True)
        ):
            subsets[" among the reviewed true links"] = subsets[""] & (review == 1)
    for where, rows in subsets.items():
        x, y = _scaled_design(data, rows), data.arrays["y"][rows]
        _raise_if_collinear(x, data, where)
        _raise_if_separated(x, y, data, where)
    if status == Status.NOT_IDENTIFIED and method.name == "mixture":
        raise JaxlinkError(
            "The data do not identify the mixture: its likelihood has no single peak, as when "
            "the covariates are few and discrete or there is no sign of false links. Add reviews, "
            "safe links, a predictor of match status (prior_model) or a known mismatch_rate."
        )
    way_out = "Try fewer terms, or rescale any that have extreme values."
    if method.needs_review:
        way_out = (
            "The review may be too small for this many terms: drop some, or review more links."
        )
    if status == Status.NOT_FINITE and method.name not in ("naive", "reviewed"):
        way_out += " An estimating function of your own must be finite for every link."
    raise JaxlinkError(f"{method.name} did not converge: {status.meaning}. {way_out}")


def _scaled_design(data: LinkedData, rows: np.ndarray) -> np.ndarray:
    x = np.column_stack([column[rows] for column in data.arrays["x"]]).astype(float)
    if data.has_intercept and len(x):
        # From the first row, so that a constant column becomes exactly zero.
        x[:, 1:] -= x[0, 1:]
        x[:, 1:] -= x[:, 1:].mean(axis=0)
    size = np.sqrt(np.mean(x**2, axis=0)) if len(x) else 1
    return x / np.where(size > 0, size, 1)


def _raise_if_collinear(x: np.ndarray, data: LinkedData, where: str) -> None:
    names = np.array(data.design.names)
    if len(x) < len(names):
        raise JaxlinkError(f"There are only {len(x)} rows{where}, for {len(names)} coefficients.")
    if (flat := ~x.any(axis=0)).any():
        raise JaxlinkError(
            f"{listed(names[flat].tolist())} is constant{where}, so it is collinear with the "
            "intercept and has no coefficient of its own. Drop it."
        )
    values, directions = np.linalg.eigh(x.T @ x / len(x))
    involved = np.abs(directions[:, values < 1e-10]).max(axis=1, initial=0) > 1e-3
    if involved.any():
        raise JaxlinkError(
            f"The terms {listed(names[involved].tolist(), 12)} are collinear{where}: one is a "
            "linear combination of the others, or very nearly. Drop one, or centre a variable "
            "before taking its powers."
        )


def _raise_if_separated(x: np.ndarray, y: np.ndarray, data: LinkedData, where: str) -> None:
    if data.family.name not in ("binomial", "poisson"):
        return
    response = data.formula.response
    if not y.any() or (data.family.is_binary and y.all()):
        raise JaxlinkError(
            f"Complete separation: the response {listed([response])} is {y[0]:g} in every "
            f"row{where}, so there is nothing to explain."
        )
    direction = _separating_direction(x, y > 0, is_binary=data.family.is_binary)
    if direction is None:
        return
    terms = [
        name
        for name, part in zip(data.design.names, np.abs(direction), strict=True)
        if part > 1e-6 * np.abs(direction).max() and name != "Intercept"
    ]
    raise JaxlinkError(
        f"Separation{where}: {listed(terms, 12)} predict{'s' * (len(terms) == 1)} "
        f"{listed([response])} perfectly in some rows, so no finite estimate exists. "
        "Drop or merge the term, or use more data."
    )


def _separating_direction(
    x: np.ndarray, positive: np.ndarray, is_binary: bool
) -> np.ndarray | None:
    """The sparsest change of coefficients that makes no row less likely and some row more."""
    from scipy.optimize import linprog

    codes = row_codes([*x.T, positive], len(x), _MOST_PROGRAM_ROWS)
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
