"""A study cut into jobs, and running those on this machine."""

import platform
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxlink import __version__
from jaxlink.engine.status import Status
from jaxlink.runtime.batching import run_jobs
from jaxlink.simulation.study.plan import StudyPlan
from jaxlink.simulation.study.replicates import Replicates, natural_chunk, run_replicates

NOT_RUN = -1


class Job(NamedTuple):
    """Replicates `first` up to but not including `stop` of the scenario at this position."""

    scenario: int
    first: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.first

    def split(self, size: int) -> Iterator["Job"]:
        """Cut at the multiples of `size`."""
        for start in range(self.first - self.first % size, self.stop, size):
            yield Job(self.scenario, max(start, self.first), min(start + size, self.stop))


Versions = dict[str, str]
# Each job, with the versions of the process that computed it.
Finished = Generator[tuple[Job, Replicates, Versions], None, None]


def current_versions() -> Versions:
    return {
        "jaxlink": __version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def blank_results(reps: int, methods: int, terms: int) -> Replicates:
    shape = (reps, methods, terms)
    return Replicates(np.empty(shape), np.empty(shape), np.full(shape[:2], NOT_RUN, np.int8))


def fill(results: list[Replicates], job: Job, found: Replicates) -> None:
    """Copy in as much of a job's results as there is room for."""
    for whole, part in zip(results[job.scenario], found, strict=True):
        room = whole[job.first : job.stop]
        room[:] = part[: len(room)]


def missing_runs(results: list[Replicates]) -> list[Job]:
    """Each unbroken run of replicates that is still to do."""
    runs = []
    for position, own in enumerate(results):
        edges = np.flatnonzero(np.diff(own.status[:, 0] == NOT_RUN, prepend=False, append=False))
        runs += [Job(position, first, stop) for first, stop in edges.reshape(-1, 2).tolist()]
    return runs


def run_locally(plan: StudyPlan, runs: Iterable[Job], chunk_size: int | None = None) -> Finished:
    """Yield results in order, using every core and device."""
    jobs = (
        job
        for run in runs
        for job in run.split(chunk_size or natural_chunk(plan.scenarios[run.scenario]))
    )
    yield from run_jobs(partial(_run, plan), jobs, float64=plan.precision == "float64")


def _run(plan: StudyPlan, job: Job) -> tuple[Job, Replicates, Versions]:
    scenario = plan.scenarios[job.scenario]
    params, bse, status = run_replicates(
        scenario,
        methods=plan.estimators,
        seed=plan.seed,
        first=job.first,
        count=job.size,
        quick_compile=plan.quick_compile,
    )
    # An estimate without a standard error is a failure too, and needs a cause.
    unusable = ~(np.isfinite(params) & np.isfinite(bse)).all(axis=2)
    status[unusable & (status == Status.CONVERGED)] = Status.NOT_FINITE
    failed = status != Status.CONVERGED
    params[failed] = bse[failed] = np.nan
    return job, Replicates(params, bse, status), current_versions()
