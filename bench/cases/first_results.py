"""The time to a first result, in new processes with empty caches."""

import json
from importlib.util import find_spec
from pathlib import Path

from bench.child import run_python
from bench.results import Result, Timing, Unavailable, cost, speedup
from bench.sittings import SITTINGS

_HOME = Path(__file__).resolve().parents[2]
_COLD = "These times are not warm: each is of a new process."


def short_sitting(quick: bool) -> Result:
    return _sitting(5000, 3, 1 if quick else 5)


def middling_sitting(quick: bool) -> Result:
    return _sitting(10_000 if quick else 50_000, 2, 1 if quick else 3)


def long_sitting(quick: bool) -> Result:
    return _sitting(20_000 if quick else 1_000_000, 0.7, 1)


def study(quick: bool) -> Result:
    reps = 200 if quick else 5000
    jobs = {"jaxlink": ("study", reps)}
    timings = _interleaved(jobs, 1 if quick else 5, reps)
    title = f"The first `simulate` of design B, {reps:,} replicates, with the imports."
    return Result(title, timings, [], [_COLD])


def batch(quick: bool) -> Result:
    count = 100 if quick else 2000
    jobs = {side: ("batch", side, count) for side in ("jaxlink", "statsmodels")}
    timings = _interleaved(jobs, 1 if quick else 5, count)
    title = f"The first `fit_batch` of {count:,} data sets, n = 2,000, p = 4, known π."
    return Result(title, timings, [speedup(*timings, 5)], [_COLD])


def loop(quick: bool) -> Result:
    n, calls = (20_000, 8) if quick else (200_000, 24)
    own, compiled = timings = [Timing("last five calls", when, 1) for when in ("auto", "always")]
    seconds = _run(own, ("loop", n, calls), own.setting)
    own.seconds, compiled.seconds = seconds[-5:], _run(compiled, ("loop", n, 6), "always")[-5:]
    targets = [cost("time at the end, over a kernel compiled from the start", own, compiled, 1.1)]
    slowest = 1 + seconds.index(max(seconds))
    note = f"Call 2 took {seconds[1]:.2f} s, and call {slowest} took {max(seconds):.1f} s."
    return Result(f"A loop of {calls} default fits of {n:,} links.", timings, targets, [note])


def _sitting(n: int, at_most: float, repeats: int) -> Result:
    if find_spec("lifelines") is None:
        raise Unavailable("needs lifelines")
    sides = ("jaxlink", "peers")
    jobs = {f"{side}, {name}": ("sitting", side, name, n) for name in SITTINGS for side in sides}
    timings = _interleaved(jobs, repeats, 10)
    pairs = zip(SITTINGS, timings[::2], timings[1::2], strict=True)
    targets = [cost(f"time over the peers, {name}", *pair, at_most) for name, *pair in pairs]
    note = "The peers are statsmodels and lifelines, which correct nothing. Imports are included."
    return Result(f"Ten different models on {n:,} links.", timings, targets, [_COLD, note])


def _interleaved(jobs: dict[str, tuple], repeats: int, count: int) -> list[Timing]:
    timings = [Timing(name, "a new process", count) for name in jobs]
    for _ in range(repeats):
        for timing, job in zip(timings, jobs.values(), strict=True):
            timing.seconds += _run(timing, job)
    return timings


def _run(timing: Timing, job: tuple, when: str = "auto") -> list[float]:
    arguments = ["-m", "bench.fresh", job[0], *map(json.dumps, job[1:])]
    finished = run_python(arguments, _HOME, JAXLINK_COMPILE=when)
    timing.peak_bytes = max(timing.peak_bytes or 0, finished.peak_bytes)
    return json.loads(finished.printed)
