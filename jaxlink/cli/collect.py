"""`jaxlink collect`: a review's answers, into the table that plan wrote."""

import argparse
import sys

from jaxlink.cli.reading import add_reading_options, reading_options
from jaxlink.errors import warn
from jaxlink.escaping import plain


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def run(args: argparse.Namespace) -> None:
    from jaxlink.io.read.table import load_table
    from jaxlink.io.write.files import check_output, write_table
    from jaxlink.linkage.file import check_name, read_options, write_options
    from jaxlink.linkage.waves import once_reviewed, review_columns
    from jaxlink.review.collect import collected

    check_output(args.out)
    if args.save_linkage:
        check_name(args.save_linkage)
    stored, steps = read_options(args.linkage) if args.linkage else ({}, {})
    table = load_table(args.file, **reading_options(args))
    table, notes, doubts = collected(table, args.answers, args.review or stored.get("review"))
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
    warn(*doubts)
