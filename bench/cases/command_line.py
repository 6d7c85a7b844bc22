"""`jaxlink fit` as a whole process, against a script that fits the naive model.

A child's peak memory starts from its parent's, so nothing heavy is imported before the timing.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.agreement import Disagreement, difference, gathered
from bench.child import run_python
from bench.results import Result, Target, Timing, Unavailable, cost

_BENCH = Path(__file__).resolve().parents[1]
_LINKS = "../shared/data/health/links.csv"
_FILE = _BENCH.parent / _LINKS
_FORMULA = "frequent_visits ~ chronic + limited + free_care"
_FIT = ["-m", "jaxlink", "fit", _FILE, _FORMULA, "--review", "is_match"]
_SCRIPT = [_BENCH / "peers" / "naive_script.py", _FILE, _FORMULA]


def whole_process(quick: bool) -> Result:
    if not _FILE.exists():
        raise Unavailable(f"there is no {_LINKS} beside the checkout")
    first = Timing("jaxlink fit, first time", "empty cache", 1)
    repeat = Timing("jaxlink fit, repeat", "kept cache", 1)
    script = Timing("statsmodels script", "formula logit, HC0", 1)
    with tempfile.TemporaryDirectory() as kept:
        # Untimed: these fill the kept cache and bring both programs' files into memory.
        expected = _run(_FIT, kept)
        _run(_SCRIPT, kept)
        for _ in range(1 if quick else 7):
            with tempfile.TemporaryDirectory() as fresh:
                printed = {_run(_FIT, fresh, first), _run(_FIT, kept, repeat)}
            _run(_SCRIPT, kept, script)
            if printed != {expected}:
                raise Disagreement("jaxlink fit printed different summaries for the same file")
        script.difference = _naive_difference(kept)
    targets = [
        cost("time over the script, first time", first, script, 1.2),
        cost("time over the script, repeat", repeat, script, 1.2),
        Target("JAX modules imported by `--help`", _jax_modules_in_help(), "=", 0, ""),
    ]
    title = f"`jaxlink fit links.csv '{_FORMULA}' --review is_match`, whole process."
    note = "Compiling is part of these times. The script is checked against `--method naive`."
    return Result(title, [first, repeat, script], targets, [note])


def first_runs(quick: bool) -> Result:
    if not _FILE.exists():
        raise Unavailable(f"there is no {_LINKS} beside the checkout")
    commands = {"compare": ["compare", *_FIT[3:]], "demo": ["demo"]}
    timings = {name: Timing(f"jaxlink {name}", "empty cache", 1) for name in commands}
    for _ in range(1 if quick else 3):
        for name, timing in timings.items():
            with tempfile.TemporaryDirectory() as fresh:
                _run(["-m", "jaxlink", *commands[name]], fresh, timing)
    title = "The first `jaxlink compare`, and `jaxlink demo`: whole processes."
    return Result(title, list(timings.values()), [])


def _run(arguments: list, cache: str, timing: Timing | None = None) -> bytes:
    """What a Python process prints. Its time and peak memory are added to `timing`."""
    finished = run_python(arguments, None, JAXLINK_CACHE=cache)
    if timing is not None:
        timing.seconds.append(finished.seconds)
        timing.peak_bytes = max(timing.peak_bytes or 0, finished.peak_bytes)
    return finished.printed


def _naive_difference(cache: str) -> tuple[float, float]:
    from bench.peers.naive_script import naive_fit

    own = json.loads(_run([*_FIT, "--method", "naive", "--json"], cache))
    peer = naive_fit(_FILE, _FORMULA)
    in_order = [[own[part][term] for term in peer.params.index] for part in ("params", "bse")]
    return difference("statsmodels", gathered([(peer.params, peer.bse)]), gathered([in_order]))


def _jax_modules_in_help() -> int:
    imported = set()
    for subcommand in ([], ["fit"]):
        command = [sys.executable, "-X", "importtime", "-m", "jaxlink", *subcommand, "--help"]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        imported.update(re.findall(r"\| +([\w.]+)$", log, re.MULTILINE))
    if "jaxlink" not in imported:
        raise RuntimeError("The log of imports could not be read: jaxlink itself is not in it.")
    return sum(module.split(".")[0] in ("jax", "jaxlib") for module in imported)
