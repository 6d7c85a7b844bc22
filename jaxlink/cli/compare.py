"""`jaxlink compare`: every applicable method on one file."""

import argparse

from jaxlink.cli import model
from jaxlink.cli.kernel_cache import kept_kernels
from jaxlink.inputs import FitOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--methods", metavar="A,B", help="default: all that apply")
    parser.add_argument("--plot", metavar="FILE", help="write a forest plot: .png, .svg or .pdf")
    model.add_small_sample_argument(parser)
    model.add_model_arguments(parser, FitOptions)


@kept_kernels()
def run(args: argparse.Namespace) -> None:
    table, options = model.model_inputs(args)

    from jaxlink.analysis.compare import compare

    if args.plot:
        from jaxlink.report.files import check_plot_path
        from jaxlink.report.forest import forest_plot

        check_plot_path(args.plot)
    methods = args.methods.split(",") if args.methods else None
    comparison = compare(args.formula, table, methods=methods, **options)
    if args.plot:
        forest_plot(comparison, args.plot)
    model.print_result(comparison.summary(), comparison.to_dict, args.format)
