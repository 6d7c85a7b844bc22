"""`jaxlink audit`: a report on the quality of the linkage."""

import argparse

from jaxlink.cli import flags
from jaxlink.cli.flags import Command
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import AUDIT


def add_audit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_file_argument(parser)
    add("--by", metavar="COL", nargs="+", default=(), help="columns whose groups to report")
    flags.add_band_arguments(parser, "the review's strata, or 5")
    add("--thresholds", metavar="S", type=float, nargs="+", help="higher thresholds to try")
    add("--probability", metavar="COL", help="the linker's (default: match_probability)")
    meaning = "among candidate pairs, a column that marks the links, or their lowest score"
    add("--accepted", metavar="COL|S", type=flags.number_or_column, help=meaning)
    add("--covariates", metavar="COL", nargs="+", help="with --linked, the columns to compare")
    add("--report", metavar="FILE.html", help="write one page with plots")
    flags.add_data_arguments(parser, AUDIT)


def run_audit(args: argparse.Namespace) -> None:
    if args.format == "csv":
        raise JaxlinkError("An audit has several tables, which one CSV cannot hold. Use --json.")
    if args.report and not args.report.lower().endswith((".html", ".htm")):
        raise JaxlinkError("The name of a report must end in .html.")
    with flags.inputs(args) as (table, data, options):
        from jaxlink.quality.audit import audit

        def names(given: list[str]) -> list[str]:
            return [part for n in given for part in ([n] if n in table else n.split(","))]

        request = {n: getattr(args, n) for n in ("bands", "thresholds", "probability", "accepted")}
        covariates = args.covariates and names(args.covariates)
        found = audit(data, by=names(args.by), covariates=covariates, **request, **options)
        if args.report:
            from jaxlink.quality.page import write_audit

            write_audit(found, args.report)
        flags.show(found, args, found)


COMMANDS = (
    Command(
        "audit",
        "report the quality of the linkage, from the review",
        add_audit_arguments,
        run_audit,
    ),
)
