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
from jaxlink.runtime.kernels import kernel_for, run_kernel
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


def without_each(method: Estimator, sample: Sample, part: np.ndarray) -> np.ndarray:
    """The estimates with no weight on the rows of each part in turn, or NaN. Parts count from 0."""
    arrays, layout = laid_out(sample, method, collapse=False)
    facts, weights = _facts(method, sample, arrays), arrays["weights"]
    part, parts = pad_rows(part[layout.taken], len(weights)), part.max() + 1
    with jax.enable_x64(True), progress("Refitting"):
        refit = kernel_for(_params_of, (method, facts), (arrays,), calls=parts, effort=Effort.LEAN)
        return np.array(
            [refit(arrays | {"weights": weights * (part != at)}) for at in range(parts)]
        )


def _params_of(method: Estimator, facts: Facts, arrays: dict[str, Array]) -> Array:
    with shared_steps():
        return run_estimator(method, _links(facts, arrays)).estimate.params


def applied(function: Callable[..., Any], method: Estimator, sample: Sample, *more: Any) -> Any:
    """`function(method, links, *more)`, in a kernel, for what follows a fit."""
    arrays, _ = laid_out(sample, method, collapse=False)
    with jax.enable_x64(True), progress("Fitting"):
        return run_kernel(_apply, (function, method, _facts(method, sample, arrays)), arrays, more)


def by_row(
    function: Callable[..., Any], method: Estimator, sample: Sample, *more: Any, calls: int = 1
) -> Callable[[Any], np.ndarray]:
    """The same as a function of values that go before `more`, for about so many calls.

    Those values and the result's last axis follow the rows.
    """
    arrays, layout = laid_out(sample, method, collapse=False)
    static, kernel = (function, method, _facts(method, sample, arrays)), None

    def of_rows(values: Any) -> np.ndarray:
        nonlocal kernel
        padded = jax.tree.map(lambda a: pad_rows(a[layout.taken], len(arrays["weights"])), values)
        given = (arrays, (padded, *more))
        with jax.enable_x64(True), progress("Fitting"):
            kernel = kernel or kernel_for(_apply, static, given, calls=calls)
            return kernel(*given)[..., layout.back]

    return of_rows


def with_rows(
    function: Callable[..., Any], method: Estimator, sample: Sample, values: Any = ()
) -> tuple[Any, Any]:
    """`function(method, links, values)`, of whose two results the second follows the rows."""
    arrays, layout = laid_out(sample, method, collapse=False)
    padded = jax.tree.map(lambda a: pad_rows(a[layout.taken], len(arrays["weights"])), values)
    static = (function, method, _facts(method, sample, arrays))
    with jax.enable_x64(True), progress("Fitting"):
        whole, of_rows = run_kernel(_apply, static, arrays, (padded,), effort=Effort.LEAN)
    return whole, jax.tree.map(lambda each: each[..., layout.back], of_rows)


def _facts(method: Estimator, sample: Sample, arrays: dict[str, np.ndarray]) -> Facts:
    room = None
    if method.gathers_review and len(arrays["weights"]) > _FEWEST_TO_GATHER and "review" in arrays:
        reviewed = np.count_nonzero((arrays["review"] >= 0) & (arrays["weights"] > 0))
        room = review_room(int(reviewed), len(arrays["weights"]))
    model = sample.model.sized_for(arrays)
    return Facts(model, sample.has_intercept, sample.unequal_review, sample.many_links, room)


@full_precision
def _apply(
    function: Callable[..., Any],
    method: Estimator,
    facts: Facts,
    arrays: dict[str, Array],
    more: Any,
) -> Any:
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
