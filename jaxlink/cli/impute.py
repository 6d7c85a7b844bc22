"""`jaxlink impute`: tables that any software can analyse, in one file."""

import argparse
import sys

from jaxlink.cli import model
from jaxlink.escaping import plain
from jaxlink.inputs import IMPUTE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", dest="save", metavar="FILE", required=True, help=".csv, .csv.gz, .parquet or .dta")
    add("--layout", metavar="NAME", help="mice, mitools, stata or sas (default: by the name)")
    add("--columns", metavar="COL", nargs="+", action="extend", help="write these alone")
    add("-m", "--m", metavar="N", type=int, default=20, help="how many tables (default: 20)")
    add("--seed", metavar="S", type=int, default=0, help="default: 0")
    add("--no-check", action="store_true", help="do not compare the pooled fit with the default's")
    model.add_model_arguments(parser, IMPUTE)


def run(args: argparse.Namespace) -> None:
    from jaxlink.io.write.long import check_long

    check_long(args.save, args.layout)
    with model.inputs(args) as (_, data, options):
        from jaxlink.analysis.impute.impute import impute

        how = {"m": args.m, "seed": args.seed, "check": not args.no_check}
        imputed = impute(args.formula, data, **how, **options)
        usage = imputed.save(args.save, layout=args.layout, columns=args.columns)
        model.show(imputed, args)
        print(plain(f"Wrote {args.m} tables to {args.save}. {usage}"), file=sys.stderr)
