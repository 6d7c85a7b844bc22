"""Run one case and write its outcome as JSON: `python -m bench.worker CASE FILE [--quick]`."""

import json
import pkgutil
import sys
from dataclasses import asdict
from pathlib import Path

from bench import machine
from bench.agreement import Disagreement
from bench.cases import CASES
from bench.results import Unavailable


def outcome_of(name: str, quick: bool) -> dict:
    try:
        result = pkgutil.resolve_name(f"bench.cases.{CASES[name]}")(quick)
    except Unavailable as reason:
        return {"skipped": str(reason)}
    except Disagreement as disagreement:
        return {"failed": str(disagreement)}
    return asdict(result) | {"machine": machine.describe()}


if __name__ == "__main__":
    case, file, *flags = sys.argv[1:]
    Path(file).write_text(json.dumps(outcome_of(case, "--quick" in flags)))
