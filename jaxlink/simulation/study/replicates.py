"""Draw a run of replicates and fit every method to each: the unit of work in a study."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import RECORD_INPUTS
from jaxlink.methods.estimator import Estimator, run_estimator
from jaxlink.methods.registry import chosen_method
from jaxlink.model.links import Links, review_room
from jaxlink.runtime.batching import chunk_lanes, map_lanes, on_device
from jaxlink.runtime.calls import call_kernel
from jaxlink.runtime.compiling import Effort, jitted
from jaxlink.runtime.precision import to_host
from jaxlink.runtime.sharing import shared_steps
from jaxlink.simulation.scenario.draws import draw_counts, draw_links, seed_words
from jaxlink.simulation.scenario.expectations import cell_table
from jaxlink.simulation.scenario.process import Process
from jaxlink.simulation.scenario.scenario import Scenario
from jaxlink.simulation.study import whole_files

_OTHER_COLUMNS = 3  # than the design: the response, the review and its chances


class Replicates(NamedTuple):
    params: np.ndarray  # (replicates, methods, terms); NaN where the fit failed
    bse: np.ndarray
    status: np.ndarray  # (replicates, methods)


def natural_chunk(scenario: Scenario) -> int:
    """How many replicates one call of the compiled kernel handles: a power of two."""
    process = scenario.process
    if process.files is not None:
        return whole_files.CHUNK
    rows = len(cell_table(process).frequency) if process.has_cells else scenario.n
    return chunk_lanes(rows, len(process.beta) + _OTHER_COLUMNS)


def check_methods(
    scenario: Scenario, methods: tuple[Estimator, ...], quick_compile: bool = False
) -> None:
    """Refuse, before any work, a method that this scenario cannot feed."""
    process = scenario.process
    if process.files is not None:
        whole_files.require_methods(process.files, methods)
        return
    for method in methods:
        if chosen_method(method, process.family, {}).match_formula:
            raise JaxlinkError("A scenario has no columns, so a model cannot be a formula.")
        if process.linkage is not None and not method.accepts >= RECORD_INPUTS:
            raise JaxlinkError(f"{method.label} cannot use unlinked records or candidate pairs.")
        if process.accepts_unseen and method.is_correction and "safe" not in method.accepts:
            raise JaxlinkError(f"{method.label} cannot use a band that is accepted unseen.")
        if method.needs_review and np.array_equal(process.review_rate, 0):
            raise JaxlinkError(f"{method.label} needs a review, but review_rate is 0.")
    kernel, static, *arguments = _call(scenario, methods, 0, 0, quick_compile)
    with jax.enable_x64(True), on_device():
        kernel.trace(*static, *arguments)


def run_replicates(
    scenario: Scenario,
    methods: tuple[Estimator, ...],
    seed: int,
    first: int,
    count: int,
    quick_compile: bool = False,
) -> Replicates:
    """Replicates `first` to `first + count`, in the precision and on the device in force.

    Kernel calls always start at a multiple of `natural_chunk`, so the numbers do not depend on
    how a study is cut up. Cutting it at those multiples wastes no work.
    """
    lanes = natural_chunk(scenario)
    starts = range(first - first % lanes, first + count, lanes)
    chunks = [_run_chunk(scenario, methods, seed, start, quick_compile) for start in starts]
    return Replicates(
        *(np.concatenate(parts)[first % lanes :][:count] for parts in zip(*chunks, strict=True))
    )


def draw_replicate(scenario: Scenario, seed: int, number: int) -> Links:
    """The data of one replicate. In a discrete scenario these are cells, with frequencies."""
    process = scenario.process
    if process.has_cells:
        table = cell_table(process)
        return replace(
            table,
            frequency=draw_counts(np.asarray(table.frequency), scenario.n, seed, number, 1)[0],
        )
    with jax.enable_x64(True):
        return to_host(_draw_one(process, scenario.n, seed_words(seed), number))


def _run_chunk(
    scenario: Scenario, methods: tuple[Estimator, ...], seed: int, first: int, quick_compile: bool
) -> Replicates:
    if scenario.files is not None:
        return Replicates(*whole_files.analysed(scenario, methods, seed, first))
    results = call_kernel(*_call(scenario, methods, seed, first, quick_compile))
    for column, method in enumerate(methods):
        empty = results.status[:, column] == Status.EMPTY_CELL
        if method.fallback is not None and empty.any():
            redone = call_kernel(*_call(scenario, (method.fallback,), seed, first, quick_compile))
            for old, new in zip(results, redone, strict=True):
                old[empty, column] = new[empty, 0]
    return results


def _call(
    scenario: Scenario, methods: tuple[Estimator, ...], seed: int, first: int, quick_compile: bool
) -> tuple:
    """The kernel for one chunk, its static arguments, and its other arguments."""
    process, lanes = scenario.process, natural_chunk(scenario)
    effort = Effort.LEAST if quick_compile else Effort.FULL
    if process.has_cells:
        table = cell_table(process)
        counts = draw_counts(np.asarray(table.frequency), scenario.n, seed, first, lanes)
        return jitted(fit_tables, 1, quick_compile, effort), (methods,), table, counts
    numbers = np.arange(first, first + lanes, dtype=np.uint32)
    static = (methods, scenario.n, _room(scenario, methods))
    return (
        jitted(draw_and_fit, 3, quick_compile, effort),
        static,
        process,
        seed_words(seed),
        numbers,
    )


def fit_tables(methods: tuple[Estimator, ...], table: Links, counts: Array) -> Replicates:
    def replicate(frequency: Array) -> Replicates:
        return _fit_all(methods, replace(table, frequency=frequency))

    return map_lanes(replicate, counts, counts.shape[1])


def _room(scenario: Scenario, methods: tuple[Estimator, ...]) -> int | None:
    """More rows than a review will ever take: chance passes this less than once in 1e15 times."""
    process, n = scenario.process, scenario.n
    if not any(method.gathers_review for method in methods):
        return None
    if process.is_banded:
        return review_room(process.review_rate.reviews.sum(), n)
    if not isinstance(rate := process.review_rate, np.ndarray):
        return None
    return review_room(n * rate.max() + 8.5 * (n * rate.max()) ** 0.5 + 25, n)


def draw_and_fit(
    methods: tuple[Estimator, ...],
    n: int,
    room: int | None,
    process: Process,
    words: Array,
    numbers: Array,
) -> Replicates:
    def replicate(number: Array) -> Replicates:
        return _fit_all(methods, replace(draw_links(process, n, words, number), most_reviewed=room))

    return map_lanes(replicate, numbers, n)


_draw_one = jax.jit(draw_links, static_argnums=1)


def _told(method: Estimator, links: Links) -> Links:
    """What a method is told of the truth. It must find the rest from the data."""
    return replace(
        links,
        mismatch_rate=links.mismatch_rate if method.rests_on_blocks else None,
        missed_rate=links.missed_rate if method.is_correction else None,
        link_predictors=links.link_predictors if method.is_correction else None,
        reviewer_accuracy=links.reviewer_accuracy if method.weighs_by_design else None,
    )


def _fit_all(methods: tuple[Estimator, ...], links: Links) -> Replicates:
    with shared_steps():
        estimates = [run_estimator(method, _told(method, links)).estimate for method in methods]
    parts = [(each.params, jnp.sqrt(jnp.diag(each.cov)), each.status) for each in estimates]
    return Replicates(*(jnp.stack(part) for part in zip(*parts, strict=True)))  # type: ignore[arg-type]
