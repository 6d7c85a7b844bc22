"""`jaxlink pool`: Rubin's rules, for estimates that any software has written."""

import argparse

from jaxlink.cli import model
from jaxlink.cli.reading import add_reading_options, reading_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        metavar="FILE",
        nargs="+",
        help="tables of term, estimate and se, with a row for each term in each imputation",
    )
    add("--df-complete", metavar="N", type=float, help="the residual degrees of freedom of one fit")
    model.add_output_arguments(parser)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from jaxlink.analysis.pool import pool
    from jaxlink.io.read.estimates import read_estimates

    results = read_estimates(*args.files, **reading_options(args))
    model.show(pool(results, df_complete=args.df_complete), args)
