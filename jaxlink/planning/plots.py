"""A plot of the standard error that each budget of reviews should give."""

import os

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxlink.core.plots import BLUE, GREY, GUIDE, canvas, save_plot, text


def budgets_plot(
    curve: pd.DataFrame,
    naive_error: float,
    term: str,
    path: str | os.PathLike[str] | None,
    ax: Axes | None,
) -> Figure:
    figure, axes = canvas(ax, (6, 3))
    axes.plot(curve["budget"], curve["se"], "o-", color=BLUE, label="targeted review")
    axes.plot(curve["budget"], curve["se_uniform"], "s:", color=GREY, label="uniform review")
    if "se_low" in curve:
        ends = curve["se_low"], curve["se_high"]
        axes.fill_between(curve["budget"], *ends, color=BLUE, alpha=0.15, lw=0, label="its range")
    if naive_error > 0:
        axes.axhline(naive_error, label="error with no correction", **GUIDE)
    axes.set_xscale("symlog", linthresh=50)
    shown = curve["budget"][(curve["budget"] > 1.5 * curve["budget"].shift()) | (curve.index == 0)]
    axes.set_xticks(shown, [f"{budget:,}" for budget in shown])
    axes.set_xlim(0.85 * curve["budget"].min() - 3, 1.2 * curve["budget"].max() + 3)
    axes.set(xlabel="more links reviewed", ylabel=f"standard error of {text(term, 30)}")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    save_plot(figure, path)
    return figure
