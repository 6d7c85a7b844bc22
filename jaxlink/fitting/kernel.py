"""Run one estimator on one data set, in a kernel that is traced once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlink.aliases import Selection
from jaxlink.correction.baselines import Naive
from jaxlink.correction.estimator import Estimator, Outcome, as_seen_by, run_estimator
from jaxlink.engine.status import Status
from jaxlink.fitting.checks.diagnosis import raise_failure
from jaxlink.fitting.layout import laid_out
from jaxlink.model.arrays import Facts, links_from_arrays
from jaxlink.model.gathered import review_room
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample
from jaxlink.runtime.compiling import Effort
from jaxlink.runtime.kernels import run_kernel
from jaxlink.runtime.padding import pad_rows
from jaxlink.runtime.precision import full_precision
from jaxlink.runtime.progress import progress
from jaxlink.runtime.sharing import shared_steps

_FEWEST_TO_GATHER = 20_000  # rows, below which tracing again would cost more than gathering saves


class Job(NamedTuple):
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
    return run_together([Job(method, sample, with_influence)])[0]


def run_together(jobs: Sequence[Job]) -> list[Outcome]:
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
    return Outcome(params, cov, int(status), details | more, naive, match_prob, influence)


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
