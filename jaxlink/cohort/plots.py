"""Rates or ratios across bands of age or of time."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxlink.core.plots import (
    COLOURS,
    DASHES,
    MARKERS,
    as_ratios,
    canvas,
    legend,
    mark_zeros,
    save_plot,
    text,
)

_SCALES = {"age": "Attained age", "period": "Calendar period", "time": "Years since entry"}
_WIDE = 10  # Estimates that differ so many times over get a log scale.


def bands_plot(
    frame: pd.DataFrame,
    scale: str,
    middles: Sequence[float],
    ylabel: str,
    path: str | os.PathLike[str] | None,
    ax: Axes | None,
) -> Figure:
    """Each `group` has a row for every `band`, with `estimate`, its limits, and any `naive`."""
    figure, axes = canvas(ax, (6 + 2 * (frame["group"].nunique() > 3), 3.4))
    groups, key = frame.groupby("group", sort=False), []
    positive = frame["estimate"][frame["estimate"] > 0]
    is_log = positive.max() > _WIDE * positive.min()
    for place, (group, rows) in enumerate(groups):
        x = middles + (place - (len(groups) - 1) / 2) * min(np.diff(middles)) * 0.25 / len(groups)
        colour, marker = COLOURS[place % len(COLOURS)], MARKERS[place % len(MARKERS)]
        shown = rows["estimate"].where((rows["estimate"] > 0) | (not is_log))
        (line,) = axes.plot(
            x, shown, marker=marker, linestyle=DASHES[place % len(DASHES)], color=colour, ms=5
        )
        key.append((text(group, 30), line))
        axes.vlines(x, rows["lower"], rows["upper"], colour, linewidth=1.1)
        if is_log:
            mark_zeros(axes, x, rows, colour, "y")
        if "naive" in rows:
            axes.plot(
                x,
                rows["naive"].where(rows["naive"] > 0),
                marker=marker,
                linestyle=":",
                color=colour,
                mfc="white",
                ms=4,
                linewidth=1,
                zorder=1.9,
            )
    if "naive" in frame:
        key.append(
            ("no correction", axes.plot([], [], "o:", color="#444444", mfc="white", ms=4)[0])
        )
    bands = [text(band) for band in frame["band"][: len(middles)]]
    step = 1 + len(bands) // 9
    axes.set_xticks(middles[::step], bands[::step])
    axes.set(xlabel=_SCALES[scale], ylabel=text(ylabel, 50))
    if is_log:
        as_ratios(axes, "y")
    else:
        axes.set_ylim(bottom=0)
    is_inside = ax is not None or len(key) <= 4
    where = "best" if is_inside else "outside right upper"
    legend(axes if is_inside else figure, key, loc=where, handlelength=3)
    save_plot(figure, path)
    return figure
