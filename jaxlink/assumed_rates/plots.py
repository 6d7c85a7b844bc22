"""A plot of a sensitivity analysis: one panel for each rate."""

import os

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxlink.core.plots import (
    BLUE,
    GUIDE,
    ORANGE,
    balanced_columns,
    canvas,
    panels,
    save_plot,
    text,
)
from jaxlink.errors import JaxlinkError

_PANEL = (3.4, 2.8)  # inches


def rates_plot(
    paths: pd.DataFrame,
    grid: pd.DataFrame,
    tipping: pd.DataFrame,
    ratio_name: str | None,
    level: str,
    path: str | os.PathLike[str] | None,
    ax: Axes | None,
) -> Figure:
    """Of one term, from the frames of a `Sensitivity`."""
    if not (count := paths["rate"].nunique()):
        raise JaxlinkError("Every rate is zero, so there is nothing to plot.")
    if ax is None:
        figure, each = panels(count, balanced_columns(count, 3), _PANEL, sharey=True)
    elif count == 1:
        figure, each = canvas(ax, _PANEL)[0], [ax]
    else:
        raise JaxlinkError(f"ax has room for one rate, and {count} vary. Vary one, or give no ax.")
    shown = np.exp if ratio_name else np.asarray
    for axes, (rate, rows) in zip(each, paths.groupby("rate", sort=False), strict=True):
        label = f"estimate, with {level} limits"
        axes.plot(rows["at"], shown(rows["coef"]), color=BLUE, label=label)
        axes.fill_between(rows["at"], *shown(rows[["lower", "upper"]].to_numpy().T), alpha=0.2)
        if count > 1 and grid[rate].dtype.kind == "f":
            label = "with the other rates too"
            axes.plot(grid[rate], shown(grid["coef"]), ".", color="#666666", label=label)
        for at in tipping.loc[tipping["rate"] == rate, "at"].dropna():
            axes.axvline(at, color=ORANGE, label="the conclusion changes")
        if paths["lower"].min() < 0 < paths["upper"].max():
            axes.axhline(float(shown(0)), **GUIDE)
        axes.set_xlabel(text(rate, 36))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.locator_params(axis="x", nbins=6)
    label = f"{ratio_name or 'coefficient'} of {text(grid['term'].iloc[0], 30)}"
    keys = {line.get_label(): line for axes in each for line in axes.get_legend_handles_labels()[0]}
    if ax is None:
        figure.supylabel(label, fontsize=10)
        figure.legend(handles=[*keys.values()], loc="outside lower center", ncols=3, frameon=False)
    else:
        ax.set_ylabel(label)
        ax.legend(handles=[*keys.values()], frameon=False)
    save_plot(figure, path)
    return figure
