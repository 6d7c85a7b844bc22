"""How many cores this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

# Version 1 may list its controllers in another order than the name of their folder does.
_CPU_FOLDERS = ("cpu", "cpu,cpuacct", "cpuacct,cpu")


def usable_cores(root: Path = Path("/")) -> int:
    """Those that it may run on, or fewer if a container's quota of CPU time allows no more."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *filter(None, map(_quota, _control_groups(root)))])


def _control_groups(root: Path) -> list[Path]:
    """The folders of this process's groups and of their parents, whose quotas apply too."""
    top, folders = root / "sys/fs/cgroup", []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(group.lstrip("/"))
                for mount in (controllers, *_CPU_FOLDERS) if controllers else [""]:
                    folders += [top / mount / each for each in (own, *own.parents)]
    return folders


def _quota(folder: Path) -> int | None:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # No limit is written as "max", or as -1.
            time, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            return math.ceil(time / period) if time > 0 else None
    return None
