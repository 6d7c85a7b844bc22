"""The commands that start and end a clerical review."""

import argparse
import sys

from jaxlink.cli import flags
from jaxlink.cli.flags import Command, add_reading_options, reading_options
from jaxlink.errors import warn
from jaxlink.escaping import plain
from jaxlink.inputs import LINKAGE


def add_write_review_arguments(parser: argparse.ArgumentParser) -> None:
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
    flags.add_linkage_arguments(parser, LINKAGE)


def run_write_review(args: argparse.Namespace) -> None:
    with flags.inputs(args) as (_, data, options):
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


def add_collect_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the table that plan wrote, or that collect did")
    add(
        "answers",
        metavar="ANSWERS",
        nargs="*",
        help="files from the page or the workbook; none if FILE was filled in",
    )
    add(
        "--out",
        metavar="FILE",
        required=True,
        help="the table with the decisions and their chances",
    )
    add("--review", metavar="COL", help="the column of the decisions (default: is_match)")
    add("--linkage", metavar="FILE.toml", help="the options that describe the table so far")
    add("--save-linkage", metavar="FILE.toml", help="write them with those of the review")
    add_reading_options(parser)


def run_collect(args: argparse.Namespace) -> None:
    from jaxlink.linkage.file import check_name, read_options, write_options
    from jaxlink.linkage.waves import once_reviewed, review_columns
    from jaxlink.review.collect import collected
    from jaxlink.tables.read.table import load_table
    from jaxlink.tables.write.files import check_output, write_table

    check_output(args.out)
    if args.save_linkage:
        check_name(args.save_linkage)
    stored, steps = read_options(args.linkage) if args.linkage else ({}, {})
    table = load_table(args.file, **reading_options(args))
    table, notes, warnings = collected(table, args.answers, args.review or stored.get("review"))
    write_table(table, args.out)
    own = table.attrs["linkage"]
    reviewed = review_columns(table, own["review"])
    if args.save_linkage:
        write_options(once_reviewed(own | stored, reviewed), steps, args.save_linkage)
    own = own | {"review": ",".join(reviewed)}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in own.items())
    if args.save_linkage:
        then = f"--linkage {args.save_linkage}"
    elif args.linkage:
        then = f"{flags} --linkage {args.linkage}"
    else:
        then = f"{flags}, and the --linkage or --score that describes its links"
    for note in (*notes, f"Wrote {args.out}. Analyse it with {then}."):
        print(plain(note), file=sys.stderr)
    warn(*warnings)


COMMANDS = (
    Command(
        "write-review",
        "write the links that plan drew as a page or a workbook, for reviewers",
        add_write_review_arguments,
        run_write_review,
    ),
    Command(
        "collect",
        "put the reviewers' answers into the table, with the right chances",
        add_collect_arguments,
        run_collect,
    ),
)
