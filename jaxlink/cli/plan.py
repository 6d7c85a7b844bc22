"""`jaxlink plan`: how many links to review, and which."""

import argparse
import sys

from jaxlink.cli import model
from jaxlink.cli.kernel_cache import kept_kernels
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.inputs import PlanOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--term", metavar="NAME", help="the coefficient of interest (default: the first slope)")
    add("--budget", metavar="N", type=int, help="draw this many links, beyond any pilot")
    add("--target-se", metavar="SE", type=float, help="draw enough to reach this standard error")
    add("--budgets", metavar="N", type=int, nargs="+", help="the budgets to tabulate")
    model.add_band_arguments(parser, "4")
    add("--seed", metavar="S", type=int, default=0, help="of the draw (default: 0)")
    add("--out", metavar="FILE", help="write the links with to_review and review_prob")
    model.add_model_arguments(parser, PlanOptions)


@kept_kernels()
def run(args: argparse.Namespace) -> None:
    if args.out and args.budget is None and args.target_se is None:
        raise JaxlinkError("--out needs --budget or --target-se, to know how many links to draw.")
    model.check_destination(args.out, args)
    table, options = model.model_inputs(args)

    from jaxlink.analysis.plan.plan import plan
    from jaxlink.io.write.files import write_table

    request = {
        name: getattr(args, name)
        for name in ("term", "budget", "target_se", "budgets", "bands", "seed")
    }
    planned = plan(args.formula, table, **request, **options)
    if args.out and planned.links is not None:
        write_table(planned.links, args.out)
        print(
            f"Wrote {plain(args.out)}. Review the {planned.budget:,} links with to_review = 1, "
            f"then fit with --review {plain(args.review or 'is_match')} --review-prob review_prob"
            + "".join(f" --{n} {plain(options[n])}" for n in ("score", "safe") if options[n])
            + ".",
            file=sys.stderr,
        )
    model.print_result(planned.summary(), planned.to_dict, args.format)
