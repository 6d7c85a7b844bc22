"""Find each contender's best setting, check its answer, and time them all in turn."""

import gc
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from bench import memory
from bench.agreement import Answer, difference
from bench.results import Timing
from jaxlink.runtime.cores import usable_cores

Run = Callable[[], Answer]

# Idle BLAS threads spin for a while, which would slow whoever runs next.
_REST_SECONDS = 0.1


@dataclass(frozen=True)
class Contender:
    name: str
    count: int  # the data sets in one run: the first so many of jaxlink's
    settings: dict[str, Run]
    compiles: bool = False
    uses_blas: bool = False
    same_data: bool = True  # False for jaxlink on data of another size


class _Entry(NamedTuple):
    timing: Timing
    run: Run
    blas_threads: int | None
    first_seconds: float
    answer: Answer


def race(contenders: list[Contender], repeats: int) -> list[Timing]:
    """Time the contenders. Every setting of each must give the answer of the first."""
    # A loop would reach this by itself, but only after some calls. The case `loop` times that.
    os.environ.setdefault("JAXLINK_COMPILE", "always")
    entries: list[_Entry] = []
    for contender in contenders:
        reference = entries[0].answer if entries and contender.same_data else None
        entries.append(_quickest_setting(contender, reference))
    # Interleaved, so that a slow spell of the machine falls on all alike.
    for _ in range(repeats):
        for entry in entries:
            entry.timing.seconds.append(_timed(entry.run, entry.blas_threads)[0])
    for contender, entry in zip(contenders, entries, strict=True):
        if contender.compiles:
            warm = median(entry.timing.seconds)
            entry.timing.compile_seconds = max(entry.first_seconds - warm, 0)
    return [entry.timing for entry in entries]


def _quickest_setting(contender: Contender, reference: Answer | None) -> _Entry:
    thread_counts = sorted({1, usable_cores()}) if contender.uses_blas else [None]
    entries = [
        _first_run(contender, setting, threads, reference)
        for setting in contender.settings
        for threads in thread_counts
    ]
    if len(entries) == 1:
        return entries[0]
    tried = {
        entry.timing.setting: min(entry.first_seconds, _timed(entry.run, entry.blas_threads)[0])
        for entry in entries
    }
    best = min(entries, key=lambda entry: tried[entry.timing.setting])
    best.timing.tried = tried
    return best


def _first_run(
    contender: Contender, setting: str, threads: int | None, reference: Answer | None
) -> _Entry:
    run, held = contender.settings[setting], memory.restart_peak()
    seconds, answer = _timed(run, threads)
    if threads is not None:
        setting += f", {threads} BLAS thread{'s' * (threads > 1)}"
    timing = Timing(contender.name, setting, contender.count, peak_bytes=memory.peak())
    if held is not None:
        timing.rise_bytes = max(timing.peak_bytes - held, 0)
    if reference is not None:
        timing.difference = difference(f"{contender.name} ({setting})", answer, reference)
    return _Entry(timing, run, threads, seconds, answer)


def _timed(run: Run, blas_threads: int | None) -> tuple[float, Answer]:
    with threadpool_limits(blas_threads, user_api="blas"):
        gc.collect()
        time.sleep(_REST_SECONDS)
        start = time.perf_counter()
        answer = run()
        return time.perf_counter() - start, answer
