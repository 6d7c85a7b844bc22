"""The commands for a population's means, totals, quantiles and size."""

import argparse
from contextlib import ExitStack
from typing import Any

from jaxlink.cli import flags
from jaxlink.cli.flags import Command
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import MEAN, POPULATION_SIZE, QUANTILE, TOTAL, Takes


def add_mean_arguments(parser: argparse.ArgumentParser, takes: Takes = MEAN) -> None:
    add = parser.add_argument
    flags.add_file_argument(parser)
    add("variables", metavar="COL", nargs="+", help="numbers or categories; C(COL) for coded ones")
    add("--by", metavar="COL", nargs="+", action="extend", help="columns whose groups each get one")
    add("--method", metavar="NAME", help="augmented (the default), reviewed or naive")
    flags.add_data_arguments(parser, takes)


def run_mean(args: argparse.Namespace, function: str = "mean", *more: object) -> None:
    with flags.inputs(args) as (_, data, options):
        from jaxlink.population import means

        options |= {"by": args.by, "method": args.method}
        flags.show(getattr(means, function)(args.variables, data, *more, **options), args)


def add_total_arguments(parser: argparse.ArgumentParser) -> None:
    add_mean_arguments(parser, TOTAL)


def run_total(args: argparse.Namespace) -> None:
    run_mean(args, "total")


def add_quantile_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--shares", metavar="P", type=float, nargs="+", default=[0.5], help="default: 0.5"
    )
    add_mean_arguments(parser, QUANTILE)


def run_quantile(args: argparse.Namespace) -> None:
    run_mean(args, "quantile", args.shares)


def add_population_size_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help="the links of two lists, or of each pair of three")
    add(
        "--sizes",
        metavar="LIST=N|FILE",
        nargs="+",
        required=True,
        help="each list's number of people; with --by, a table",
    )
    add(
        "--model",
        metavar="TERMS",
        help="which of three lists depend on each other: by default every pair; 'a*b + c' for one "
        "pair, or 'a + b + c' for none",
    )
    add("--by", metavar="COL", nargs="+", action="extend", help="columns whose groups each get one")
    add("--missed-audit-size", metavar="N", type=float, help="the true pairs behind --missed-rate")
    add("--method", metavar="NAME", help="augmented (the default), reviewed or naive")
    flags.add_data_arguments(parser, POPULATION_SIZE)


def run_population_size(args: argparse.Namespace) -> None:
    with ExitStack() as stack:
        each = [
            stack.enter_context(flags.inputs(argparse.Namespace(**vars(args), file=file)))
            for file in args.files
        ]
        from jaxlink.population.size import population_size

        how = {name: getattr(args, name) for name in ("model", "by", "missed_audit_size", "method")}
        found = population_size(
            [own.data for own in each], _sizes(args.sizes), **how, **each[0].options
        )
        flags.show(found, args)


def _sizes(words: list[str]) -> Any:
    if all("=" in word for word in words):
        return dict(word.rsplit("=", 1) for word in words)
    if len(words) > 1:
        raise JaxlinkError("--sizes takes LIST=N for each list, or one file.")
    return words[0]


COMMANDS = (
    Command(
        "mean", "estimate means or shares over all records, by group", add_mean_arguments, run_mean
    ),
    Command(
        "total",
        "estimate totals over all records, or over a survey's population",
        add_total_arguments,
        run_total,
    ),
    Command(
        "quantile",
        "estimate a median or other quantiles over all records",
        add_quantile_arguments,
        run_quantile,
    ),
    Command(
        "population-size",
        "estimate how many people there are, from two or three linked lists",
        add_population_size_arguments,
        run_population_size,
    ),
)
