"""`jaxlink tabulate`: corrected proportions and two-way tables."""

import argparse

from jaxlink.cli import model
from jaxlink.cli.kernel_cache import kept_kernels
from jaxlink.inputs import TableOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model.add_file_argument(parser)
    parser.add_argument("row", metavar="ROW", help="a column to count")
    parser.add_argument("col", metavar="COL", nargs="?", help="another to cross it with")
    model.add_data_arguments(parser, TableOptions)


@kept_kernels()
def run(args: argparse.Namespace) -> None:
    table, options = model.model_inputs(args)

    from jaxlink.analysis.tabulate import tabulate

    found = tabulate(args.row, args.col, table, **options)
    model.print_result(found.summary(), found.to_dict, args.format)
