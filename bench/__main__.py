"""Time jaxlink beside its peers. Exits with 1 if a case fails or answers disagree."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.cases import CASES
from bench.report import case_section, closing_section

# These pin OpenBLAS to generic kernels, which would hold the peers back.
_UNSET = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"from {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the suite out")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also keep every measurement")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if arguments.json and not arguments.json.parent.is_dir():
        parser.error(f"no folder {arguments.json.parent} to write to")

    outcomes = {}
    for name in arguments.cases or CASES:
        outcomes[name] = run_apart(name, arguments.quick)
        print(case_section(name, outcomes[name]), end="\n\n", flush=True)
        if arguments.json:
            record = {"quick": arguments.quick, "cases": outcomes}
            arguments.json.write_text(json.dumps(record, indent=1) + "\n")
    print(closing_section(outcomes, arguments.quick))
    return int(any("failed" in outcome for outcome in outcomes.values()))


def run_apart(name: str, quick: bool) -> dict:
    """Run a case in a fresh process, so that it inherits no compiled code and no memory."""
    environment = {key: value for key, value in os.environ.items() if key not in _UNSET}
    # A disk cache would hide the compile time.
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "outcome.json")
        command = [sys.executable, "-m", "bench.worker", name, file, *["--quick"] * quick]
        status = subprocess.run(command, env=environment, stdout=sys.stderr).returncode
        if status:
            return {"failed": f"its process ended with status {status}; see standard error"}
        return json.loads(file.read_text())


if __name__ == "__main__":
    sys.exit(main())
