"""The options that every command takes for reading a table."""

import argparse
from typing import Any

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
