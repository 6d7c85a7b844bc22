"""Settings that suit a short-lived process. Only the command line applies them."""

import os
from pathlib import Path


def start_jax() -> None:
    """Keep compiled kernels on disk, so that a repeated command does not compile again.

    JAXLINK_CACHE names another folder, or turns this off when it is empty.
    """
    import jax

    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("JAXLINK_CACHE", os.path.join(home, "jaxlink"))
    if not folder or jax.config.jax_compilation_cache_dir:
        return
    try:
        # The folder holds machine code, so nobody else may write to it.
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
