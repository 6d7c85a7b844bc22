"""Run one estimator on one data set, in a kernel that is traced once."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlink.aliases import Selection
from jaxlink.core.checks.diagnosis import raise_failure
from jaxlink.engine.psi.collapse import representatives, row_codes
from jaxlink.engine.status import Status
from jaxlink.methods.baselines import Naive
from jaxlink.methods.estimator import Estimator, Outcome, as_seen_by, run_estimator
from jaxlink.model.arrays import Facts, links_from_arrays
from jaxlink.model.links import Links, review_room
from jaxlink.model.sample import Sample
from jaxlink.runtime.compiling import Effort
from jaxlink.runtime.kernels import run_kernel
from jaxlink.runtime.padding import aligned_empty, fit_length, pad_rows
from jaxlink.runtime.precision import full_precision
from jaxlink.runtime.progress import progress
from jaxlink.runtime.sharing import shared_steps

# One data set as a kernel takes it: collapsed where it is discrete, or sorted, and padded.


_MOST_CELLS = 4096


class Layout(NamedTuple):
    taken: Selection  # the data's row behind each of the kernel's
    frequency: np.ndarray  # of each of those
    back: Selection  # the kernel's row for each of the data's


def laid_out(
    sample: Sample, method: Estimator, *, collapse: bool = True
) -> tuple[dict[str, np.ndarray], Layout]:
    """Arrays with rows last, and where those rows came from."""
    arrays = {name: values for name, values in sample.arrays.items() if name != "weights"}
    layout = (_as_cells(sample, arrays) if collapse else None) or _as_rows(sample)
    rows = len(layout.frequency)
    length = fit_length(rows, (method, sample.model, len(sample.terms)))

    def stacked(columns: Sequence[np.ndarray], dtype: type | np.dtype = float) -> np.ndarray:
        matrix = aligned_empty((len(columns), length), dtype)
        for padded, column in zip(matrix, columns, strict=True):
            padded[:rows] = column[layout.taken]
            padded[rows:] = padded[0]
        return matrix

    for name, values in arrays.items():
        if isinstance(values, list):
            arrays[name] = stacked(values)
        elif np.ndim(values):
            arrays[name] = stacked([values], values.dtype)[0]
    arrays["weights"] = pad_rows(layout.frequency, length, fill=0)
    if not sample.link_is_outcome and (order := sample.model.row_order(arrays)) is not None:
        arrays["order"] = order
    if sample.match_design is not None:
        arrays["match_design"] = np.stack([stacked(list(each)) for each in sample.match_design])
    return arrays, layout


def _as_cells(sample: Sample, arrays: Mapping[str, object]) -> Layout | None:
    is_grouped = bool(arrays.keys() & {"cluster", "record"})
    if is_grouped or not sample.model.takes_frequencies or sample.match_design is not None:
        return None
    columns = [leaf for leaf in jax.tree.leaves(arrays) if np.ndim(leaf)]
    if (codes := row_codes(columns, sample.rows, min(sample.rows // 4, _MOST_CELLS))) is None:
        return None
    return Layout(representatives(codes), np.bincount(codes, sample.frequency), codes)


def _as_rows(sample: Sample) -> Layout:
    """In the model's own order if it has one, so that its sums do not jump about in memory."""
    taken, frequency = sample.model.row_order(sample.arrays), sample.frequency
    if sample.weighting.frequency is not None and not sample.model.takes_frequencies:
        taken = np.arange(sample.rows) if taken is None else taken
        taken, frequency = np.repeat(taken, frequency[taken].astype(int)), np.ones(sample.rows)
    if taken is None:
        return Layout(slice(None), frequency, slice(sample.rows))
    back = np.zeros(sample.rows, int)
    back[taken] = np.arange(len(taken))
    return Layout(taken, frequency[taken], back)


# Run one estimator on one data set


_FEWEST_TO_GATHER = 20_000  # rows, below which tracing again would cost more than gathering saves


class FitJob(NamedTuple):
    method: Estimator
    sample: Sample
    with_influence: bool = False


def solved(method: Estimator, sample: Sample) -> Outcome:
    return converged(run(method, sample), method, sample)


def naive(sample: Sample) -> Outcome:
    """With no correction of any kind."""
    return run(Naive(), sample.with_values(missed_rate=None, link_predictors=None))


def converged(outcome: Outcome, method: Estimator, sample: Sample) -> Outcome:
    if outcome.status != Status.CONVERGED:
        raise_failure(Status(outcome.status), method, sample)
    return outcome


def run(method: Estimator, sample: Sample, *, with_influence: bool = False) -> Outcome:
    return run_together([FitJob(method, sample, with_influence)])[0]


