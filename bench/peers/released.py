"""The first release, in a process of its own: `python -m bench.peers.released FOLDER` serves it."""

import atexit
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from bench.results import Unavailable

NAME, LAST = "ca6f1df", "f3d6972"


def folder(name: str = NAME) -> Path:
    found = Path(__file__).resolve().parents[2] / ".released" / name
    if not (found / "jaxlink").is_dir():
        raise Unavailable(f"needs the release that `make .released/{name}` installs")
    return found


def call(workload: str, *arguments) -> Callable:
    """A function of `bench.workloads`, set up in that process, and run there at each call."""
    command = [sys.executable, "-m", __name__, folder()]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    atexit.register(process.communicate)

    def ask(request=None):
        pickle.dump(request, process.stdin)
        process.stdin.flush()
        return pickle.load(process.stdout)

    ask((workload, arguments))
    return ask


def _serve(package: str) -> None:
    sys.path.insert(0, package)
    from bench import workloads

    if not Path(workloads.jl.__file__).is_relative_to(package):
        raise RuntimeError(f"jaxlink came from {workloads.jl.__file__}, not from {package}.")
    name, arguments = pickle.load(sys.stdin.buffer)
    run, answer = getattr(workloads, name)(*arguments), None
    while True:
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.flush()
        if not sys.stdin.buffer.peek(1):
            return
        pickle.load(sys.stdin.buffer)
        answer = run()


if __name__ == "__main__":
    _serve(sys.argv[1])
