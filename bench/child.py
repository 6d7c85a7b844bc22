"""Run Python in a process of its own. Its peak memory starts from this process's."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from bench import memory


class Finished(NamedTuple):
    printed: bytes
    seconds: float
    peak_bytes: int


def run_python(arguments: list, home: Path | None, **environment: str) -> Finished:
    command, start = [sys.executable, *arguments], time.perf_counter()
    with subprocess.Popen(
        command, cwd=home, env=os.environ | environment, stdout=subprocess.PIPE
    ) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Finished(printed, seconds, memory.peak_in(usage))
