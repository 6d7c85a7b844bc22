"""`fit_batch`: one method on many data sets of the same shape."""

from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlink.engine.batching import map_datasets, map_lanes, redo_lanes
from jaxlink.engine.counts import row_codes
from jaxlink.engine.inputs import as_array, group_codes, is_traced
from jaxlink.engine.precision import is_tracing
from jaxlink.engine.solution import normal_quantile
from jaxlink.engine.status import Status
from jaxlink.engine.variance import is_valid
from jaxlink.errors import JaxlinkError
from jaxlink.linkage.arrays import Facts, broken_rules, links_from_arrays, rules
from jaxlink.linkage.estimator import Estimator, run_estimator
from jaxlink.linkage.families import Family, family_named
from jaxlink.linkage.methods import configured, default_method, method_from

_WIDTHS = {"match_prob": 2, "predictors": None}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fits:
    """One entry per data set. Where a fit failed, `status` says why and the numbers are NaN."""

    params: Any
    cov: Any
    status: Any

    @property
    def converged(self) -> Any:
        return self.status == Status.CONVERGED

    @property
    def bse(self) -> Any:
        return self.cov.diagonal(axis1=1, axis2=2) ** 0.5

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """The lower and the upper limits."""
        reach = normal_quantile(alpha) * self.bse
        return self.params - reach, self.params + reach


def fit_batch(
    x: Any,
    y: Any,
    method: str | Estimator | None = None,
    *,
    family: str = "binomial",
    review: Any = None,
    review_prob: Any = None,
    match_prob: Any = None,
    predictors: Any = None,
    safe: Any = None,
    mismatch_rate: Any = None,
    block: Any = None,
    audit_size: Any = None,
    offset: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
) -> Fits:
    """Fit B data sets of n links each. The options mean what they do in `fit`.

    `x` is (B, n, p), intercept included. `y` and `review` are (B, n), with NaN in `review` where a
    link was not reviewed. `match_prob` is (B, n, 2), and `predictors` of match status (B, n, k).
    Any option may leave out the first axis, and rates may be single numbers.

    A value that is never allowed raises `JaxlinkError`. A data set that cannot be fitted gets a
    status, and leaves the others as they are. Works under jit, vmap and grad.
    """
    given = {"x": x, "y": y, "review": review, "review_prob": review_prob, "match_prob": match_prob}
    given |= {
        "predictors": predictors,
        "safe": safe,
        "mismatch_rate": mismatch_rate,
        "block": block,
    }
    given |= {"audit_size": audit_size, "offset": offset, "weights": weights, "cluster": cluster}
    given |= {"sampling_weights": sampling_weights}
    arrays, numbers = _shaped({name: value for name, value in given.items() if value is not None})
    chosen = _method_for(method, family_named(family), {*arrays, *numbers})
    facts = _facts(chosen, arrays, family_named(family))
    if is_tracing():
        numbers, arrays = jax.tree.map(jnp.asarray, (numbers, arrays))
        return _fit_chunk(chosen, facts, numbers, arrays, arrays["y"].shape[1])

    def run(method: Estimator, lanes: dict[str, np.ndarray]) -> Fits:
        return map_datasets(_compiled_chunk, (method, facts), numbers, lanes)

    cells = _cell_codes(chosen, arrays, facts.family)
    fits = run(chosen, arrays if cells is None else {**arrays, "cell": cells})
    if (invalid := np.flatnonzero(fits.status == Status.INVALID_DATA)).size:
        _raise_invalid(int(invalid[0]), arrays, numbers, facts.family)
    empty = np.flatnonzero(fits.status == Status.EMPTY_CELL)
    if chosen.fallback is not None and empty.size:
        lanes = {name: values[empty] for name, values in arrays.items()}
        fits = redo_lanes(fits, empty, run(chosen.fallback, lanes))
    return fits


def _fit_chunk(
    method: Estimator, facts: Facts, numbers: dict[str, Any], lanes: dict[str, Any], rows: Any
) -> Fits:
    length = lanes["y"].shape[1]

    def fit_lane(lane: dict[str, Any]) -> Fits:
        arrays = numbers | lane
        valid = ~jnp.any(reduce(or_, map(_by_row, _broken(arrays, facts.family).values())))
        arrays["weights"] = jnp.where(jnp.arange(length) < rows, arrays.get("weights", 1.0), 0)
        if (sampling := arrays.get("sampling_weights")) is not None:
            arrays["sampling_weights"] = sampling / jnp.average(sampling, weights=arrays["weights"])
        links = links_from_arrays(arrays, **facts._asdict())
        estimate = run_estimator(method, links).estimate
        if links.cluster is not None:
            valid &= is_valid(links.weighting)
        estimate = estimate.requiring(valid, Status.INVALID_DATA)
        return Fits(estimate.params, estimate.cov, estimate.status)

    return map_lanes(fit_lane, lanes, length)


