"""`jaxlink tabulate`: corrected proportions and two-way tables."""

import argparse

from jaxlink.cli import flags
from jaxlink.cli.flags import Command
from jaxlink.inputs import TABULATE


def add_tabulate_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_file_argument(parser)
    parser.add_argument("row", metavar="ROW", help="a column to count")
    parser.add_argument("col", metavar="COL", nargs="?", help="another to cross it with")
    parser.add_argument("--shares", choices=("row", "column"), help="default: of the whole table")
    flags.add_data_arguments(parser, TABULATE)


def run_tabulate(args: argparse.Namespace) -> None:
    with flags.inputs(args) as (_, data, options):
        from jaxlink.crosstabs.tabulate import tabulate

        found = tabulate(args.row, args.col, data, **options)
        flags.show(getattr(found, f"{args.shares}_shares") if args.shares else found, args)


COMMANDS = (
    Command(
        "tabulate", "count or cross columns of a linked file", add_tabulate_arguments, run_tabulate
    ),
)
