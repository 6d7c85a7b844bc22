"""Settings that suit a short-lived process. Only the command line applies them."""

import os
from pathlib import Path


def keep_kernels() -> None:
    """Keep compiled fits on disk. JAXLINK_CACHE names another folder; empty, it turns this off."""
    from jaxlink.engine.kernel_cache import KernelCache
    from jaxlink.regression import kernel

    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    name = os.environ.get("JAXLINK_CACHE", os.path.join(home, "jaxlink"))
    kernel.cache = KernelCache(Path(name)) if name and _is_private(Path(name)) else None


def _is_private(folder: Path) -> bool:
    """The folder holds machine code, so it is used only if nobody else can write to it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except OSError:
        return False
    return os.name != "posix" or (found.st_uid == os.getuid() and not found.st_mode & 0o022)
