"""`jaxlink join`: two files, a linker's pairs and the review become one table."""

import argparse
import sys
from inspect import unwrap

from jaxlink.cli.flags import Command, add_reading_options, reading_options
from jaxlink.escaping import plain

_OPTIONS = ("labels", "best", "id_a", "id_b", "source_a", "weight")
_KEEPING = ("keep_unsure", "keep_unlinked", "all_pairs", "further")


def add_join_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("predictions", metavar="PREDICTIONS", help="the linker's pairs, such as Splink's output")
    add("file_a", metavar="FILE_A", help="one of the files that were linked")
    add("file_b", metavar="FILE_B", help="the other")
    add("--labels", metavar="FILE", help="reviewed pairs, with a clerical_match_score")
    add("--keep-unsure", action="store_true", help="take a label of exactly 0.5 as unsure")
    add("--best", action="store_true", help="make the links one-to-one, greedily by weight")
    add("--all-pairs", action="store_true", help="keep every candidate pair of a record")
    add("--keep-unlinked", action="store_true", help="keep FILE_A's records that have no link")
    add("--further", action="store_true", help="add FILE_B to FILE_A, a table that join made")
    add("--out", metavar="FILE", required=True, help=".csv, .tsv, .gz, .parquet, .xlsx, or -")
    add("--id-a", metavar="COL", help="FILE_A's ID column, if the pairs do not name it")
    add("--id-b", metavar="COL", help="FILE_B's ID column, if the pairs do not name it")
    add("--source-a", metavar="NAME", help="FILE_A's name in source_dataset_l, or left or right")
    add("--weight", metavar="COL", help="what --best ranks by (default: match_weight)")
    add("--save-linkage", metavar="FILE.toml", help="write the options that describe the table")
    add_reading_options(parser)


def run_join(args: argparse.Namespace) -> None:
    from jaxlink.joining.join import join
    from jaxlink.linkage.file import check_name, write_options
    from jaxlink.tables.originals import LABELS
    from jaxlink.tables.write.files import check_output, write_table

    check_output(args.out)
    if args.save_linkage:
        check_name(args.save_linkage)
    options = {name: getattr(args, name) for name in _OPTIONS + _KEEPING} | reading_options(args)
    table = unwrap(join)(args.predictions, args.file_a, args.file_b, **options)
    write_table(table, args.out)
    if args.save_linkage:
        write_options(table.attrs["linkage"], {}, args.save_linkage)
    # Standard output carries nothing but the table, for `--out -`.
    for note in table.attrs["notes"]:
        print(plain(note), file=sys.stderr)
    if LABELS in table.attrs and not args.out.lower().endswith(".parquet"):
        print(
            "Labelled columns were written as their labels alone, so a number in a formula will "
            "not mean a stored code. Write .parquet to keep both.",
            file=sys.stderr,
        )
    if args.out != "-":
        rows = "rows" if args.keep_unlinked or args.all_pairs else "links"
        print(f"Wrote {len(table):,} {rows} to {plain(args.out)}.", file=sys.stderr)


COMMANDS = (
    Command(
        "join",
        "turn two files, a linker's pairs and review labels into one linked file",
        add_join_arguments,
        run_join,
    ),
)
