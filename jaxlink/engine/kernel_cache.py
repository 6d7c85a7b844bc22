"""Keep compiled kernels on disk, so that a repeated command neither traces nor compiles."""

import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize

_MOST_KERNELS = 100
_SUFFIX = ".kernel"


class KernelCache:
    """A folder of kernels. A kernel that is missing, stale or damaged is compiled again."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def call(self, jitted: Any, static: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
        """`jitted(*static, *arguments)`. The repr of `static` must say all that it means."""
        shapes = jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), arguments)
        key = repr((jitted.__name__, static, shapes, _environment()))
        path = self.folder / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)
        kernel = _load(path)
        if kernel is None:
            kernel = jitted.lower(*static, *arguments).compile()
            with suppress(OSError):
                self._store(path, pickle.dumps(serialize(kernel)))
        return kernel(*arguments)

    def _store(self, path: Path, content: bytes) -> None:
        handle, scratch = tempfile.mkstemp(_SUFFIX, dir=self.folder)
        with open(handle, "wb") as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(scratch, path)
        for old in sorted(self.folder.glob(f"*{_SUFFIX}"), key=os.path.getmtime)[:-_MOST_KERNELS]:
            old.unlink()


def _load(path: Path) -> Callable[..., Any] | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:32], stored[32:]
    if hashlib.sha256(content).digest() != digest:
        return None
    code, takes, returns = pickle.loads(content)
    return deserialize_and_load(code, takes, returns, execution_devices=jax.local_devices()[:1])


def _environment() -> tuple[Any, ...]:
    """All that machine code depends on besides its inputs: the source, JAX and the processor."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].glob("*/*.py")):
        source.update(file.read_bytes())
    # A home folder may be shared by machines with different instruction sets.
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = (jax.__version__, jaxlib.__version__, platform.python_version())
    device = jax.local_devices()[0].device_kind
    return source.hexdigest(), versions, processor, device, os.environ.get("XLA_FLAGS")
