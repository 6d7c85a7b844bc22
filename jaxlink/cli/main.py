"""The `jaxlink` command. Nothing heavy is imported until a command runs."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from jaxlink import __version__
from jaxlink.errors import JaxlinkError, JaxlinkWarning
from jaxlink.escaping import plain
from jaxlink.io.inputs_read import one_call

_CACHE_BYTES = 200_000_000
_COMMANDS = {
    "fit": "fit a regression to a linked file",
    "compare": "fit every applicable method, side by side",
    "side-by-side": "fit several models, as one table for a paper",
    "plan": "choose how many links to review, and which",
    "write-review": "write the links that plan drew as a page or a workbook, for reviewers",
    "collect": "put the reviewers' answers into the table, with the right chances",
    "sensitivity": "refit under assumed rates of false and missed links, with no review",
    "kaplan-meier": "draw survival curves from a linked file",
    "follow-up": "work out a cohort's times at risk from its dates",
    "split": "cut a cohort's follow-up into bands of age or period",
    "rates": "give a cohort's rates by group, age or period, or standardised",
    "smr": "compare a cohort's events with a population's rates",
    "cumulative-incidence": "give the chance of each of several competing events",
    "tabulate": "count or cross columns of a linked file",
    "mean": "estimate means or shares over all records, by group",
    "total": "estimate totals over all records, or over a survey's population",
    "quantile": "estimate a median or other quantiles over all records",
    "population-size": "estimate how many people there are, from two or three linked lists",
    "impute": "draw tables with the errors of linkage mended, for any other software",
    "pool": "combine the estimates from imputed tables, by Rubin's rules",
    "posterior": "sample a regression's posterior, in a mixture of true and false links",
    "audit": "report the quality of the linkage, from the review",
    "join": "turn two files, a linker's pairs and review labels into one linked file",
    "simulate": "compare methods on simulated data",
    "demo": "fit an example linked file, then compare the methods by simulation",
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxlink", description="Regression on linked data that corrects for false links."
    )
    parser.add_argument("--version", action="version", version=f"jaxlink {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        module = import_module(f"jaxlink.cli.{name.replace('-', '_')}")
        # An abbreviation that works today would break when a longer flag is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument(
            "--overwrite",
            action="store_true",
            help="let an output replace an input, or a file that holds reviewers' answers",
        )
        command.set_defaults(run=module.run)
    return parser


def _parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    """Before Python 3.12, argparse misses an optional formula that comes after a flag."""
    args, left = (parser := build_parser()).parse_known_args(argv)
    if len(left) == 1 and "~" in left[0] and getattr(args, "formula", "") is None:
        args.formula = left.pop()
    if left:
        parser.error(f"unrecognized arguments: {' '.join(left)}")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A name with an accent must not crash a terminal that has none.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = _parsed(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxlinkWarning)
        warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
        try:
            with one_call(overwrite=args.overwrite):
                args.run(args)
            sys.stdout.flush()
        except JaxlinkError as refusal:
            _tell(f"error: {refusal}")
            return 1
        except MemoryError:
            _tell("error: out of memory. Use fewer rows or terms.")
            return 1
        except KeyboardInterrupt:
            _tell("interrupted")
            return 130
        except BrokenPipeError:
            # The reader has gone, as with `| head`. Python would complain again on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return 0


def as_process() -> int:
    """`main`, in a process of its own, whose garbage collector and cache it may set."""
    _keep_kernels()
    # Importing and tracing make many objects that last. Searching them took a sixth of a short run.
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()


def _keep_kernels() -> None:
    """In JAX's own cache, which reads these settings when it is imported."""
    # With every kernel that it loads, XLA logs a false alarm about the processor's features.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # JAX compiles again past an entry that it cannot read or write.
    warnings.filterwarnings("ignore", ".*persistent compilation cache")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("JAXLINK_CACHE", os.path.join(home, "jaxlink"))
    if not folder or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError):
        os.makedirs(folder, 0o700, exist_ok=True)
        # It holds machine code, so nobody else may be able to write to it.
        found = os.stat(folder)
        if os.name != "posix" or (found.st_uid == os.getuid() and not found.st_mode & 0o022):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
            os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(_CACHE_BYTES)
            os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"


def _tell(message: str) -> None:
    print("jaxlink:", plain(message), file=sys.stderr)
