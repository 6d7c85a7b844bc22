"""`jaxlink posterior`: sample a regression's posterior."""

import argparse

from jaxlink.cli import flags
from jaxlink.cli.flags import Command
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import POSTERIOR

_PRIORS = ("false_rate_prior", "link_prior", "dispersion_prior")
_SAMPLER = ("chains", "draws", "warmup", "target_accept", "seed")


def add_posterior_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="FILE", help="write the draws, with a row for each")
    add("--prior", metavar="TERM=MEAN,SD", action="append", help="a coefficient's normal prior")
    add("--false-rate-prior", metavar="A,B", type=numbers, help="a beta's shapes (default: 1,4)")
    add("--link-prior", metavar="SD", type=float, help="of the slopes of a true link's log odds")
    add("--dispersion-prior", metavar="MEAN,SD", type=numbers, help="of its logarithm")
    add("--chains", metavar="N", type=int, help="default: 4")
    add("--draws", metavar="N", type=int, help="of each chain (default: 1000)")
    add("--warmup", metavar="N", type=int, help="default: 500")
    add("--target-accept", metavar="P", type=float, help="raise it if draws diverge (default: 0.8)")
    add("--seed", metavar="S", type=int, help="default: 0")
    flags.add_model_arguments(parser, POSTERIOR)


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def run_posterior(args: argparse.Namespace) -> None:
    given = {name: getattr(args, name) for name in _PRIORS + _SAMPLER}
    how = {name: value for name, value in given.items() if value is not None}
    try:
        pairs = [word.rsplit("=", 1) for word in args.prior or ()]
        how["prior"] = {term.strip(): numbers(text) for term, text in pairs}
    except ValueError:
        raise JaxlinkError("--prior takes a term, a mean and an SD, as in age=0,0.1.") from None
    with flags.inputs(args) as (_, data, options):
        from jaxlink.bayesian.posterior import posterior
        from jaxlink.tables.write.files import write_table

        found = posterior(args.formula, data, **how, **options)
        if args.out:
            write_table(found.draws.reset_index(allow_duplicates=True), args.out)
        flags.show(found, args)


COMMANDS = (
    Command(
        "posterior",
        "sample a regression's posterior, in a mixture of true and false links",
        add_posterior_arguments,
        run_posterior,
    ),
)
