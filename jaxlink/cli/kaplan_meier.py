"""`jaxlink kaplan-meier`: corrected survival curves."""

import argparse

from jaxlink.cli import model
from jaxlink.cli.kernel_cache import kept_kernels
from jaxlink.inputs import CurveOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    model.add_file_argument(parser)
    add("formula", metavar="FORMULA", help="such as 'Surv(time, status) ~ group'")
    add("--method", metavar="NAME", help="augmented (the default with a review), reviewed or naive")
    add("--times", metavar="T", type=float, nargs="+", help="default: the times of the events")
    add("--out", metavar="FILE", help="write the whole curves as a table")
    add("--plot", metavar="FILE", help="write a plot: .png, .svg or .pdf")
    model.add_data_arguments(parser, CurveOptions)


@kept_kernels()
def run(args: argparse.Namespace) -> None:
    model.check_destination(args.out, args)
    table, options = model.model_inputs(args)

    from jaxlink.analysis.kaplan_meier import kaplan_meier
    from jaxlink.io.write.files import write_table

    if args.plot:
        from jaxlink.report.files import check_plot_path
        from jaxlink.report.survival import survival_plot

        check_plot_path(args.plot)
    curves = kaplan_meier(args.formula, table, method=args.method, times=args.times, **options)
    if args.out:
        write_table(curves.table, args.out)
    if args.plot:
        survival_plot(curves, args.plot)
    model.print_result(curves.summary(), curves.to_dict, args.format)
