"""Keep compiled kernels within Linux's limit on memory maps, past which XLA aborts the process."""

import gc
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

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
