"""The commands for a cohort with dates."""

import argparse
import sys
from typing import Any

from jaxlink.cli import flags
from jaxlink.cli.flags import Command
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.inputs import LINKAGE, RATES, SMR


def add_follow_up_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_file_argument(parser)
    parser.add_argument("--out", metavar="FILE", help="write the table with its new columns")
    flags.add_linkage_arguments(parser, LINKAGE)


def run_follow_up(args: argparse.Namespace) -> None:
    with flags.inputs(args) as (_, data, _):
        if not getattr(data, "notes", None):
            raise JaxlinkError("follow-up needs --entry, --event and --end.")
        print("\n".join(map(plain, data._follow_up.notes)))
        write_rows(data, args)


def write_rows(cohort: Any, args: argparse.Namespace) -> None:
    from jaxlink.tables.write.files import write_table

    if args.out:
        write_table(table := cohort.table, args.out)
        print(f"Wrote {len(table):,} rows to {plain(args.out)}.", file=sys.stderr)


def add_split_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_time_band_arguments(parser, dest="split_")
    add_follow_up_arguments(parser)


def run_split(args: argparse.Namespace) -> None:
    with flags.inputs(args) as (_, data, _):
        if not getattr(data, "_bands", None):
            raise JaxlinkError(
                "split needs the edges of some bands: give --age, --period or --time."
            )
        print(
            f"There are {len(data.table):,} episodes, with every link taken as true. For a "
            "corrected fit, give fit the unsplit file with --split-age, --split-period or "
            "--split-time, or with what --save-linkage writes."
        )
        write_rows(data, args)


def add_rates_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_file_argument(parser)
    add_cells(parser)
    add = parser.add_argument
    add("--standard", metavar="FILE", help="a table of age and weight, to standardise to")
    add("--per", metavar="N", type=float, default=1000, help="person-years (default: 1000)")
    flags.add_data_arguments(parser, RATES)


def add_cells(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--by", metavar="COL", nargs="+", action="extend", help="columns whose groups each get one")
    flags.add_time_band_arguments(parser)
    add("--outcome", metavar="CAUSE", nargs="+", help="count only the events of these causes")
    add("--method", metavar="NAME", help="augmented (the default), reviewed or naive")


def cells(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("by", *flags.SCALES, "outcome", "method")}


def run_rates(args: argparse.Namespace) -> None:
    with flags.inputs(args) as (_, data, options):
        from jaxlink.cohort.rates import rates

        flags.show(
            rates(data, standard=args.standard, per=args.per, **cells(args), **options), args
        )


def add_smr_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_file_argument(parser)
    parser.add_argument(
        "population", metavar="POPULATION", help="a table of rate by age, period and so on"
    )
    add_cells(parser)
    parser.add_argument(
        "--per", metavar="N", type=float, help="person-years that its rates are for (default: 1)"
    )
    flags.add_data_arguments(parser, SMR)


def run_smr(args: argparse.Namespace) -> None:
    with flags.inputs(args) as (_, data, options):
        from jaxlink.cohort.rates import smr

        flags.show(smr(data, args.population, per=args.per, **cells(args), **options), args)


COMMANDS = (
    Command(
        "follow-up",
        "work out a cohort's times at risk from its dates",
        add_follow_up_arguments,
        run_follow_up,
    ),
    Command(
        "split",
        "cut a cohort's follow-up into bands of age or period",
        add_split_arguments,
        run_split,
    ),
    Command(
        "rates",
        "give a cohort's rates by group, age or period, or standardised",
        add_rates_arguments,
        run_rates,
    ),
    Command(
        "smr", "compare a cohort's events with a population's rates", add_smr_arguments, run_smr
    ),
)
