"""Say why a fit failed, in the terms of the user's formula. Nothing here runs on success."""

from typing import NoReturn

import numpy as np

from jaxlink.core.records.rules import NONE_UNLINKED
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.methods.estimator import Estimator
from jaxlink.model.sample import Sample


def raise_failure(status: Status, method: Estimator, sample: Sample) -> NoReturn:
    if sample.link_is_outcome and sample.linked.all() and not sample.has_candidates:
        raise JaxlinkError(f"There is no estimate. {NONE_UNLINKED}")
    if not sample.model.has_index:
        raise JaxlinkError(method.failure_in_words(status))
    subsets = {"": (sample.weights > 0) & (sample.linked | sample.link_is_outcome)}
    if sample.link_terms:
        z = np.column_stack(sample.records.link_predictors).astype(float)
        z = (z - z[0]) - (z - z[0]).mean(axis=0)
        terms = np.array(sample.link_terms)
        _raise_if_collinear(z / np.where(z.any(axis=0), z.std(axis=0), 1), terms, " in link_model")
    if sample.has_review and method.is_correction:
        review = sample.review.decision
        subsets[" once the links found false are set aside"] = subsets[""] & (review != 0)
        if method.review_use(sample) == "links":
            subsets[" among the reviewed true links"] = subsets[""] & (
                (review > 0) | sample.safe | ~sample.linked
            )
    for where, rows in subsets.items():
        x, y = _scaled_design(sample, rows), np.asarray(sample.y)[..., rows]
        _raise_if_collinear(x, np.array(sample.terms), where)
        if fault := sample.model.no_estimate(x, y, [sample.response_name, *sample.terms]):
            raise JaxlinkError(f"{fault[0]}{where}: {fault[1]}")
    more = sample.model.failure_in_words()
    if sample.link_terms:
        more += " Or link_model may mark out a kind of record that has no true link."
    if sample.records.missed_rate is not None:
        more += " Or missed_rate may imply more events than some kind of record can have."
    raise JaxlinkError(method.failure_in_words(status) + more)


def _scaled_design(sample: Sample, rows: np.ndarray) -> np.ndarray:
    x = np.column_stack([column[rows] for column in sample.x]).astype(float)
    if (sample.has_intercept or not sample.model.takes_intercept) and len(x):
        # From the first row, so that a constant column becomes exactly zero.
        slopes = x[:, int(sample.has_intercept) :]
        slopes -= slopes[0].copy()
        slopes -= slopes.mean(axis=0)
    size = np.sqrt(np.mean(x**2, axis=0)) if len(x) else 1
    return x / np.where(size > 0, size, 1)


def _raise_if_collinear(x: np.ndarray, names: np.ndarray, where: str) -> None:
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
