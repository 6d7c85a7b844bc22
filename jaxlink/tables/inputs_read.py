"""The files that one call has read, which its outputs must not replace."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain

WAY_OUT = "Choose another name, or give overwrite (--overwrite)."


class _Call(NamedTuple):
    inputs: set[str]
    overwrite: bool


_CALL: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def one_call(*, overwrite: bool, inputs: Iterable[str] = ()) -> Iterator[None]:
    """A function that a command calls shares that command's inputs, and its `overwrite`."""
    outer = _CALL.get() or _Call(set(), overwrite=False)
    token = _CALL.set(_Call({*outer.inputs, *inputs}, overwrite or outer.overwrite))
    try:
        yield
    finally:
        _CALL.reset(token)


def note_inputs(paths: Iterable[str]) -> None:
    if call := _CALL.get():
        call.inputs.update(paths)


def may_replace_anything() -> bool:
    return bool((call := _CALL.get()) and call.overwrite)


def require_no_input(path: str | os.PathLike[str]) -> None:
    """Under whatever name or link, or as a part of a folder that was read."""
    call, target = _CALL.get(), Path(path).expanduser().resolve()
    for source in call.inputs if call and not call.overwrite and target.exists() else ():
        with suppress(OSError):
            if any(own.samefile(source) for own in (target, *target.parents)):
                raise JaxlinkError(f"The output {plain(path)} would overwrite an input. {WAY_OUT}")
