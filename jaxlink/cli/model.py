"""The arguments that describe a regression and its data, which the commands share."""

import argparse
import json
import sys
from collections.abc import Callable
from typing import Any

from jaxlink.cli.reading import add_reading_options, reading_options
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.inputs import INPUTS, Kind, inputs_of

_FORMATS = ("text", "json", "csv", "markdown", "latex", "html")


def add_file_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the linked file, or - for standard input")


def add_model_arguments(parser: argparse.ArgumentParser, options: type) -> None:
    add_file_argument(parser)
    parser.add_argument("formula", metavar="FORMULA", help="such as 'y ~ age + C(region)'")
    parser.add_argument(
        "--family",
        metavar="NAME",
        default="binomial",
        help="binomial, gaussian, poisson or gamma; Surv(time, status) in the formula chooses Cox",
    )
    add_data_arguments(parser, options)


def add_small_sample_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--small-sample",
        action="store_true",
        help="with few clusters, use jackknife standard errors and t limits",
    )


def add_band_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--bands", metavar="N", type=int, help=f"how many bands of the score (default: {default})")
    add("--cuts", dest="bands", metavar="S", type=float, nargs="+", help="or where to cut it")


def add_data_arguments(parser: argparse.ArgumentParser, options: type) -> None:
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--format", choices=_FORMATS, default="text", help="default: text")
    output.add_argument(
        "--json", dest="format", action="store_const", const="json", help="as --format json"
    )
    group = parser.add_argument_group("the data")
    for name, each in inputs_of(options).items():
        is_number = each.single and each.kind is Kind.NUMBER
        flag, kind = "--" + name.replace("_", "-"), number_or_column if is_number else str
        several: Any = {"action": "extend", "nargs": "+"} if "=" in each.placeholder else {}
        group.add_argument(flag, metavar=each.placeholder, help=each.help, type=kind, **several)
    add_reading_options(parser)


def model_inputs(args: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The table, and the keyword arguments that the user gave."""
    from jaxlink.io.read.table import load_table

    table = load_table(args.file, **reading_options(args))
    keywords = ("family", "small_sample", *INPUTS)
    return table, {name: value for name, value in vars(args).items() if name in keywords}


def print_result(table: Any, values: Callable[[], Any], output_format: str) -> None:
    if output_format == "json":
        print(json.dumps(values(), indent=2, allow_nan=False))
        return
    print(table.render(output_format).rstrip("\n"))
    if output_format == "csv":  # It has no room for notes, and warnings have been printed.
        for note in table.notes:
            if not note.startswith("Warning:"):
                print("jaxlink: note:", plain(note), file=sys.stderr)


def check_destination(path: str | None, args: argparse.Namespace) -> None:
    """Refuse, before any work, a table that could not be written or would replace the input."""
    from jaxlink.io.write.files import check_output, refuse_overwriting

    if path == "-":
        raise JaxlinkError("Standard output carries the results: name a file for the table.")
    if path is not None:
        check_output(path)
        refuse_overwriting(path, [args.file])


def number_or_column(text: str) -> float | str:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text
