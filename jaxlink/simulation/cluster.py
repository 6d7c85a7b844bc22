"""Run a study's jobs on the workers of a Dask cluster."""

import logging
import pickle
import re
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from jaxlink import __version__
from jaxlink.engine.batching import concatenate
from jaxlink.errors import JaxlinkError, JaxlinkWarning
from jaxlink.io.escaping import plain, quoted
from jaxlink.simulation.replicates import Replicates, natural_chunk
from jaxlink.simulation.simulate_jobs import Finished, Job, run_locally
from jaxlink.simulation.study_plan import StudyPlan

# A task is several calls of the kernel, so that Dask's cost per task counts for little.
_CALLS_PER_TASK = 16
_TASKS_PER_THREAD = 4
_SAFE = "Any results stored so far are safe, and the same command carries on from them."


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The user's own client, left open, or a new one for a scheduler's address."""
    try:
        from distributed import Client
    except ImportError:
        raise JaxlinkError("A cluster needs Dask: pip install 'jaxlink[dask]'.") from None
    if isinstance(client, Client):
        if client.status != "running":
            raise JaxlinkError("The Dask client is closed.")
        yield client
        return
    if not isinstance(client, str) or not re.search(r":\d+$|^inproc://", client):
        raise JaxlinkError(
            "Give a Dask client or a scheduler's address with its port, such as "
            f"tcp://127.0.0.1:8786, not {quoted(client)}."
        )
    try:
        own = Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JaxlinkError(
            f"Cannot reach a Dask scheduler at {quoted(client)}: {plain(error)}"
        ) from None
    try:
        yield own
    finally:
        # Closing a client that is still trying to reconnect logs tracebacks that help nobody.
        logger, silence = logging.getLogger("distributed.client"), logging.Filter("nothing")
        logger.addFilter(silence)
        try:
            own.close()
        finally:
            logger.removeFilter(silence)


def run_on_cluster(
    client: Any, plan: StudyPlan, runs: list[Job], chunk_size: int | None = None
) -> Finished:
    """Yield results in order. Dask gives a lost worker's tasks to the others."""
    import cloudpickle
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    if not runs:
        return
    if not client.nthreads():
        warnings.warn("The scheduler has no workers yet. Waiting.", JaxlinkWarning, stacklevel=3)
    # Unlike scattered data, a task's result is made again if the worker that holds it dies.
    packed = client.submit(bytes, cloudpickle.dumps(plan), pure=False)
    pending: deque[tuple[Job, Any]] = deque()
    try:
        for run in runs:
            size = chunk_size or _CALLS_PER_TASK * natural_chunk(plan.scenarios[run.scenario])
            for job in run.split(size):
                pending.append((job, client.submit(_task, packed, job, __version__, pure=False)))
                while len(pending) > _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1):
                    yield _oldest(pending)
        while pending:
            yield _oldest(pending)
    except KilledWorker:
        raise JaxlinkError(
            "One task has killed several workers. See that they have jaxlink installed and "
            f"enough memory. {_SAFE}"
        ) from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise JaxlinkError(f"The connection to the Dask cluster was lost. {_SAFE}") from None
    finally:
        for future in (packed, *(future for _, future in pending)):
            future.release()


def _oldest(pending: deque[tuple[Job, Any]]) -> tuple[Job, Replicates]:
    job, future = pending.popleft()
    return job, future.result()


def _task(packed: bytes, job: Job, version: str) -> Replicates:
    if version != __version__:
        raise JaxlinkError(f"A worker has jaxlink {__version__}, and the client has {version}.")
    return concatenate(found for _, found in run_locally(_unpacked(packed), [job]))


@lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> StudyPlan:
    """Once per worker: every fresh copy of a user's function would compile again."""
    return pickle.loads(packed)
