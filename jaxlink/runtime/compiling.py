"""Trace and compile a kernel with as much effort as its work will repay."""

import gc
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from enum import Enum, auto
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

from jaxlink.runtime.cores import usable_cores
from jaxlink.runtime.settings import collector_paused

# Keep compiled kernels within Linux's limit on memory maps, past which XLA aborts the process.


_LIMIT, _OWN = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
# A kernel takes up to a few thousand of the usual 65,530, and several may be compiling.
_MOST_SHARE = 0.7


def free_kernels_near_the_limit(event: str, *_: Any, **__: Any) -> None:
    """A listener for JAX's events. Kernels that are needed again are compiled again."""
    if event.endswith("backend_compile_duration") and _is_near_the_limit():
        jax.clear_caches()
        gc.collect()


def _is_near_the_limit() -> bool:
    with suppress(OSError):
        return _OWN.read_bytes().count(b"\n") > _MOST_SHARE * int(_LIMIT.read_text())
    return False


# Trace and compile a kernel with as much effort as its work will repay


Function = TypeVar("Function", bound=Callable[..., Any])
Options = tuple[tuple[str, Any], ...]

# Below this many numbers, tracing a shortcut takes longer than it can save.
_SMALL_DATA = 1_000_000
_quick_compile = ContextVar("quick_compile", default=False)

jax.monitoring.register_event_duration_secs_listener(free_kernels_near_the_limit)


class Effort(Enum):
    LEAST = auto()  # the machine code is not optimised
    QUICK = auto()  # compiles in half the time of FULL, and runs up to half as long again
    LEAN = auto()  # the same in far less memory, for a kernel of many steps on long data
    FULL = auto()


def compiles_quickly() -> bool:
    """Whether the kernel being traced will run so briefly that less code beats quicker code."""
    return _quick_compile.get()


def is_small(data: Any) -> bool:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(data)) < _SMALL_DATA


def reused(function: Function) -> Function:
    """For a step that kernels take often: it is traced once for each shape of its arguments.

    Those are arrays or trees of them, apart from any keywords, which must be hashable.
    """

    @cache
    def with_keywords(**keywords: Any) -> Callable[..., Any]:
        return wraps(function)(partial(function, **keywords))

    @wraps(function)
    def step(*arguments: Any, **keywords: Any) -> Any:
        return jitted(with_keywords(**keywords), 0, compiles_quickly(), Effort.FULL)(*arguments)

    return cast(Function, step)


def jitted(function: Callable[..., Any], static: int, quick_compile: bool, effort: Effort) -> Any:
    """`jax.jit`, with the first `static` arguments static. Every effort shares one trace."""
    return _jitted(_traced(function, quick_compile), static, options_for(effort))


@cache
def _jitted(function: Callable[..., Any], static: int, options: Options) -> Any:
    numbers = tuple(range(static))
    return jax.jit(function, static_argnums=numbers, compiler_options=dict(options) or None)


@cache
def _traced(function: Callable[..., Any], quick_compile: bool) -> Callable[..., Any]:
    @wraps(function)
    def traced(*arguments: Any) -> Any:
        before = _quick_compile.set(quick_compile)
        try:
            with collector_paused:
                return function(*arguments)
        finally:
            _quick_compile.reset(before)

    return traced


@cache
def options_for(effort: Effort) -> Options:
    if effort is Effort.FULL or jax.default_backend() != "cpu":
        return ()
    options: dict[str, Any] = {}
    # The older code generator starts sooner. Later releases have only the new one.
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_cpu_parallel_codegen_split_count"] = usable_cores()
    if effort is not Effort.QUICK:
        options["xla_cpu_parallel_codegen_split_count"] = usable_cores()
        # The usual order runs steps side by side, and so holds the columns of all at once.
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if effort is Effort.LEAST:
        options["xla_backend_optimization_level"] = 0
    return tuple(options.items())
