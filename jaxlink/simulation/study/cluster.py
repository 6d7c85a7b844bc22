"""Run a study's jobs on the workers of a Dask cluster."""

import asyncio
import logging
import pickle
import pkgutil
import re
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from jaxlink import __version__
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import plain, quoted
from jaxlink.runtime.batching import concatenate
from jaxlink.simulation.study.jobs import Finished, Job, Versions, current_versions, run_locally
from jaxlink.simulation.study.plan import StudyPlan
from jaxlink.simulation.study.replicates import Replicates, natural_chunk

# A task is several calls of the kernel, so that Dask's cost per task counts for little.
_CALLS_PER_TASK = 16
_TASKS_PER_THREAD = 4
_SECONDS_BETWEEN_CHECKS = 0.5
# Sent as text, since a worker that cannot unpickle a task drops out without saying why.
_CALL_TASK = f"__import__('pkgutil').resolve_name('{__name__}:_task')(*arguments)"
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
    workers = _Workers(client)
    # Unlike scattered data, a task's result is made again if the worker that holds it dies.
    packed = client.submit(bytes, cloudpickle.dumps(plan), pure=False)
    pending: deque[tuple[Job, Any]] = deque()

    def oldest() -> tuple[Job, Replicates, Versions]:
        found, versions = workers.result(pending[0][1])
        return pending.popleft()[0], found, versions

    try:
        workers.check()
        for run in runs:
            size = chunk_size or _CALLS_PER_TASK * natural_chunk(plan.scenarios[run.scenario])
            for job in run.split(size):
                names = {"arguments": [packed, list(job), __version__]}
                pending.append((job, client.submit(eval, _CALL_TASK, names, pure=False)))
                while len(pending) > _TASKS_PER_THREAD * max(workers.threads, 1):
                    yield oldest()
        while pending:
            yield oldest()
    except ImportError as error:
        raise JaxlinkError(
            f"A worker lacks a module of the study: {plain(error)}. {_SAFE}"
        ) from None
    except KilledWorker:
        raise JaxlinkError(
            f"One task has killed several workers. See that they have enough memory. {_SAFE}"
        ) from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise JaxlinkError(f"The connection to the Dask cluster was lost. {_SAFE}") from None
    finally:
        workers.close()
        for future in (packed, *(future for _, future in pending)):
            future.release()


class _Workers:
    """Watches who is in the cluster, since Dask itself waits in silence for ever."""

    def __init__(self, client: Any) -> None:
        self.threads = 0
        self._client, self._has_warned = client, False
        self._versions: dict[str, Future[str]] = {}

    def check(self) -> bool:
        """Refuse a worker that cannot run the study. Return whether all have answered."""
        if self._client.status != "running":  # a question would wait for it to reconnect
            raise CancelledError
        threads = self._client.nthreads()
        self.threads = sum(threads.values())
        if not threads and not self._has_warned:
            warn(
                "The scheduler has no workers. Waiting for one to join. Ctrl-C stops the run, and "
                "with --out (in Python, out=) the same command then carries on where it stopped."
            )
        self._has_warned = not threads
        for gone in self._versions.keys() - threads.keys():
            self._versions.pop(gone).cancel()
        for new in threads.keys() - self._versions.keys():
            self._versions[new] = self._ask_version(new)
        answers = {address: each for address, each in self._versions.items() if each.done()}
        for address, answer in answers.items():
            _refuse_unfit(address, answer)
        return len(answers) == len(threads)

    def result(self, task: Any) -> Any:
        outcome = self._fetch(task)
        try:
            while True:
                is_done = bool(wait([outcome], _SECONDS_BETWEEN_CHECKS).done)
                all_answered = self.check()
                if is_done and (all_answered or outcome.exception() is None):
                    return outcome.result()
                if is_done:  # a worker that is yet to answer may be why the task failed
                    time.sleep(_SECONDS_BETWEEN_CHECKS)
        finally:
            outcome.cancel()

    def close(self) -> None:
        for answer in self._versions.values():
            answer.cancel()

    def _ask_version(self, address: str) -> Future[str]:
        name, only_there = f"{__name__}:__version__", {"workers": [address], "pure": False}
        return self._fetch(
            self._client.submit(pkgutil.resolve_name, name, priority=1, **only_there)
        )

    def _fetch(self, task: Any) -> Future[Any]:
        """In the background: a timeout on the task's own `result` would abort a slow transfer."""

        async def outcome() -> Any:
            return await task

        return asyncio.run_coroutine_threadsafe(outcome(), self._client.loop.asyncio_loop)


def _refuse_unfit(address: str, answer: Future[str]) -> None:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        if (version := answer.result()) == __version__:
            return
        fault = f"has jaxlink {plain(version)}"
    except (CancelledError, CommClosedError, KilledWorker):
        raise
    except Exception as error:
        fault = f"cannot import jaxlink ({plain(error)})"
    raise JaxlinkError(
        f"The worker at {plain(address)} {fault}. Install jaxlink {__version__} there and restart "
        f"it, or stop it. {_SAFE}"
    )


def _task(packed: bytes, job: list[int], version: str) -> tuple[Replicates, Versions]:
    if version != __version__:
        raise JaxlinkError(f"A worker has jaxlink {__version__}, and the client has {version}.")
    parts = run_locally(_unpacked(packed), [Job(*job)])
    return concatenate(found for _, found, _ in parts), current_versions()


@lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> StudyPlan:
    """Once per worker: every fresh copy of a user's function would compile again."""
    return pickle.loads(packed)
