"""Within one kernel, trace a step once however many methods ask for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

Result = TypeVar("Result")
_steps: ContextVar[list[tuple[Any, list[Any], Any]] | None] = ContextVar("steps", default=None)


@contextmanager
def shared_steps() -> Iterator[None]:
    before = _steps.set([])
    try:
        yield
    finally:
        _steps.reset(before)


def once(step: Callable[..., Result], *arguments: Any) -> Result:
    """`step(*arguments)`, or within `shared_steps` what it gave before for these very objects."""
    if (known := _steps.get()) is None:
        return step(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    # A value from inside a loop or a derivative is of no use outside it.
    key = (step, structure, get_opaque_trace_state())
    for other, held, result in known:
        if other == key and all(map(_same, held, leaves)):
            return result
    known.append((key, leaves, result := step(*arguments)))
    return result


def _same(one: Any, other: Any) -> bool:
    return one is other or (not hasattr(one, "shape") and type(one) is type(other) and one == other)
