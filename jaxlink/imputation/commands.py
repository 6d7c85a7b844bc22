"""The commands that impute and pool."""

import argparse
import sys

from jaxlink.cli import flags
from jaxlink.cli.flags import Command, add_reading_options, reading_options
from jaxlink.escaping import plain
from jaxlink.inputs import IMPUTE


def add_impute_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", dest="save", metavar="FILE", required=True, help=".csv, .csv.gz, .parquet or .dta")
    add("--layout", metavar="NAME", help="mice, mitools, stata or sas (default: by the name)")
    add("--columns", metavar="COL", nargs="+", action="extend", help="write these alone")
    add("-m", "--m", metavar="N", type=int, default=20, help="how many tables (default: 20)")
    add("--seed", metavar="S", type=int, default=0, help="default: 0")
    add("--no-check", action="store_true", help="do not compare the pooled fit with the default's")
    flags.add_model_arguments(parser, IMPUTE)


def run_impute(args: argparse.Namespace) -> None:
    from jaxlink.imputation.saving import check_long

    check_long(args.save, args.layout)
    with flags.inputs(args) as (_, data, options):
        from jaxlink.imputation.impute import impute

        how = {"m": args.m, "seed": args.seed, "check": not args.no_check}
        imputed = impute(args.formula, data, **how, **options)
        usage = imputed.save(args.save, layout=args.layout, columns=args.columns)
        flags.show(imputed, args)
        print(plain(f"Wrote {args.m} tables to {args.save}. {usage}"), file=sys.stderr)


def add_pool_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        metavar="FILE",
        nargs="+",
        help="tables of term, estimate and se, with a row for each term in each imputation",
    )
    add("--df-complete", metavar="N", type=float, help="the residual degrees of freedom of one fit")
    flags.add_output_arguments(parser)
    add_reading_options(parser)


def run_pool(args: argparse.Namespace) -> None:
    from jaxlink.imputation.estimate_files import read_estimates
    from jaxlink.imputation.pool import pool

    results = read_estimates(*args.files, **reading_options(args))
    flags.show(pool(results, df_complete=args.df_complete), args)


COMMANDS = (
    Command(
        "impute",
        "draw tables with the errors of linkage mended, for any other software",
        add_impute_arguments,
        run_impute,
    ),
    Command(
        "pool",
        "combine the estimates from imputed tables, by Rubin's rules",
        add_pool_arguments,
        run_pool,
    ),
)
