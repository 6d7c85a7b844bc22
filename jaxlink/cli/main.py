"""The `jaxlink` command. Nothing heavy is imported until a command runs."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

from jaxlink import __version__
from jaxlink.assumed_rates import commands as assumed_rates
from jaxlink.bayesian import commands as bayesian
from jaxlink.cohort import commands as cohort
from jaxlink.crosstabs import commands as crosstabs
from jaxlink.errors import JaxlinkError, JaxlinkWarning
from jaxlink.escaping import plain
from jaxlink.imputation import commands as imputation
from jaxlink.joining import commands as joining
from jaxlink.planning import commands as planning
from jaxlink.population import commands as population
from jaxlink.quality import commands as quality
from jaxlink.regression import commands as regression
from jaxlink.review import commands as review
from jaxlink.simulation import commands as simulation
from jaxlink.survival import commands as survival
from jaxlink.tables.inputs_read import one_call

_CACHE_BYTES = 200_000_000
_FEATURES = (
    regression,
    planning,
    review,
    assumed_rates,
    survival,
    cohort,
    crosstabs,
    population,
    imputation,
    bayesian,
    quality,
    joining,
    simulation,
)


class _ShortUsage(argparse.HelpFormatter):
    """Only what a command needs, since some have sixty flags."""

    def __init__(self, prog: str) -> None:
        super().__init__(f"{prog} [options]")

    def add_usage(
        self,
        usage: str | None,
        actions: Iterable[argparse.Action],
        groups: object,
        prefix: str | None = None,
    ) -> None:
        needed = [action for action in actions if action.required or not action.option_strings]
        super().add_usage(usage, needed, [], prefix)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxlink", description="Regression on linked data that corrects for false links."
    )
    parser.add_argument("--version", action="version", version=f"jaxlink {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose, add_arguments, run in (c for each in _FEATURES for c in each.COMMANDS):
        # An abbreviation that works today would break when a longer flag is added.
        command = commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False, formatter_class=_ShortUsage
        )
        add_arguments(command)
        command.add_argument(
            "--overwrite",
            action="store_true",
            help="let an output replace an input, or a file that holds reviewers' answers",
        )
        command.set_defaults(run=run)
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
