"""The hardware and software that a run used."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from jaxlink.runtime.cores import usable_cores

_PACKAGES = "jaxlink jax jaxlib numpy scipy pandas statsmodels delicatessen optimistix"


def describe() -> dict[str, str]:
    import jax

    devices = jax.local_devices()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return {
        "Hardware": f"{_processor()}, {usable_cores()} cores, {memory / 1e9:.0f} GB",
        "JAX backend": f"{jax.default_backend()} ({len(devices)} × {devices[0].device_kind})",
        "System": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "Versions": ", ".join(f"{name} {version(name)}" for name in _PACKAGES.split()),
    }


def _processor() -> str:
    file = Path("/proc/cpuinfo")
    details = file.read_text() if file.exists() else ""
    model = re.search(r"model name\s*: (.+)", details)
    vectors = [flag for flag in ("avx512f", "avx2", "asimd") if flag in details.split()]
    return ", ".join([model[1] if model else platform.processor() or "unknown", *vectors[:1]])
