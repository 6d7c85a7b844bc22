"""Settings of the whole process, which are changed only while some call of ours needs them."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any


class _WhileAnyThreadNeeds:
    """A context that the first thread to come enters, and the last to go leaves."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context, self._entered = context, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._context())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing and importing make many objects that last. Searching them doubles tracing's time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Our products are small. With a core busy, waiting for its thread took 20 times as long."""
    return _blas_libraries().limit(limits=1)


@cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


collector_paused = _WhileAnyThreadNeeds(_collector_paused)
one_blas_thread = _WhileAnyThreadNeeds(_one_blas_thread)
