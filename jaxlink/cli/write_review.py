"""`jaxlink write-review`: the drawn pairs as a page or a workbook."""

import argparse
import sys

from jaxlink.cli import model
from jaxlink.escaping import plain
from jaxlink.inputs import LINKAGE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the table that plan wrote")
    add("path", metavar="PAGE", help="the file to write: .html or .xlsx")
    add(
        "--show",
        metavar="FIELD",
        nargs="+",
        action="extend",
        required=True,
        help="name is name_a beside name_b; surname=family names one for each file",
    )
    add(
        "--files",
        metavar=("FILE_A", "FILE_B"),
        nargs=2,
        help="the linked files, if the table lacks the fields",
    )
    add("--ids", metavar=("ID_A", "ID_B"), nargs=2, help="their ID columns")
    add(
        "--reviewers",
        metavar="NAME",
        nargs="+",
        default=["1"],
        help="their names, or how many there are",
    )
    add(
        "--overlap",
        metavar="SHARE",
        type=float,
        default=0.1,
        help="of the pairs, that all of them see (default: 0.1)",
    )
    model.add_linkage_arguments(parser, LINKAGE)


def run(args: argparse.Namespace) -> None:
    with model.inputs(args) as (_, data, options):
        from jaxlink.linkage.linkage import Linkage
        from jaxlink.review.write import write_review

        first, *others = args.reviewers
        reviewers = int(first) if first.isdecimal() and not others else args.reviewers
        how = {
            "files": args.files,
            "ids": args.ids,
            "reviewers": reviewers,
            "overlap": args.overlap,
        }
        write_review(Linkage(data, **options), args.path, args.show, **how)
        print(
            f"Wrote {plain(args.path)}. It holds those fields of real records, so keep it as safe "
            "as them.",
            file=sys.stderr,
        )
