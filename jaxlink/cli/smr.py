"""`jaxlink smr`: a cohort's events against a population's rates."""

import argparse

from jaxlink.cli import model, rates
from jaxlink.inputs import SMR


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model.add_file_argument(parser)
    parser.add_argument(
        "population", metavar="POPULATION", help="a table of rate by age, period and so on"
    )
    rates.add_cells(parser)
    parser.add_argument(
        "--per", metavar="N", type=float, help="person-years that its rates are for (default: 1)"
    )
    model.add_data_arguments(parser, SMR)


def run(args: argparse.Namespace) -> None:
    with model.inputs(args) as (_, data, options):
        from jaxlink.analysis.rates.rates import smr

        model.show(smr(data, args.population, per=args.per, **rates.cells(args), **options), args)
