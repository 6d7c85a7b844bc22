"""`jaxlink sensitivity`: the estimates over a grid of assumed error rates."""

import argparse
from typing import Any

from jaxlink.cli import flags
from jaxlink.cli.flags import Command
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import SENSITIVITY

_RATES = {
    "mismatch_rate": "shares of the links that are false (default: 0 0.01 0.02 0.05 0.1)",
    "missed_rate": "shares of the true links that were not found (default: 0)",
}


def add_sensitivity_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for name, meaning in _RATES.items():
        add(f"--{name.replace('_', '-')}", metavar="P", nargs="+", action="extend", help=meaning)
    add("--by", metavar="COL", help="groups with their own rates, which may be given as GROUP=P,P")
    add("--per-time", action="store_true", help="a longer follow-up draws more false links")
    add("--term", metavar="NAME", help="the coefficient of interest (default: the first slope)")
    add("--out", metavar="FILE", help="write every term's estimates as a table")
    flags.add_model_arguments(parser, SENSITIVITY, own=tuple(_RATES))


def run_sensitivity(args: argparse.Namespace) -> None:
    with flags.inputs(args, _RATES) as (_, data, options):
        from jaxlink.assumed_rates.sensitivity import sensitivity
        from jaxlink.tables.write.files import write_table

        given = {name: getattr(args, name) for name in _RATES}
        rates = {name: _rates(words) for name, words in given.items() if words}
        chosen = {"by": args.by, "per_time": args.per_time, "term": args.term}
        found = sensitivity(args.formula, data, **chosen, **rates, **options)
        if args.out:
            write_table(found.table, args.out)
        flags.show(found, args)


def _rates(words: list[str]) -> Any:
    """From `0 0.02`, `0,0.02` or `F=0,0.02 M=0.05`."""
    if not any("=" in word for word in words):
        return [flags.number_or_column(part) for word in words for part in _parts(word)]
    pairs = [word.rpartition("=") for word in words]
    if not all(group for group, _, _ in pairs) or len({group for group, *_ in pairs}) < len(pairs):
        raise JaxlinkError("Give rates by group as GROUP=P,P, once for each group.")
    return {group: _rates([rates]) for group, _, rates in pairs}


def _parts(word: str) -> list[str]:
    # No rate is a whole number but 0, so 0,05 has a decimal comma.
    is_decimal = word.startswith("0,") and word[2:].isdecimal()
    return [word] if is_decimal else word.split(",")


COMMANDS = (
    Command(
        "sensitivity",
        "refit under assumed rates of false and missed links, with no review",
        add_sensitivity_arguments,
        run_sensitivity,
    ),
)
