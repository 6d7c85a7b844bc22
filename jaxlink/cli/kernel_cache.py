"""Keep compiled kernels on disk, in JAX's persistent cache. Only the command line does.

JAX traces and lowers a kernel before it looks there. That takes time, but lowering is what
prepares the LAPACK routines that a kernel calls: loading one without it crashes the process.
"""

import hashlib
import os
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_MOST_KERNELS = 100
_QUICK_SECONDS = 0.1  # a kernel that compiles sooner is not worth a file


@contextmanager
def kept_kernels() -> Iterator[None]:
    """JAXLINK_CACHE names another folder; empty, it turns this off. JAX's own setting wins."""
    # With every kernel that it loads, XLA logs a false alarm about the processor's features.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    folder = None if jax.config.values["jax_compilation_cache_dir"] else _folder()
    if folder is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": _QUICK_SECONDS,
    }
    earlier = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        with _emptied_if_damaged(folder):
            yield
    finally:
        _configure(earlier)
        _prune(folder, _MOST_KERNELS)


def _configure(settings: dict[str, object]) -> None:
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@contextmanager
def _emptied_if_damaged(folder: Path) -> Iterator[None]:
    """JAX compiles again past a damaged entry, but would keep it and warn on every run."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def notice(message: Warning | str, *details: Any, **more: Any) -> None:
            if "persistent compilation cache" in str(message):
                _prune(folder, 0)
            else:
                show(message, *details, **more)

        warnings.filterwarnings("always", message=".*persistent compilation cache")
        warnings.showwarning = notice
        yield


def _prune(folder: Path, kept: int) -> None:
    with suppress(OSError):
        for old in sorted(folder.glob("*-cache"), key=os.path.getmtime, reverse=True)[kept:]:
            old.unlink()


def _folder() -> Path | None:
    """It holds machine code, so it is used only if nobody else can write to it."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if not (name := os.environ.get("JAXLINK_CACHE", os.path.join(home, "jaxlink"))):
        return None
    own = Path(name, _processor())
    for folder in (own.parent, own):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            found = folder.stat()
        except OSError:
            return None
        if os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022):
            return None
    return own


def _processor() -> str:
    """A home folder may be shared by machines with different instruction sets."""
    features = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    return hashlib.sha256(features.encode()).hexdigest()[:16]
