"""`fit_batch`: one method on many data sets of the same shape."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.core import kernel
from jaxlink.core.clusters import Degrees, jackknifed_cov, parts_left_out
from jaxlink.core.estimates import reach_of
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.records.rules import allows_many_links
from jaxlink.core.request import read_request
from jaxlink.core.route import inferred, require_unambiguous
from jaxlink.engine.psi.arguments import as_array, group_codes, is_traced
from jaxlink.engine.rows import own_group_total, ratio_or
from jaxlink.engine.status import Status
from jaxlink.engine.variance import is_valid
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed
from jaxlink.inputs import FIT, FIT_BATCH, INPUTS, BatchOptions, Kind, require_compatible, shows
from jaxlink.linkage.described import Data, described
from jaxlink.linkage.rules import keeps_rules, require_rules, score_array_filled
from jaxlink.methods.chambers import Chambers
from jaxlink.methods.estimator import Estimator, run_estimator
from jaxlink.methods.registry import chosen_method, default_method, method_from, set_aside
from jaxlink.model.arrays import Facts, links_from_arrays, with_stand_ins
from jaxlink.model.links import review_room
from jaxlink.model.model import Model
from jaxlink.model.registry import model_named, settled_model
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Listed
from jaxlink.regression.fit import regression_of
from jaxlink.regression.result import Regression, jobs_for
from jaxlink.runtime.batching import map_datasets, redo_lanes
from jaxlink.runtime.precision import is_tracing, to_host, working_precision
from jaxlink.runtime.sharing import shared_steps
from jaxlink.tables.answers import UNSURE

# What `fit_batch` returns.


NO_METHOD = "With no review or error rate, name the method, such as 'naive'."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fits:
    """What `fit_batch` returns. Each array has the data sets as its first axis.

    Attributes:
        params: The coefficients, which are NaN where a fit failed.
        cov: Their covariance.
        status: For each fit, a `Status` that says whether it converged, or why not.
    """

    params: Any
    cov: Any
    status: Any
    degrees: Any = None  # of each coefficient's t
    extremes: tuple["Fits", ...] = ()  # with all unsure answers as false, and as true

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def bse(self) -> np.ndarray:
        return self.cov.diagonal(axis1=1, axis2=2) ** 0.5

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """The lower and the upper limits.

        With few clusters, arrays give every coefficient the degrees of freedom of the design. A
        list of tables gives each its own, as `fit` does.
        """
        reach = reach_of(alpha, self.degrees) * self.bse
        lower, upper = self.params - reach, self.params + reach
        for low, high in (each.conf_int(alpha) for each in self.extremes):
            lower, upper = np.minimum(lower, low), np.maximum(upper, high)
        return lower, upper


# For a batch of arrays with few clusters: the jackknife and Student's t, as `fit` has them.


Arrays = dict[str, Any]
_OF_THE_DESIGN = {"weights", "sampling_weights", "cluster"}


def allowing_for_clusters(fits: Fits, arrays: Arrays, fitted: Callable[[Arrays], Fits]) -> Fits:
    designs = [_design(arrays, lane) for lane in range(len(fits.params))]
    degrees = np.array([[each.of_the_design] for each in designs])
    if np.isinf(degrees).all():
        return fits
    parts = np.array([parts_left_out(each.cluster_sizes)[each.unit] for each in designs])
    counts = (parts.max(axis=1) + 1) * np.array([each.has_few_clusters for each in designs])
    weights, cov = arrays.get("weights", 1.0), np.array(fits.cov)
    refits = [fitted(arrays | {"weights": weights * (parts != at)}) for at in range(counts.max())]
    for lane in np.flatnonzero(counts * fits.converged):
        moves = [each.params[lane] - fits.params[lane] for each in refits[: counts[lane]]]
        cov[lane] = jackknifed_cov(np.array(moves), cov[lane])
    return replace(fits, cov=cov, degrees=degrees)


def _design(arrays: Arrays, lane: int) -> Degrees:
    own = {name: arrays[name][lane] for name in arrays.keys() & _OF_THE_DESIGN}
    rows = pd.RangeIndex(len(own["cluster"]))
    return Degrees(Sample(model=Listed(), arrays=own, positions=rows), is_survey=False)


# A batch of tables, which are fitted one at a time. They soon share a compiled kernel.


def of_tables(
    formula: str,
    tables: Sequence[Data],
    method: str | Estimator | None,
    family: str,
    options: Mapping[str, object],
) -> Fits:
    found: list[Fits] = []
    terms, warnings = None, []
    for table in tables:
        request = read_request(formula, described(table, options, FIT), family)
        prepared = prepare(request, method)
        if method is None and not prepared.method.is_correction:
            raise JaxlinkError(NO_METHOD)
        if (terms := terms or prepared.sample.terms) != prepared.sample.terms:
            raise JaxlinkError(
                f"Table {len(found)} (from 0) has the terms "
                f"{listed(prepared.sample.terms, 12)}, and the first has {listed(terms, 12)}. "
                "Each needs every category."
            )
        found.append(_fit_of_table(regression_of(request), prepared))
        warnings += prepared.warnings
    if not found:
        raise JaxlinkError("The list of tables is empty.")
    warn(*dict.fromkeys(warnings), stacklevel=4)
    return _stacked(found)


def _fit_of_table(regression: Regression, prepared: Prepared) -> Fits:
    outcomes = kernel.run_together(jobs_for(prepared))
    if outcomes[0].status != Status.CONVERGED:
        return Fits(*outcomes[0][:3])
    found = inferred(replace(regression, outcomes=outcomes), prepared)
    require_unambiguous(regression, prepared, found)
    return _plain(found.estimates)


def _plain(fit: Any) -> Fits:
    extremes = tuple(map(_plain, fit.extremes))
    return Fits(fit.values.to_numpy(), fit.cov, Status.CONVERGED.value, fit.degrees, extremes)


def _stacked(each: Sequence[Fits]) -> Fits:
    params, cov, status = zip(*((f.params, f.cov, f.status) for f in each), strict=True)
    found = Fits(np.array(params), np.array(cov), np.array(status))
    if any(f.degrees is not None for f in each):
        normal = np.full(found.params.shape[1], np.inf)
        degrees = [normal if f.degrees is None else f.degrees for f in each]
        found = replace(found, degrees=np.array(degrees))
    if any(f.extremes for f in each):
        versions = zip(*(f.extremes or (f, f) for f in each), strict=True)
        found = replace(found, extremes=tuple(map(_stacked, versions)))
    return found


# `fit_batch`


# Options that name columns, and the arrays that take their place.
_AS_ARRAYS = {"if_unlinked": "unlinked_response", "link_model": "link_predictors"}


@shows(FIT_BATCH)
def fit_batch(
    x: Any,
    y: Any,
    method: str | Estimator | None = None,
    *,
    family: str = "binomial",
    **options: Unpack[BatchOptions],
) -> Fits:
    """Fit one regression to many data sets: arrays of one shape, or a list of tables.

    Arrays are fitted together, and work under jit, vmap and grad. A value that is never allowed
    is an error. A data set that cannot be fitted gets a status, and leaves the others as they are.

    Args:
        x: The designs, of shape (data sets, links, terms), with the intercept first and none for
            Cox's regression. Or a formula, if `y` holds tables.
        y: The responses, of shape (data sets, links). For Cox's regression a last axis holds time
            and status, or entry, time and status. Or a list of linkages or tables.
        method: As for `fit`.
        family: As for `fit`; with arrays also "cox".
        **options: As for `fit`. With arrays, [each is an array](options.md#in-a-batch).

    Returns:
        The estimates, their covariance and a status for each data set.

    Examples:
        >>> files = [jl.Linkage(jl.example_links()[at::2], review="is_match") for at in (0, 1)]
        >>> jl.fit_batch("admitted ~ smoker + age", files).params.shape
        (2, 3)
    """
    if isinstance(x, str):
        return of_tables(x, y if isinstance(y, list | tuple) else [y], method, family, options)
    given, model = FIT_BATCH.given(options), model_named(family)
    refused = sorted(given.keys() & {"sampling_strata", "calibrate", "register", "also"})
    if refused:
        raise JaxlinkError(
            f"{refused[0]} is worked out from a table: give a formula and a list of tables."
        )
    if refused := sorted(given.keys() & _AS_ARRAYS):
        raise JaxlinkError(
            f"{refused[0]} names columns, and arrays have none. Give {_AS_ARRAYS[refused[0]]}, or "
            "a formula and a list of tables."
        )
    require_compatible(given)
    chosen, unused = _method_for(method, given)
    given = {name: value for name, value in given.items() if name not in unused}
    y = as_array(y, "y")
    model, given = settled_model(model, y.shape[2] if y.ndim == 3 else 1, given)
    if "weights" in given and not model.takes_frequencies:
        raise JaxlinkError(
            "Efron's ties need a row for each link. Repeat rows, or give ties='breslow'."
        )
    values = {name: value for name, value in given.items() if INPUTS[name].kind is not Kind.SETTING}
    arrays, numbers = _shaped({"x": x, "y": y, **values}, model)
    _check_records(given, arrays, chosen)
    if "score" in arrays:
        arrays["score"] = score_array_filled(arrays["score"], arrays.get("linked", 1))
    if method is None and not chosen.is_correction:
        raise JaxlinkError(NO_METHOD)
    chosen = chosen_method(chosen, model, given)
    if "brings" in given and chosen.rests_on_blocks:
        raise JaxlinkError("At a stated rate, brings needs a formula and a list of tables.")
    brings = given.get("brings", "y")
    brought = list(brings) if isinstance(brings, list | tuple) else [brings]
    if "brings" in given and chosen.levels:
        arrays["own"] = _own_columns(arrays, brought)
    if "link_predictors" in given and not ("linked" in given or chosen.levels):
        raise JaxlinkError(f"For {chosen.label}, link_predictors needs linked too.")
    if chosen.match_formula:
        raise JaxlinkError("fit_batch has no columns for a formula: pass the terms as predictors.")
    facts = _facts(chosen, arrays, model)._replace(
        many_links=allows_many_links(given, model), brings_covariates=brought != ["y"]
    )

    if is_tracing():
        return map_datasets(_fit_lane, (chosen, facts), numbers, arrays)

    def with_limits(numbers: dict[str, Any], arrays: dict[str, Any]) -> Fits:
        fitted = partial(_fitted, chosen, facts, numbers)
        _require_valid(fits := fitted(arrays), chosen, model, numbers, arrays)
        return allowing_for_clusters(fits, arrays, fitted) if "cluster" in arrays else fits

    fits, unsure = with_limits(numbers, arrays), numbers.get("unsure")
    if unsure is None or unsure in (0, 1) or not np.any(arrays["review"] == UNSURE):
        return fits
    extremes = (with_limits(numbers | {"unsure": 0 * unsure + own}, arrays) for own in (0, 1))
    return replace(fits, extremes=tuple(extremes))


def _fitted(
    method: Estimator, facts: Facts, numbers: dict[str, Any], arrays: dict[str, Any]
) -> Fits:
    lanes = arrays | method.batch_arrays(arrays, facts.family)
    fits = map_datasets(_fit_lane, (method, facts), numbers, lanes)
    empty = np.flatnonzero(fits.status == Status.EMPTY_CELL)
    if method.fallback is None or not empty.size:
        return fits
    lanes = {name: values[empty] for name, values in arrays.items()}
    return redo_lanes(fits, empty, _fitted(method.fallback, facts, numbers, lanes))


def _require_valid(
    fits: Fits, method: Estimator, model: Model, numbers: dict[str, Any], arrays: dict[str, Any]
) -> None:
    for lane in np.flatnonzero(fits.status == Status.INVALID_DATA)[:1]:
        require_rules(
            _as_fitted(numbers | {name: values[lane] for name, values in arrays.items()}),
            model,
            f"it is {{2:g}} in data set {lane}, row {{1}} (counting from 0)".format,
            whole_decisions=not method.weighs_by_design,
        )


def _method_for(
    named: str | Estimator | None, given: Collection[str]
) -> tuple[Estimator, set[str]]:
    """With the facts that it sets aside."""
    if named is not None:
        return method_from(named), set()
    default = default_method(given, Chambers())
    return default, set_aside(default, given)


def _own_columns(arrays: dict[str, Any], brought: list[Any]) -> Any:
    """Those of x and y that the link does not bring."""
    x, y = arrays["x"], arrays["y"]
    if not {*brought} <= {"y", *range(x.shape[2])}:
        raise JaxlinkError(
            "Arrays have no names, so brings lists 'y' and the places of x's columns, from 0."
        )
    own = [x[:, :, [at for at in range(x.shape[2]) if at not in brought]]]
    own += [] if "y" in brought else [y.reshape(*x.shape[:2], -1)]
    return (jnp if is_tracing() else np).concatenate(own, axis=2)


def _with_review_settled(arrays: dict[str, Any], by_design: bool) -> dict[str, Any]:
    """With what an unsure answer counts as, and each stratum's reviewed share."""
    if (unsure := arrays.pop("unsure", None)) is not None:
        arrays["review"] = jnp.where(arrays["review"] == UNSURE, unsure, arrays["review"])
    if (strata := arrays.pop("review_strata", None)) is not None:
        pool = arrays["weights"] * arrays.get("linked", 1) * (1 - by_design * arrays.get("safe", 0))
        seen, size = own_group_total(jnp.stack([pool * (arrays["review"] >= 0), pool]), strata)
        arrays["review_prob"] = ratio_or(seen, size, 1)
    return arrays


def _fit_lane(
    method: Estimator,
    facts: Facts,
    numbers: dict[str, Any],
    lane: dict[str, Any],
    rows: Array | int,
) -> Fits:
    arrays = with_stand_ins(numbers | lane) if "linked" in lane else numbers | lane
    valid = keeps_rules(arrays, facts.family, whole_decisions=not method.weighs_by_design)
    arrays["weights"] = jnp.where(jnp.arange(len(lane["x"])) < rows, arrays.get("weights", 1.0), 0)
    if "review_strata" in arrays or "unsure" in arrays:
        arrays = _with_review_settled(arrays, method.weighs_by_design)
        valid &= keeps_rules(arrays, whole_decisions=not method.weighs_by_design)
    if (sampling := arrays.get("sampling_weights")) is not None:
        arrays["sampling_weights"] = sampling / jnp.average(sampling, weights=arrays["weights"])
    links = links_from_arrays(arrays, **facts._asdict())
    with shared_steps():
        estimate = run_estimator(method, links).estimate
    if links.cluster is not None:
        valid &= is_valid(links.weighting)
    estimate = estimate.requiring(valid, Status.INVALID_DATA)
    return Fits(estimate.params, estimate.cov, estimate.status)


def _as_fitted(arrays: dict[str, Any]) -> dict[str, Any]:
    with working_precision():
        return to_host(with_stand_ins(arrays)) if "linked" in arrays else arrays


def _check_records(given: dict[str, object], arrays: dict[str, Any], method: Estimator) -> None:
    if "missed_rate" in given and "unlinked_response" not in given:
        raise JaxlinkError("missed_rate describes unlinked_response: give that too.")
    if "unlinked_offset" in given and "offset" not in given:
        raise JaxlinkError("unlinked_offset takes the place of offset: give that too.")
    is_used = method.levels or given.keys() & {"unlinked_response", "link_predictors", "stands_for"}
    if "linked" in given and not is_used and not is_traced(linked := arrays["linked"]):
        left_out = np.count_nonzero(linked == 0)
        if left_out:
            warn(f"{left_out:,} unlinked records were left out.", stacklevel=4)


def _shaped(given: dict[str, Any], model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays, each with data sets and rows as its first axes, and the single numbers."""
    for name, value in given.items():
        is_group = name in INPUTS and INPUTS[name].kind is Kind.GROUP
        given[name] = (group_codes if is_group else as_array)(value, name)
    x, y = given.pop("x"), given.pop("y")
    width = (len(model.response),) if len(model.response) > 1 else ()
    if x.ndim != 3 or y.shape != (*x.shape[:2], *width) or 0 in x.shape:
        raise JaxlinkError(
            "x must have shape (data sets, links, terms) and y (data sets, links), with one more "
            f"axis for a response of several columns; got {x.shape} and {y.shape}."
        )
    arrays, numbers = {"x": x, "y": y}, {}
    for name, value in given.items():
        if name == "unlinked_response" and value.shape in ((), y.shape[1:], y.shape):
            arrays[name] = (jnp if is_traced(value) else np).broadcast_to(value, y.shape)
            continue
        if INPUTS[name].single and INPUTS[name].kind is Kind.PAIR and value.shape == (2,):
            value = (jnp if is_traced(value) else np).broadcast_to(value, (x.shape[1], 2))
        elif value.ndim == 0 and INPUTS[name].single and INPUTS[name].kind is not Kind.PAIR:
            numbers[name] = value.astype(float)
            continue
        last = {Kind.PAIR: (2,), Kind.MATRIX: value.shape[-1:]}.get(INPUTS[name].kind, ())
        last = width if name == "unlinked_response" else last
        if value.shape not in (shape := (*x.shape[:2], *last), shape[1:]):
            raise JaxlinkError(f"{name} must have shape {shape}, not {value.shape}.")
        arrays[name] = (jnp if is_traced(value) else np).broadcast_to(value, shape)
    return arrays, numbers


def _facts(method: Estimator, arrays: dict[str, Any], model: Model) -> Facts:
    """Traced values cannot be inspected, so they get the answer that is safe for any data."""
    x, prob = arrays["x"], arrays.get("review_prob")
    unequal = "review_strata" in arrays or (
        prob is not None
        and (
            is_traced(prob)
            or np.any(np.fmax.reduce(prob, 1) > np.fmin.reduce(prob, 1) * (1 + 1e-9))
        )
    )
    # Where the intercept only sets the start, a glance at it will do.
    ones = x[:, : None if method.reads_covariates else 1, 0]
    has_intercept = (
        model.takes_intercept and not is_traced(x) and np.all((ones == 1) | np.isnan(ones))
    )
    room = None
    if method.gathers_review and "review" in arrays and not is_traced(arrays["review"]):
        room = review_room(np.count_nonzero(arrays["review"] >= 0, axis=1).max(), x.shape[1])
    return Facts(model, bool(has_intercept), bool(unequal), most_reviewed=room)
