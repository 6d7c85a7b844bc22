"""The commands for regressions."""

import argparse
import json
from typing import Any

from jaxlink.cli import flags
from jaxlink.cli.flags import Command
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.inputs import COMPARE, FIT

_MARGINS = "margins", "Average marginal effects", "variable"
_WALD = "wald_tests", "Joint tests of each term", "term"
_DRIFT = "proportional_hazards_test", "Tests of proportional hazards", "term"
_DRIFT_IN_WORDS = (
    "Proportional hazards were checked by a score test of each term crossed with a function of "
    "time ({})."
)
_HEADINGS = {"statistic": "χ²", "pvalue": "p", "naive_statistic": "naive χ²", "naive_p": "naive p"}


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add_method_arguments(parser)
    further = parser.add_argument_group("tests and predictions")
    instead = further.add_mutually_exclusive_group().add_argument
    instead(
        "--margins", action="store_true", help="print average marginal effects, not coefficients"
    )
    instead("--wald", action="store_true", help="print a joint test of each term, not coefficients")
    instead(
        "--proportional-hazards-test",
        dest="transform",
        nargs="?",
        const="km",
        choices=("km", "identity", "log"),
        help="print that test of a Cox fit, against this function of time (default: km)",
    )
    further.add_argument(
        "--out",
        metavar="FILE",
        help="write the rows with their predictions, intervals and match probabilities",
    )
    further.add_argument(
        "--predict", metavar="FILE", help="write predictions for these rows to --out"
    )
    further.add_argument(
        "--times", metavar="T", type=float, nargs="+", help="predict survival at these times"
    )
    flags.add_model_arguments(parser, FIT)


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        metavar="NAME",
        help="augmented (the default with a review), mixture, chambers, chipperfield, optimal, "
        "reviewed, lahiri_larsen or naive; or a variant, such as augmented:weighted",
    )
    rarer = parser.add_argument_group("few clusters, and split cohorts")
    flags.add_small_sample_argument(rarer)
    flags.add_time_band_arguments(rarer, "split-", "split_")


def run_fit(args: argparse.Namespace) -> None:
    if args.predict and not args.out:
        raise JaxlinkError("--predict needs --out, the file to write the predictions to.")
    if args.times and not args.predict:
        raise JaxlinkError("--times needs --predict, the rows whose survival to predict.")
    with flags.inputs(args) as (table, data, options):
        from jaxlink.regression.fit import fit

        fitted = fit(args.formula, data, method=args.method, **options)
        if args.out:
            _write_rows(fitted, table, data, args)
        if not (args.margins or args.wald or args.transform):
            flags.show(fitted, args)
            return
        if args.transform:
            (key, title, first), frame = _DRIFT, fitted.proportional_hazards_test(args.transform)
        else:
            key, title, first = _MARGINS if args.margins else _WALD
            frame = fitted.margins() if args.margins else fitted.wald_tests()
        named = frame.rename(columns=_HEADINGS).reset_index(names=first)
        shown = fitted._table(f"{title}: {fitted.method}", fitted._about(), named)
        flags.show(fitted, args, shown, {key: frame.to_dict("index")})
        if args.transform and args.methods_text:
            print(_DRIFT_IN_WORDS.format(args.transform))


def _write_rows(fitted: Any, table: Any, data: Any, args: argparse.Namespace) -> None:
    from jaxlink.cli.flags import reading_options
    from jaxlink.tables.read.table import load_table
    from jaxlink.tables.write.files import write_table

    if args.predict:
        table = load_table(
            args.predict, identifiers=fitted._prepared.design.text_levels, **reading_options(args)
        )
        if args.times:
            added = fitted.predict_survival(table, args.times, offset=args.offset).set_index("row")
        else:
            added = fitted.predict(table, interval=True, offset=args.offset)
        added = added.add_prefix("predicted_")
    elif getattr(data, "_bands", None):
        raise JaxlinkError("The rows of a split cohort are episodes. Name new rows with --predict.")
    else:
        added = fitted.predict(interval=True).add_prefix("predicted_")
        if fitted.has_match_probabilities:
            added["estimated_match_prob"] = fitted.match_probabilities()
    if refused := list(added.columns.intersection(table.columns)):
        raise JaxlinkError(f"The table already has a column {refused[0]!r}. Rename it.")
    write_table(table.join(added), args.out)


def add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--methods", metavar="A,B", help="default: all that apply")
    flags.add_small_sample_argument(parser)
    flags.add_model_arguments(parser, COMPARE)


def run_compare(args: argparse.Namespace) -> None:
    with flags.inputs(args) as (_, data, options):
        from jaxlink.regression.compare import compare

        methods = args.methods.split(",") if args.methods else None
        flags.show(compare(args.formula, data, methods=methods, **options), args)


def add_side_by_side_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_file_argument(parser)
    add(
        "--model",
        metavar=("NAME", "FORMULA"),
        nargs=2,
        action="append",
        required=True,
        help="a column of the table; repeat it for each",
    )
    add("--no-naive", dest="naive", action="store_false", help="leave out the uncorrected columns")
    add("--digits", metavar="N", type=int, default=2, help="decimal places (default: 2)")
    flags.add_family_argument(parser)
    add_method_arguments(parser)
    flags.add_data_arguments(parser, FIT)


def run_side_by_side(args: argparse.Namespace) -> None:
    if len(dict(args.model)) < len(args.model):
        raise JaxlinkError("Two models have the same name.")
    with flags.inputs(args) as (_, data, options):
        from jaxlink.regression.fit import fit
        from jaxlink.regression.side_by_side import side_by_side

        fits = {
            name: fit(formula, data, method=args.method, **options) for name, formula in args.model
        }
        if args.plot:
            from jaxlink.regression.plots import forest_plot

            forest_plot(fits, args.plot)
        if args.methods_text:
            print(
                "\n\n".join(plain(f"{name}: {each.methods_text()}") for name, each in fits.items())
            )
        elif args.format == "json":
            print(json.dumps({name: each.to_dict() for name, each in fits.items()}, indent=2))
        else:
            table = side_by_side(fits, naive=args.naive, digits=args.digits)
            print(table.render(args.format).rstrip("\n"))


COMMANDS = (
    Command("fit", "fit a regression to a linked file", add_fit_arguments, run_fit),
    Command(
        "compare", "fit every applicable method, side by side", add_compare_arguments, run_compare
    ),
    Command(
        "side-by-side",
        "fit several models, as one table for a paper",
        add_side_by_side_arguments,
        run_side_by_side,
    ),
)
