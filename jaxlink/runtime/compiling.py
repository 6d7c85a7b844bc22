"""Compile a kernel for one data set, where waiting for the compiler is most of the cost."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

import jax

from jaxlink.runtime.cores import usable_cores
from jaxlink.runtime.memory_maps import free_kernels_near_the_limit

# Below this many numbers, optimising the machine code takes longer than it can save.
_SMALL_DATA = 400_000
_hurried = ContextVar("hurried", default=False)

jax.monitoring.register_event_duration_secs_listener(free_kernels_near_the_limit)


def is_hurried() -> bool:
    """Whether the kernel being traced will run so briefly that less code beats quicker code."""
    return _hurried.get()


def jit_for(function: Callable[..., Any], static: int, data: Any, *, lean: bool = False) -> Any:
    """`jax.jit` with the first `static` arguments static, at an effort that suits the data.

    `lean` is for a kernel of hundreds of steps. It runs a little slower, and compiles and runs in
    far less memory.
    """
    size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(data))
    return jitted(function, static, size < _SMALL_DATA, lean)


def hurried_options() -> dict[str, Any]:
    """Compiler options for a kernel that will run briefly."""
    lean = _lean_options()
    return lean and {"xla_backend_optimization_level": 0, **lean}


def _lean_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    # The older code generator starts sooner. Later releases have only the new one.
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {
        "xla_cpu_parallel_codegen_split_count": usable_cores(),
        # The usual order runs steps side by side, and so holds the columns of all at once.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        **older,
    }


@cache
def jitted(function: Callable[..., Any], static: int, hurried: bool, lean: bool = False) -> Any:
    options = hurried_options() if hurried else _lean_options() if lean else None

    @wraps(function)
    def traced(*arguments: Any) -> Any:
        before = _hurried.set(hurried)
        try:
            return function(*arguments)
        finally:
            _hurried.reset(before)

    return jax.jit(traced, static_argnums=tuple(range(static)), compiler_options=options)
