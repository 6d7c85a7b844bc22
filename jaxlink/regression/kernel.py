"""Run one estimator on one data set: collapsed where it is discrete, padded, and compiled once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxlink.engine.compiling import jit_for
from jaxlink.engine.counts import representatives, row_codes
from jaxlink.engine.padding import aligned_empty, fit_length
from jaxlink.linkage.arrays import Facts, links_from_arrays
from jaxlink.linkage.estimator import Estimator, run_estimator
from jaxlink.regression.data import LinkedData

_MOST_CELLS = 4096


@dataclass(frozen=True)
class Outcome:
    """A fit on the host. Values per link follow the rows of the data."""

    params: np.ndarray
    cov: np.ndarray
    status: int
    match_prob: np.ndarray | None
    details: dict[str, np.ndarray]
    naive: tuple[np.ndarray, np.ndarray] | None
    influence: np.ndarray | None


def run(method: Estimator, data: LinkedData, *, with_influence: bool = False) -> Outcome:
    arrays, match_design, expand = _padded(data, method)
    facts = Facts(data.family, data.has_intercept, data.unequal_review)
    static, arguments = (method, facts, with_influence), (arrays, match_design)
    jitted = jit_for(_fit, len(static), arguments)
    with jax.enable_x64(True):
        result = jitted(*static, *arguments)
    whole, per_link = jax.tree.map(np.asarray, result)
    per_link = jax.tree.map(lambda values: values[..., expand], per_link)
    return Outcome(
        whole["params"],
        whole["cov"],
        int(whole["status"]),
        per_link["match_prob"],
        whole["details"] | per_link["details"],
        whole["naive"],
        per_link["influence"],
    )


def _fit(
    method: Estimator, facts: Facts, with_influence: bool, arrays: Any, match_design: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    links = links_from_arrays(arrays, rows_last=True, match_design=match_design, **facts._asdict())
    estimate, match_prob, details, naive = run_estimator(method, links)
    details = details or {}
    per_link = {name: a for name, a in details.items() if a.shape == links.response.shape}
    whole = {
        "params": estimate.params,
        "cov": estimate.cov,
        "status": estimate.status,
        "details": {name: a for name, a in details.items() if name not in per_link},
        "naive": None if naive is None else (naive.params, naive.cov),
    }
    influence = estimate.influence if with_influence else None
    return whole, {"match_prob": match_prob, "details": per_link, "influence": influence}


def _padded(data: LinkedData, method: Estimator) -> tuple[dict[str, Any], Any, Any]:
    """Arrays with rows last, and the index that takes their rows back to the data's."""
    arrays = {name: values for name, values in data.arrays.items() if name != "weights"}
    frequency, codes = data.frequency, None
    if "cluster" not in arrays and data.match_design is None:
        columns = [leaf for leaf in jax.tree.leaves(arrays) if np.ndim(leaf)]
        codes = row_codes(columns, data.rows, min(data.rows // 4, _MOST_CELLS))
    taken: Any = slice(None) if codes is None else representatives(codes)
    if codes is not None:
        frequency = np.bincount(codes, frequency)
    rows = len(frequency)
    length = fit_length(rows, (method, data.family, len(data.design.names), *arrays))

    def stacked(columns: Sequence[np.ndarray], dtype: Any = float) -> np.ndarray:
        matrix = aligned_empty((len(columns), length), dtype)
        for padded, column in zip(matrix, columns, strict=True):
            padded[:rows] = column[taken]
            padded[rows:] = padded[0]
        return matrix

    for name, values in arrays.items():
        if isinstance(values, list):
            arrays[name] = stacked(values)
        elif np.ndim(values):
            arrays[name] = stacked([values], values.dtype)[0]
    arrays["weights"] = aligned_empty((length,), float)
    arrays["weights"][:rows], arrays["weights"][rows:] = frequency, 0
    match_design = data.match_design
    if match_design is not None:
        match_design = np.stack([stacked(list(version)) for version in match_design])
    return arrays, match_design, slice(rows) if codes is None else codes
