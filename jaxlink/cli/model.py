"""The arguments that describe a regression and its data, shared by fit, compare and plan."""

import argparse
import json
import sys
from typing import Any

from jaxlink.cli.reading import add_reading_options, reading_options
from jaxlink.errors import JaxlinkError

_FORMATS = ("text", "json", "csv", "markdown", "latex", "html")

# Each flag, with its placeholder and help. Its name in Python has underscores for the hyphens.
DATA_OPTIONS = {
    "review": ("COL", "1 for a true link, 0 for a false one, blank if not reviewed"),
    "review-prob": ("P|COL", "each link's chance of review (default: the reviewed share)"),
    "review-strata": ("COL", "strata within which the review was random"),
    "match-prob": ("COL0,COL1", "known P(true link | x, y) at y = 0, 1 (chipperfield, optimal)"),
    "match-model": ("cells|'~ terms'", "the model of those probabilities (chipperfield, optimal)"),
    "prior-model": ("'~ terms'", "predictors of match status (augmented, mixture)"),
    "safe": ("COL", "links known to be true (mixture)"),
    "mismatch-rate": ("P|COL", "the share of false links (chambers, mixture)"),
    "block": ("COL", "blocks within which responses were exchanged (chambers)"),
    "audit-size": ("N|COL", "how many links each block's rate was estimated from (chambers)"),
    "weighting": ("ratio|ll|blue", "the weights (chambers; default: blue)"),
    "offset": ("COL", "added to the linear predictor"),
    "weights": ("COL", "frequencies: how many links each row stands for"),
    "sampling-weights": ("COL", "survey weights, or weights for unlinked records"),
    "cluster": ("COL", "clusters, for the standard errors"),
}


def add_model_arguments(
    parser: argparse.ArgumentParser, options: dict[str, tuple[str, str]]
) -> None:
    parser.add_argument("file", metavar="FILE", help="the linked file, or - for standard input")
    parser.add_argument("formula", metavar="FORMULA", help="such as 'y ~ age + C(region)'")
    parser.add_argument(
        "--family", metavar="NAME", default="binomial", help="binomial, gaussian, poisson or gamma"
    )
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--format", choices=_FORMATS, default="text", help="default: text")
    output.add_argument(
        "--json", dest="format", action="store_const", const="json", help="as --format json"
    )
    group = parser.add_argument_group("the data")
    for flag, (placeholder, purpose) in options.items():
        kind = _number_or_column if placeholder.endswith("|COL") else str
        group.add_argument(f"--{flag}", metavar=placeholder, help=purpose, type=kind)
    add_reading_options(parser)


def model_inputs(args: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The table, and the keyword arguments that the user gave."""
    from jaxlink.io.read import load_table

    table = load_table(args.file, **reading_options(args))
    names = ["family", *(flag.replace("-", "_") for flag in DATA_OPTIONS)]
    return table, {
        name: value for name in names if (value := getattr(args, name, None)) is not None
    }


def print_table(table: Any, output_format: str) -> None:
    print(table.render(output_format).rstrip("\n"))
    if output_format == "csv":  # It has no room for notes, and warnings have been printed.
        from jaxlink.io.escaping import plain

        for note in table.notes:
            if not note.startswith("Warning:"):
                print("jaxlink: note:", plain(note), file=sys.stderr)


def print_json(values: Any) -> None:
    print(json.dumps(values, indent=2, allow_nan=False))


def check_destination(path: str | None, args: argparse.Namespace) -> None:
    """Refuse, before any work, a table that could not be written or would replace the input."""
    from jaxlink.io.write import check_output, refuse_overwriting

    if path == "-":
        raise JaxlinkError("Standard output carries the results: name a file for the table.")
    if path is not None:
        check_output(path)
        refuse_overwriting(path, [args.file])


def _number_or_column(text: str) -> float | str:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text
