"""`jaxlink cumulative-incidence`: the chance of each competing event."""

import argparse

from jaxlink.cli import model
from jaxlink.inputs import CUMULATIVE_INCIDENCE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    model.add_file_argument(parser)
    add("formula", metavar="FORMULA", help="such as 'Surv(time, outcome) ~ group'")
    add("--method", metavar="NAME", help="augmented (the default), reviewed or naive")
    add("--times", metavar="T", type=float, nargs="+", help="default: the times of the events")
    add(
        "--censored",
        metavar="VALUE",
        action="append",
        help="an outcome that means no event (default: none, or 0), or ''; may be repeated",
    )
    add("--out", metavar="FILE", help="write the whole curves as a table")
    model.add_data_arguments(parser, CUMULATIVE_INCIDENCE)


def run(args: argparse.Namespace) -> None:
    args.censored = args.censored and [each for each in args.censored if each]
    with model.inputs(args) as (_, data, options):
        from jaxlink.analysis.cumulative_incidence import cumulative_incidence
        from jaxlink.io.write.files import write_table

        options |= {name: getattr(args, name) for name in ("method", "times", "censored")}
        found = cumulative_incidence(args.formula, data, **options)
        if args.out:
            write_table(found.table, args.out)
        model.show(found, args)
