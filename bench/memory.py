"""Resident host memory, from the operating system, so that XLA's and C's buffers count too."""

import re
import resource
import sys
from pathlib import Path

_PROCESS = Path("/proc/self")


def restart_peak() -> int | None:
    """Forget the peak so far and return what is held now; None where the system cannot."""
    try:
        (_PROCESS / "clear_refs").write_text("5")
    except OSError:
        return None
    return _status_bytes("VmRSS")


def peak() -> int:
    return _status_bytes("VmHWM") or peak_in(resource.getrusage(resource.RUSAGE_SELF))


def peak_in(usage: resource.struct_rusage) -> int:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _status_bytes(name: str) -> int | None:
    status = _PROCESS / "status"
    found = status.exists() and re.search(rf"{name}:\s*(\d+) kB", status.read_text())
    return 1024 * int(found[1]) if found else None
