"""The flags that commands share, and how their table is read and their result shown."""

import argparse
import json
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.inputs import INPUTS, LINKAGE_INPUTS, Kind, Takes, inputs_of

if TYPE_CHECKING:
    from jaxlink.core.result import Result

Flags: TypeAlias = argparse.ArgumentParser | argparse._ArgumentGroup


class Command(NamedTuple):
    """A feature lists these in its `commands.py`, which imports nothing heavy until one is run."""

    name: str
    purpose: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace], None]


# The options that every command takes for reading a table.


_NAMES = ("encoding", "decimal", "delimiter", "sheet", "skip", "missing", "verbatim")


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading files", "Needed only where a file is ambiguous.")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250 or shift-jis")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    group.add_argument("--delimiter", metavar="CHAR", help="between fields: a character, or tab")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, by name or from 1")
    group.add_argument("--skip", metavar="N", type=int, help="lines above the column names")
    group.add_argument(
        "--missing",
        metavar="TEXT|COL=TEXT",
        action="append",
        help="another marker of a missing value, such as -99 or age=99; may be repeated",
    )
    group.add_argument(
        "--verbatim",
        metavar="COL",
        action="append",
        help="take a column as categories exactly as written, NA included; may be repeated",
    )


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read_table` that the user gave."""
    return {name: value for name in _NAMES if (value := getattr(args, name)) is not None}


# The flags that say what a cohort's dates are, and where to cut its follow-up.


_DATES = {
    "entry": ("COL|DATE", "when follow-up starts"),
    "event": ("COL", "the date of the linked event, and blank where there is no link"),
    "end": ("DATE|COL", "when follow-up ends"),
    "censor": ("COL", "when a person left early, and blank for the others"),
    "birth": ("COL", "the date of birth"),
    "cause": ("COL", "the kind of each event"),
    "date_order": ("ORDER|COL=ORDER", "dmy, mdy or ymd, where the dates leave it open"),
    "date_origin": (
        "NAME|COL=NAME",
        "for dates stored as numbers: excel, stata, sas, spss, r, unix or years",
    ),
}
SCALES = {"age": "attained age", "period": "calendar time", "time": "years since entry"}


def add_date_arguments(parser: argparse.ArgumentParser) -> None:
    about = "These add the columns time, event, outcome, entry_age and exit_age."
    add = parser.add_argument_group("a cohort's dates", about).add_argument
    for name, (placeholder, meaning) in _DATES.items():
        action = "append" if "=" in placeholder else "store"
        add(
            "--" + name.replace("_", "-"),
            dest=f"dates_{name}",
            metavar=placeholder,
            action=action,
            help=meaning,
        )


def add_time_band_arguments(parser: Flags, flag: str = "", dest: str = "") -> None:
    for scale, words in SCALES.items():
        meaning = f"the edges of bands of {words}; end with inf to leave the last open"
        parser.add_argument(
            f"--{flag}{scale}",
            dest=dest + scale,
            metavar="EDGE",
            type=float,
            nargs="+",
            help=meaning,
        )


def with_flags(
    steps: Mapping[str, Mapping[str, object]], args: argparse.Namespace
) -> dict[str, Any]:
    """A linkage file's steps, each overridden by its flags."""
    found = {}
    for step, start in {"follow_up": "dates_", "split": "split_"}.items():
        given = {
            n.removeprefix(start): v
            for n, v in vars(args).items()
            if n.startswith(start) and v is not None
        }
        found[step] = {**steps.get(step, {}), **given}
    return {step: arguments for step, arguments in found.items() if arguments}


# The arguments that describe a regression and its data, which the commands share.


_COMMON = ("review", "review_prob", "score", "brings", "linked", "cluster")
_FORMATS = ("text", "json", "csv", "markdown", "latex", "html")


def add_file_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the linked file, or - for standard input")


def add_model_arguments(
    parser: argparse.ArgumentParser, takes: Takes, own: tuple[str, ...] = ()
) -> None:
    add_file_argument(parser)
    parser.add_argument("formula", metavar="FORMULA", help="such as 'y ~ age + C(region)'")
    add_family_argument(parser)
    add_data_arguments(parser, takes, own)


def add_family_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--family",
        metavar="NAME",
        default="binomial",
        help="binomial, gaussian, poisson or gamma; Surv(time, status) in the formula chooses Cox",
    )


def add_small_sample_argument(parser: Flags) -> None:
    parser.add_argument(
        "--small-sample",
        action=argparse.BooleanOptionalAction,
        help="use jackknife standard errors and t limits (default: where clusters are few)",
    )


def add_band_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--bands", metavar="N", type=int, help=f"how many bands of the score (default: {default})")
    add("--cuts", dest="bands", metavar="S", type=float, nargs="+", help="or where to cut it")


def add_data_arguments(
    parser: argparse.ArgumentParser, takes: Takes, own: tuple[str, ...] = ()
) -> None:
    """`own` are options for which the command has flags of its own."""
    add_linkage_arguments(parser, takes, own)
    add_output_arguments(parser)


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--format", choices=_FORMATS, default="text", help="default: text")
    output.add_argument(
        "--json", dest="format", action="store_const", const="json", help="as --format json"
    )
    parser.add_argument("--plot", metavar="FILE", help="write a plot: .png, .svg or .pdf")
    parser.add_argument(
        "--methods-text",
        action="store_true",
        help="print a paragraph for a paper's methods instead",
    )


def add_linkage_arguments(
    parser: argparse.ArgumentParser, takes: Takes, own: tuple[str, ...] = ()
) -> None:
    add_date_arguments(parser)
    rarer = parser.add_argument_group("more about the linkage and the model")
    for name, each in inputs_of(takes.options).items():
        if name in own:
            continue
        is_number = each.single and each.kind is Kind.NUMBER
        flag, kind = "--" + name.replace("_", "-"), number_or_column if is_number else str
        several: Any = {"action": "extend", "nargs": "+"} if "=" in each.placeholder else {}
        several |= {"action": "append"} if name == "also" else {}
        # A flag with no meaning here is still taken, so that it can be refused with the reason.
        meaning = argparse.SUPPRESS if takes.reason_against(name) else each.help
        group = parser if name in _COMMON else rarer
        group.add_argument(flag, metavar=each.placeholder, help=meaning, type=kind, **several)
    add = parser.add_argument
    add("--linkage", metavar="FILE.toml", help="read the linkage's options; a flag overrides them")
    add("--save-linkage", metavar="FILE.toml", help="write them, if the command succeeds")
    add_reading_options(parser)


class Inputs(NamedTuple):
    table: Any
    data: Any  # the table, or its linkage if a file describes it
    options: dict[str, Any]


@contextmanager
def inputs(args: argparse.Namespace, own_flags: Collection[str] = ()) -> Iterator[Inputs]:
    """Refuse any output that could not be written, before the work; and save the linkage after."""
    from jaxlink.linkage.described import CHANCES
    from jaxlink.linkage.file import check_name, read_options
    from jaxlink.linkage.linkage import Linkage
    from jaxlink.tables.read.table import load_table

    table = load_table(args.file, **reading_options(args))
    _check_destination(getattr(args, "out", None))
    if args.save_linkage:
        check_name(args.save_linkage)
    if getattr(args, "plot", None):
        from jaxlink.core.plots import check_plot_path

        check_plot_path(args.plot)
    stored, steps = read_options(args.linkage) if args.linkage else ({}, {})
    steps = with_flags(steps, args)
    keywords = ("family", "small_sample", *INPUTS)
    options = {
        name: value
        for name, value in vars(args).items()
        if name in keywords and name not in own_flags
    }
    own: Any = {name: value for name, value in options.items() if name in LINKAGE_INPUTS}
    data = Linkage(table, **stored) if args.linkage and not steps else table
    if steps:
        flags = {name: value for name, value in own.items() if value is not None}
        displaced = CHANCES if flags.keys() & CHANCES else ()
        narrower = flags.pop("where", None)
        kept = {name: value for name, value in stored.items() if name not in displaced}
        data = Linkage._with_steps(table, kept | flags, steps)
        data = data.where(narrower) if narrower else data
        options = {n: v for n, v in options.items() if n not in ("linked", "if_unlinked", "where")}
    yield Inputs(table, data, options)
    if args.save_linkage:
        (data if steps else Linkage(data, **own)).save(args.save_linkage)
        print(f"Wrote {plain(args.save_linkage)}, for --linkage.", file=sys.stderr)


def show(
    result: "Result", args: argparse.Namespace, table: Any = None, more: Mapping[str, Any] = {}
) -> None:
    """Plot and print it. `table` takes the place of its summary, and `more` joins its JSON."""
    from jaxlink.core.result import plain_values

    if args.plot:
        result.plot(args.plot)
    if args.methods_text:
        print(plain(result.methods_text()))
        return
    if args.format == "json":
        print(json.dumps(result.to_dict() | plain_values(more), indent=2, allow_nan=False))
        return
    table = result.summary() if table is None else table
    print(table.render(args.format).rstrip("\n"))
    if args.format == "csv":  # It has no room for notes, and warnings have been printed.
        for note in table.notes:
            if not note.startswith("Warning:"):
                print("jaxlink: note:", plain(note), file=sys.stderr)


def _check_destination(path: str | None) -> None:
    from jaxlink.tables.write.files import check_output

    if path == "-":
        raise JaxlinkError("Standard output carries the results: name a file for the table.")
    if path is not None:
        check_output(path)


def number_or_column(text: str) -> float | str:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text
