"""Run a kernel over many data sets: in chunks of bounded memory, on every core and device."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from jaxlink.runtime.calls import call_kernel
from jaxlink.runtime.compiling import Effort, jitted
from jaxlink.runtime.cores import usable_cores
from jaxlink.runtime.kernels import host_kernel, when_to_compile
from jaxlink.runtime.padding import aligned_empty, batch_length, pad_rows
from jaxlink.runtime.precision import is_tracing
from jaxlink.runtime.progress import progress

Job = TypeVar("Job")
Result = TypeVar("Result")

# On a CPU, data sets are fitted side by side only while together they fit in cache.
_CPU_LANE_ROWS, _CPU_LONGEST_LANE = 32_768, 128
_CPU_CHUNK_ROWS = 2**17
_ACCELERATOR_CHUNK_ROWS = 2**22
_USUAL_COLUMNS = 8  # that those budgets are for. Wider data get fewer rows.
_MOST_LANES = 1024
# So many batches, each of up to so many rows in all, are spared the compiler's full effort.
_QUICK_BATCHES, _MOST_QUICK_ROWS = 2, 50_000_000
_batches_run: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


def chunk_lanes(rows: int, columns: int = 1) -> int:
    """How many data sets of this length and width go into one call: a power of two."""
    on_cpu = jax.default_backend() == "cpu"
    budget = _CPU_CHUNK_ROWS if on_cpu else _ACCELERATOR_CHUNK_ROWS
    budget = budget * _USUAL_COLUMNS // max(columns, _USUAL_COLUMNS)
    return min(_power_of_two_within(budget // rows), _MOST_LANES if on_cpu else 16 * _MOST_LANES)


def map_lanes(function: Callable[[Any], Any], lanes: Any, rows: int) -> Any:
    """Map over the first axis, as many lanes at a time as suits the device and the data length."""
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(lanes)
    width = _power_of_two_within(_CPU_LANE_ROWS // rows) if rows <= _CPU_LONGEST_LANE else None
    return lax.map(function, lanes, batch_size=width)


def on_device(device: Any = None) -> AbstractContextManager[Any]:
    """By default the first job's. Traces are kept by device, so a lone one is left unnamed."""
    devices = jax.local_devices()
    return jax.default_device(device or devices[0]) if len(devices) > 1 else nullcontext()


def run_jobs(
    run: Callable[[Job], Result], jobs: Iterable[Job], *, float64: bool = True
) -> Iterator[Result]:
    """Yield `run(job)` in order. Threads share out the jobs, each thread tied to one device."""
    devices = jax.local_devices()
    # A second thread per accelerator prepares the next chunk while the first one runs.
    count = max(usable_cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    free_devices, own = deque(devices[i % len(devices)] for i in range(count)), threading.local()

    def claim_device() -> None:
        own.device = free_devices.popleft()

    def work(job: Job) -> Result:
        with jax.enable_x64(float64), on_device(own.device):
            return run(job)

    pool = ThreadPoolExecutor(count, initializer=claim_device)
    pending: deque[Future[Result]] = deque()
    try:
        for job in jobs:
            pending.append(pool.submit(work, job))
            if len(pending) > 4 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def map_datasets(
    function: Callable[..., Any], static: tuple[Any, ...], shared: Any, datasets: Any
) -> Any:
    """`function(*static, shared, dataset, rows)` for each of some arrays (data sets, rows, ...).

    Data sets are padded with copies of real values. The function must give no weight to rows from
    `rows` on.
    """
    leaves, structure = jax.tree.flatten(datasets)
    count, rows = leaves[0].shape[:2]
    if is_tracing():
        shared, datasets = jax.tree.map(jnp.asarray, (shared, datasets))
        return map_lanes(lambda own: function(*static, shared, own, rows), datasets, rows)
    length = batch_length(rows, (static, structure, *(leaf.shape[2:] for leaf in leaves)))
    of_one = jitted(function, len(static), False, Effort.FULL)

    def padded(number: int) -> Any:
        return jax.tree.map(lambda leaf: pad_rows(leaf[number], length), datasets)

    with jax.enable_x64(True), on_device():
        if on_host := host_kernel(of_one, static, (shared, first := padded(0), rows), count):
            return _one_by_one(lambda number: on_host(shared, padded(number), rows), count)
        effort = _effort_for(of_one.trace(*static, shared, first, rows).jaxpr, count * rows)
    kernel = jitted(_of_chunk, 2, False, effort)
    lanes = chunk_lanes(length, sum(math.prod(leaf.shape[2:]) for leaf in leaves))
    own = threading.local()

    def run(first: int) -> Any:
        # Reused buffers stay in cache and spare the page faults of fresh memory.
        if not hasattr(own, "buffers"):
            own.buffers = [aligned_empty((lanes, length, *a.shape[2:]), a.dtype) for a in leaves]
        taken = min(lanes, count - first)
        for buffer, leaf in zip(own.buffers, leaves, strict=True):
            buffer[:taken, :rows] = leaf[first : first + taken]
            buffer[:taken, rows:] = leaf[first : first + taken, :1]
            buffer[taken:] = buffer[0]
        chunk = jax.tree.unflatten(structure, own.buffers)
        results = call_kernel(kernel, (of_one, static), shared, chunk, rows)
        return jax.tree.map(lambda result: result[:taken], results)

    return run_chunks(run, count, lanes, "Data sets")


def _of_chunk(of_one: Any, static: tuple[Any, ...], shared: Any, chunk: Any, rows: Any) -> Any:
    length = jax.tree.leaves(chunk)[0].shape[1]
    return map_lanes(lambda dataset: of_one(*static, shared, dataset, rows), chunk, length)


def _effort_for(jaxpr: ClosedJaxpr, rows: int) -> Effort:
    """For one more batch, with so many rows in all."""
    _batches_run[jaxpr] = _batches_run.get(jaxpr, 0) + 1
    if rows > _MOST_QUICK_ROWS or when_to_compile() == "always":
        _batches_run[jaxpr] += _QUICK_BATCHES
    return Effort.QUICK if _batches_run[jaxpr] <= _QUICK_BATCHES else Effort.FULL


def _one_by_one(run: Callable[[int], Any], count: int) -> Any:
    """In one thread: NumPy's calls on a short data set are too brief to share Python's lock."""
    found = []
    with progress("Data sets", count) as advance:
        for number in range(count):
            found.append(run(number))
            advance(1)
    return jax.tree.map(lambda *parts: np.stack(parts), *found)


def run_chunks(run: Callable[[int], Any], count: int, lanes: int, label: str) -> Any:
    """Join `run(first)` for each chunk of so many lanes, showing progress if that takes long."""
    chunks, starts = [], range(0, count, lanes)
    with progress(label, count) as advance:
        for first, chunk in zip(starts, run_jobs(run, starts), strict=True):
            chunks.append(chunk)
            advance(min(lanes, count - first))
    return concatenate(chunks)


def concatenate(chunks: Iterable[Any]) -> Any:
    """Join the results of chunks along the first axis."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def redo_lanes(results: Any, lanes: np.ndarray, redone: Any) -> Any:
    """`results`, with the given lanes replaced."""

    def replaced(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        merged = old.copy()
        merged[lanes] = new
        return merged

    return jax.tree.map(replaced, results, redone)


def _power_of_two_within(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