_compiled_chunk = jax.jit(_fit_chunk, static_argnums=(0, 1))


def _broken(arrays: dict[str, Any], family: Family) -> dict[str, Any]:
    broken = broken_rules(arrays, family)
    # A missing response fails its own data set, like a missing covariate, and spares the batch.
    broken["y"] &= arrays["y"] == arrays["y"]
    return broken


def _by_row(mask: Any) -> Any:
    return mask[:, 0] | mask[:, 1] if mask.ndim == 2 else mask


def _raise_invalid(
    lane: int, arrays: dict[str, Any], numbers: dict[str, Any], family: Family
) -> None:
    values = numbers | {name: array[lane] for name, array in arrays.items()}
    for name, broken in _broken(values, family).items():
        if not broken.any():
            continue
        rule = f"{name} must be {rules(family)[name][1]}"
        if name in numbers:
            raise JaxlinkError(f"{rule}, not {numbers[name]:g}.")
        place = tuple(np.argwhere(broken)[0])
        raise JaxlinkError(
            f"{rule}, but it is {values[name][place]:g} in data set {lane}, row {place[0]} "
            "(counting from 0)."
        )


def _shaped(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays, each with data sets and rows as its first axes, and the single numbers."""
    for name, value in given.items():
        given[name] = (group_codes if name in ("block", "cluster") else as_array)(value, name)
    x, y = given["x"], given["y"]
    if x.ndim != 3 or y.shape != x.shape[:2] or 0 in x.shape:
        raise JaxlinkError(
            "x must have shape (data sets, links, terms) and y (data sets, links); "
            f"got {x.shape} and {y.shape}."
        )
    arrays, numbers = {"x": given.pop("x")}, {}
    for name, value in given.items():
        if value.ndim == 0 and name in ("review_prob", "mismatch_rate", "audit_size"):
            numbers[name] = value.astype(float)
            continue
        shape = (*y.shape, _WIDTHS[name] or value.shape[-1]) if name in _WIDTHS else y.shape
        if value.shape not in (shape, shape[1:]):
            raise JaxlinkError(f"{name} must have shape {shape}, not {value.shape}.")
        arrays[name] = (jnp if is_traced(value) else np).broadcast_to(value, shape)
    return arrays, numbers


def _method_for(method: str | Estimator | None, family: Family, names: set[str]) -> Estimator:
    if "review_prob" in names and "review" not in names:
        raise JaxlinkError("review_prob describes a review: give review too.")
    options = names - {"x", "y", "review", "review_prob", "weights", "predictors"}
    if method is None:
        if not (options - Estimator.accepts or {"review", "predictors"} & names):
            raise JaxlinkError("With no review or error rate, name the method, such as 'naive'.")
        method = default_method(
            options | {"prior_model" for _ in names & {"predictors"}}, "review" in names
        )
    chosen = configured(method_from(method), family, options)
    if any("~" in (getattr(chosen, side, None) or "") for side in ("match_model", "prior_model")):
        raise JaxlinkError("fit_batch has no columns for a formula: pass the terms as predictors.")
    models_status = getattr(chosen, "match_model", None) in ("auto", "model")
    if "predictors" in names and not (models_status or "prior_model" in chosen.accepts):
        raise JaxlinkError(f"{chosen.label} cannot use predictors. Leave them out.")
    return chosen


def _facts(method: Estimator, arrays: dict[str, Any], family: Family) -> Facts:
    """Traced values cannot be inspected, so they get the answer that is safe for any data."""
    x, prob = arrays["x"], arrays.get("review_prob")
    unequal = prob is not None and (
        is_traced(prob) or np.any(np.fmax.reduce(prob, 1) > np.fmin.reduce(prob, 1) * (1 + 1e-9))
    )
    # Where π is known the intercept only sets the start, and a glance at it will do.
    ones = x[:, : 1 if getattr(method, "match_model", None) == "known" else None, 0]
    has_intercept = not is_traced(x) and np.all((ones == 1) | np.isnan(ones))
    return Facts(family, bool(has_intercept), bool(unequal))


def _cell_codes(method: Estimator, arrays: dict[str, Any], family: Family) -> np.ndarray | None:
    """The cells of each data set, or None if the method wants none or no data set has any."""
    wanted = getattr(method, "match_model", None) in ("auto", "cells") and family.is_binary
    if not wanted or "review" not in arrays or "predictors" in arrays:
        return None
    count, rows = arrays["y"].shape
    # A link in a cell of its own leaves that cell unreviewed, which fails just that data set.
    codes, found = np.tile(np.arange(rows), (count, 1)), False
    for lane, limit in enumerate(np.count_nonzero(arrays["review"] == 1, axis=1)):
        offset = [arrays["offset"][lane]] if "offset" in arrays else []
        if (own := row_codes([*arrays["x"][lane].T, *offset], rows, limit)) is not None:
            codes[lane], found = own, True
    return codes if found else None
