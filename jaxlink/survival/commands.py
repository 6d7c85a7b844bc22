"""The commands for curves over time."""

import argparse

from jaxlink.cli import flags
from jaxlink.cli.flags import Command
from jaxlink.inputs import CUMULATIVE_INCIDENCE, KAPLAN_MEIER

_INSTEAD = ("quantile", "restricted_mean", "at_risk")


def add_kaplan_meier_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_file_argument(parser)
    add("formula", metavar="FORMULA", help="such as 'Surv(time, status) ~ group'")
    add("--method", metavar="NAME", help="augmented (the default), chambers, reviewed or naive")
    add("--times", metavar="T", type=float, nargs="+", help="default: the times of the events")
    add("--out", metavar="FILE", help="write the whole curves as a table")
    instead = parser.add_mutually_exclusive_group().add_argument
    instead("--quantile", metavar="SHARE", type=float, help="print that; 0.5 is the median")
    instead("--restricted-mean", metavar="T", type=float, help="print the mean time up to T")
    instead("--at-risk", metavar="T", type=float, nargs="+", help="print the numbers at risk")
    add("--xlabel", metavar="TEXT", help="the plot's name for the time")
    add("--ylabel", metavar="TEXT", help="and for the curves")
    flags.add_data_arguments(parser, KAPLAN_MEIER)


def run_kaplan_meier(args: argparse.Namespace) -> None:
    with flags.inputs(args) as (_, data, options):
        from jaxlink.survival.kaplan_meier import kaplan_meier
        from jaxlink.tables.write.files import write_table

        curves = kaplan_meier(args.formula, data, method=args.method, times=args.times, **options)
        if args.out:
            write_table(curves.table, args.out)
        if args.plot:
            curves.plot(
                args.plot, at_risk=args.at_risk or True, xlabel=args.xlabel, ylabel=args.ylabel
            )
        asked = (name for name in _INSTEAD if getattr(args, name) is not None)
        found = next((getattr(curves, name)(getattr(args, name)) for name in asked), curves)
        flags.show(found, argparse.Namespace(**vars(args) | {"plot": None}))


def add_cumulative_incidence_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_file_argument(parser)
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
    flags.add_data_arguments(parser, CUMULATIVE_INCIDENCE)


def run_cumulative_incidence(args: argparse.Namespace) -> None:
    args.censored = args.censored and [each for each in args.censored if each]
    with flags.inputs(args) as (_, data, options):
        from jaxlink.survival.incidence import cumulative_incidence
        from jaxlink.tables.write.files import write_table

        options |= {name: getattr(args, name) for name in ("method", "times", "censored")}
        found = cumulative_incidence(args.formula, data, **options)
        if args.out:
            write_table(found.table, args.out)
        flags.show(found, args)


COMMANDS = (
    Command(
        "kaplan-meier",
        "draw survival curves from a linked file",
        add_kaplan_meier_arguments,
        run_kaplan_meier,
    ),
    Command(
        "cumulative-incidence",
        "give the chance of each of several competing events",
        add_cumulative_incidence_arguments,
        run_cumulative_incidence,
    ),
)
