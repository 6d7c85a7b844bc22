"""`jaxlink population-size`: capture-recapture from two or three linked lists."""

import argparse
from contextlib import ExitStack
from typing import Any

from jaxlink.cli import model
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import POPULATION_SIZE


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    model.add_data_arguments(parser, POPULATION_SIZE)


def run(args: argparse.Namespace) -> None:
    with ExitStack() as stack:
        each = [
            stack.enter_context(model.inputs(argparse.Namespace(**vars(args), file=file)))
            for file in args.files
        ]
        from jaxlink.analysis.lists.population_size import population_size

        how = {name: getattr(args, name) for name in ("model", "by", "missed_audit_size", "method")}
        found = population_size(
            [own.data for own in each], _sizes(args.sizes), **how, **each[0].options
        )
        model.show(found, args)


def _sizes(words: list[str]) -> Any:
    if all("=" in word for word in words):
        return dict(word.rsplit("=", 1) for word in words)
    if len(words) > 1:
        raise JaxlinkError("--sizes takes LIST=N for each list, or one file.")
    return words[0]