def run_together(jobs: Sequence[FitJob]) -> list[Outcome]:
    """In one kernel, in which methods share the arrays and the steps that they have in common."""
    held: list[np.ndarray] = []

    def place_of(values: np.ndarray) -> int:
        same = (at for at, other in enumerate(held) if len(jobs) > 1 and _equal(other, values))
        if (place := next(same, len(held))) == len(held):
            held.append(values)
        return place

    tasks, expansions = [], []
    for method, sample, with_influence in jobs:
        arrays, layout = laid_out(sample, jobs[0].method)
        places = tuple((name, place_of(arrays[name])) for name in sorted(arrays))
        tasks.append((method, _facts(method, sample, arrays), with_influence, places))
        expansions.append(layout.back)
    with jax.enable_x64(True), progress("Fitting"):
        results = run_kernel(_fit_all, (tuple(tasks),), held, effort=Effort.LEAN)
    return list(map(_outcome, results, expansions))


def _equal(one: np.ndarray, other: np.ndarray) -> bool:
    one, other = np.asarray(one), np.asarray(other)
    return one.dtype == other.dtype and np.array_equal(one, other, equal_nan=True)


def _outcome(result: Any, expand: Selection) -> Outcome:
    (params, cov, status, details, naive), per_link = result
    match_prob, influence, more = jax.tree.map(lambda values: values[..., expand], per_link)
    return Outcome(
        params,
        cov,
        status=int(status),
        details=details | more,
        naive=naive,
        match_prob=match_prob,
        influence=influence,
    )


def with_rows(
    function: Callable[..., Any], method: Estimator, sample: Sample, values: Any = (), *more: Any
) -> tuple[Any, Any]:
    """`function(method, links, values, *more)`, of whose two results the second follows the rows.

    So do the `values`, both on their last axis.
    """
    arrays, layout = laid_out(sample, method, collapse=False)
    length = len(arrays["weights"])
    padded = jax.tree.map(lambda each: pad_rows(each[..., layout.taken].T, length).T, values)
    static = (function, method, _facts(method, sample, arrays))
    with jax.enable_x64(True), progress("Fitting"):
        whole, of_rows = run_kernel(_apply, static, arrays, (padded, *more), effort=Effort.LEAN)
    return whole, jax.tree.map(lambda each: each[..., layout.back], of_rows)


def _facts(method: Estimator, sample: Sample, arrays: dict[str, np.ndarray]) -> Facts:
    room = None
    if method.gathers_review and len(arrays["weights"]) > _FEWEST_TO_GATHER and "review" in arrays:
        reviewed = np.count_nonzero((arrays["review"] >= 0) & (arrays["weights"] > 0))
        room = review_room(int(reviewed), len(arrays["weights"]))
    model = sample.model.sized_for(arrays)
    return Facts(
        family=model,
        has_intercept=sample.has_intercept,
        unequal_review=sample.unequal_review,
        many_links=sample.many_links,
        most_reviewed=room,
        pilot_family=sample.pilot_family,
        subgroup_is_brought=sample.subgroup_is_brought,
        brings_covariates=sample.brings_covariates,
    )


@full_precision
def _apply(
    function: Callable[..., Any],
    method: Estimator,
    facts: Facts,
    arrays: dict[str, Array],
    more: Any,
) -> Any:
    with shared_steps():
        return function(method, as_seen_by(method, _links(facts, arrays)), *more)


def _links(facts: Facts, arrays: dict[str, Array]) -> Links:
    match_design = arrays.pop("match_design", None)
    return links_from_arrays(arrays, rows_last=True, match_design=match_design, **facts._asdict())


def _fit_all(tasks: tuple[Any, ...], held: list[Array]) -> list[Any]:
    with shared_steps():
        return [
            _fit(method, _links(facts, {name: held[at] for name, at in places}), with_influence)
            for method, facts, with_influence, places in tasks
        ]


def _fit(method: Estimator, links: Links, with_influence: bool) -> Any:
    estimate, match_prob, details, naive, declared = run_estimator(method, links)
    whole = dict(details or {})
    per_link = {name: whole.pop(name) for name in _following_the_rows(method, links, whole)}
    found = (estimate.params, estimate.cov, estimate.status, whole, naive and naive[:2])
    influence = estimate.influence if with_influence else None
    return found, (match_prob, influence, per_link | (declared or {}))


def _following_the_rows(method: Estimator, links: Links, details: dict[str, Array]) -> list[str]:
    """The details with a value for each link. Another may have as many values by chance."""
    rows = links.frequency.shape
    if not (alike := [name for name, values in details.items() if np.shape(values)[-1:] == rows]):
        return []

    def twice_as_long(leaf: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leaf.shape[:-1], 2 * leaf.shape[-1]), leaf.dtype)

    longer = jax.eval_shape(partial(run_estimator, method), jax.tree.map(twice_as_long, links))
    return [name for name in alike if longer.details[name].shape[-1:] != rows]
