"""Plots of survival curves and of cumulative incidence."""

import os
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxlink.aliases import Label
from jaxlink.core.plots import (
    COLOURS,
    DASHES,
    MARKERS,
    balanced_columns,
    canvas,
    legend,
    panels,
    save_plot,
    text,
)
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted

_FINEST = 1e-4  # of the fall of a curve: far less than a pixel
_UNCORRECTED: dict[str, Any] = {"linestyle": ":", "linewidth": 1.1, "where": "post"}
_LINE = 13  # points, between the rows of a table beneath the axes
_KEYS_IN_A_ROW = 3  # more would be wider than the figure
Origin = tuple[float, float]  # the time and the value at which every curve starts


def curves_plot(
    whole: pd.DataFrame,
    naive: pd.DataFrame,
    labels: tuple[str, str],
    origin: Origin,
    path: str | os.PathLike[str] | None,
    ax: Axes | None,
    at_risk: pd.Series | None = None,
) -> Figure:
    """Each `group`'s curve and its limits, with any numbers at risk by group and time."""
    groups = whole["group"].nunique()
    height = np.clip(0.22 * groups, 3.6, 12) + 0.2 * (groups + 1) * (at_risk is not None)
    figure, axes = canvas(ax, (6.5, height))
    key = _draw(axes, whole, naive, origin)
    axes.set(xlabel=text(labels[0]), ylabel=text(labels[1]))
    if at_risk is not None:
        _table_beneath(axes, at_risk)
    if ax is not None:
        legend(ax, key, loc="best", handlelength=3)
    elif len(key) <= _KEYS_IN_A_ROW:
        legend(figure, key, loc="outside upper center", ncols=len(key), handlelength=3)
    else:
        legend(figure, key, loc="outside right upper", handlelength=3)
    save_plot(figure, path)
    return figure


def incidence_plot(
    whole: pd.DataFrame,
    cause: Label,
    labels: tuple[str, str],
    start: float,
    path: str | os.PathLike[str] | None,
    ax: Axes | None,
) -> Figure:
    """The incidence is in `survival`, and any uncorrected one in `naive`."""
    causes = list(whole["cause"].unique())
    if cause is not None and str(cause) not in map(str, causes):
        raise JaxlinkError(f"No cause is {quoted(cause)}. The causes are {listed(causes)}.")
    parts = {
        name: rows
        for name, rows in whole.groupby("cause", sort=False)
        if cause is None or str(name) == str(cause)
    }
    if ax is not None and len(parts) > 1:
        named = whole["cause"].astype(str)
        parts = {
            "": whole.assign(
                group=named if whole["group"].nunique() == 1 else whole["group"] + ", " + named
            )
        }
    if ax is None:
        figure, each = panels(len(parts), balanced_columns(len(parts), 3), (2.8, 2.8), sharey=True)
    else:
        figure, each = canvas(ax, (0, 0))[0], [ax]
    for axes, (name, rows) in zip(each, parts.items(), strict=True):
        naive = rows.assign(survival=rows["naive"]) if "naive" in rows else rows[:0]
        key = _draw(axes, rows, naive, (start, 0))
        axes.set(title=text(name, 30), xlabel=text(labels[0]))
        axes.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
    each[0].set(ylabel=text(labels[1], 21), ylim=(0, None))
    place = {"loc": "best"} if ax else {"loc": "outside lower center", "ncols": min(len(key), 4)}
    legend(ax or figure, key, handlelength=3, **place)
    save_plot(figure, path)
    return figure


def _draw(
    axes: Axes, whole: pd.DataFrame, naive: pd.DataFrame, origin: Origin
) -> list[tuple[str, Line2D]]:
    key = []
    for place, (group, rows) in enumerate(whole.groupby("group", sort=False)):
        colour, name = COLOURS[place % len(COLOURS)], text(group, 30)
        time, value, lower, upper = _visible_steps(rows, origin)
        dashes = DASHES[place % len(DASHES)]
        (line,) = axes.step(time, value, where="post", color=colour, linestyle=dashes, label=name)
        key.append((name, line))
        axes.fill_between(time, lower, upper, step="post", alpha=0.15, linewidth=0, color=colour)
        own = naive[naive["group"] == group]
        # In grey the dotted curves look alike, so each shares a marker with its own group's.
        marks: dict[str, Any] = {"marker": MARKERS[place % len(MARKERS)], "markevery": 0.2, "ms": 4}
        time, value, *_ = _visible_steps(own, origin)
        if len(own):
            line.set(**marks)
            axes.step(time, value, color=colour, mfc="white", **marks, **_UNCORRECTED)
    if len(naive):
        key.append(("no correction", axes.step([], [], color="#444444", **_UNCORRECTED)[0]))
    axes.set_xlim(left=origin[0])
    return key


def _table_beneath(axes: Axes, at_risk: pd.Series) -> None:
    """As text that hangs from the axes, so that it needs no axes of its own."""

    def write(words: str, x: float, row: int, units: str, **look: Any) -> None:
        shift = -22 * (units != "data"), -42 - _LINE * row
        place: Any = {"xycoords": (units, "axes fraction"), "textcoords": "offset points"}
        axes.annotate(
            words, (x, 0), shift, va="top", size=9, annotation_clip=False, **place, **look
        )

    times = at_risk.index.unique("time")
    axes.set_xticks(times, [f"{time:g}" for time in times])
    write("At risk", 0, 0, "axes fraction", ha="right", weight="bold")
    for row, (group, numbers) in enumerate(at_risk.groupby("group", sort=False), 1):
        write(text(group, 200)[:30], 0, row, "axes fraction", ha="right")
        for (_, time), number in numbers.items():
            write(f"{max(round(number), 0):,}", time, row, "data", ha="center")


def _visible_steps(rows: pd.DataFrame, origin: Origin) -> np.ndarray:
    """A million steps that no eye can part would only swell the file."""
    first = [origin[0], *[origin[1]] * 3]
    steps = np.vstack(
        [first, rows[["time", "survival", "lower", "upper"]].dropna().to_numpy(float)]
    ).T
    levels = np.round(steps[1:] / (_FINEST * (np.ptp(steps[1]) or 1)))
    is_shown = np.append(True, np.diff(levels).any(axis=0))
    is_shown[-1] = True
    return steps[:, is_shown]
