"""`jaxlink plan`: how many links to review, and which."""

import argparse
import sys

from jaxlink.cli import flags
from jaxlink.cli.flags import Command
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.inputs import PLAN


def add_plan_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--term",
        metavar="NAME",
        help="the coefficient (default: the first slope); with no formula, precision or any",
    )
    add("--budget", metavar="N", type=int, help="draw this many links, beyond any pilot")
    add("--target-se", metavar="SE", type=float, help="draw enough to reach this standard error")
    add("--budgets", metavar="N", type=int, nargs="+", help="the budgets to tabulate")
    flags.add_band_arguments(parser, "4")
    add("--seed", metavar="S", type=int, default=0, help="of the draw (default: 0)")
    add("--out", metavar="FILE", help="write the links with to_review and review_prob")
    flags.add_file_argument(parser)
    add("formula", metavar="FORMULA", nargs="?", help="leave it out to plan for the linkage itself")
    flags.add_family_argument(parser)
    flags.add_data_arguments(parser, PLAN)


def run_plan(args: argparse.Namespace) -> None:
    if args.out and args.budget is None and args.target_se is None:
        raise JaxlinkError("--out needs --budget or --target-se, to know how many links to draw.")
    with flags.inputs(args) as (_, data, options):
        from jaxlink.linkage.waves import review_columns
        from jaxlink.planning.plan import plan
        from jaxlink.tables.write.files import write_table

        own = ("term", "budget", "target_se", "budgets", "bands", "seed")
        planned = plan(args.formula, data, **{n: getattr(args, n) for n in own}, **options)
        if args.out and planned.links is not None:
            write_table(planned.links, args.out)
            review = review_columns(planned.links, planned.links.attrs["linkage"]["review"])
            to_give = {"review": ",".join(review), "review-prob": "review_prob"}
            to_give |= {
                n: value for n in ("score", "safe", "linkage") if (value := getattr(args, n))
            }
            print(
                f"Wrote {plain(args.out)}. Review the {planned.budget:,} links with to_review = 1, "
                f"then fit with {plain(' '.join(f'--{n} {v}' for n, v in to_give.items()))}. "
                "write-review makes a page for that, and collect lets you stop early.",
                file=sys.stderr,
            )
        flags.show(planned, args)


COMMANDS = (
    Command("plan", "choose how many links to review, and which", add_plan_arguments, run_plan),
)
