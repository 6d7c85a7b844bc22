"""What all plots share, and the plot of estimates with their limits. This loads matplotlib."""

import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import CARETDOWN, CARETLEFT, MarkerStyle
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.tables.write.files import check_folder
from jaxlink.tables.write.whole import output_file

# What all plots share: panels, guide lines and safe text.


# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222")
BLUE, ORANGE, GREY = *COLOURS[:2], "#888888"
# So that groups can be told apart in grey too. Dots are kept for uncorrected values.
DASHES: tuple[Any, ...] = ("-", (0, (6, 2)), (0, (6, 1.5, 1.5, 1.5)), (0, (3, 1.2)), (0, (12, 2)))
MARKERS = "osD^vP"
GUIDE: dict[str, Any] = {"color": "#444", "linewidth": 0.8, "linestyle": (0, (4, 3)), "zorder": 1}


def text(name: object, width: int = 60) -> str:
    """A user's name as a label. Matplotlib would read what lies between dollars as a formula."""
    wrapped = textwrap.fill(plain(name), width, max_lines=4, placeholder="…")
    return wrapped.replace("$", r"\$")


def legend(figure: Figure | Axes, entries: Sequence[tuple[str, Artist]], **look: Any) -> None:
    """Labels are set afterwards, since matplotlib hides any that begin with an underscore."""
    drawn = figure.legend([a for _, a in entries], [" "] * len(entries), frameon=False, **look)
    for place, (label, _) in zip(drawn.get_texts(), entries, strict=True):
        place.set_text(label)


def panels(
    count: int, columns: int, size: tuple[float, float], **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows, each of about `size` inches."""
    rows = math.ceil(count / columns)
    inches = max(columns * size[0] + 0.8, 7), rows * size[1] + 1.1
    figure = Figure(figsize=inches, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in range(count, len(axes)):
        axes[spare].remove()
        axes[spare - columns].tick_params(labelbottom=True)
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
        each.spines[["left", "bottom"]].set_color("#888888")
        each.tick_params(labelsize=9, color="#888888")
        each.grid(color="#ebebeb", linewidth=0.7)
        each.set_axisbelow(True)
    return figure, axes[:count]


def balanced_columns(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / most))


def canvas(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    """The caller's axes, or new ones of about `size` inches."""
    if ax is None:
        figure, (ax,) = panels(1, 1, size)
        return figure, ax
    return ax.figure.figure, ax  # type: ignore[return-value]


# A plot as a file.


_SUFFIXES = (".png", ".svg", ".pdf")


def save_plot(figure: Figure, path: str | os.PathLike[str] | None) -> None:
    if path is not None:
        check_plot_path(path)
        with output_file(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


def check_plot_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise JaxlinkError(f"A plot's file name must end in {', '.join(_SUFFIXES)}.")
    check_folder(path)


# Estimates as points, with their limits as lines.


_MOST_COLUMNS = 3
_UNCORRECTED = "no correction"


def intervals_plot(
    series: Mapping[str, pd.DataFrame],
    xlabel: str,
    path: str | os.PathLike[str] | None = None,
    ax: Axes | None = None,
    *,
    are_ratios: bool = False,
    uncorrected: Mapping[str, pd.DataFrame] = {},
) -> Figure:
    """Each frame has `estimate`, `lower` and `upper`. Rows of the same name are drawn together.

    A series that is in `uncorrected` too gets a hollow mark there.
    """
    names = list(dict.fromkeys(name for frame in series.values() for name in frame.index))
    figure, axes = canvas(ax, (6, min((0.14 + 0.16 * len(series)) * len(names) + 0.3, 40)))
    key = []
    for number, (name, frame) in enumerate(series.items()):
        places = np.array([names.index(each) for each in frame.index], float)
        places += 0.7 * (number - (len(series) - 1) / 2) / len(series)
        colour = GREY if name == _UNCORRECTED else COLOURS[number % len(COLOURS)]
        axes.hlines(places, frame["lower"], frame["upper"], colour, linewidth=1.6)
        if are_ratios:
            mark_zeros(axes, places, frame, colour)
        face, marker = "white" if colour == GREY else colour, MARKERS[number % len(MARKERS)]
        (points,) = axes.plot(frame["estimate"], places, marker, color=colour, mfc=face, ms=5)
        key.append((text(name, 30), points))
        if name in uncorrected:
            values = uncorrected[name]["estimate"].reindex(frame.index)
            axes.plot(values, places, marker, color=colour, mfc="white", ms=5)
    if uncorrected:
        key.append((_UNCORRECTED, Line2D([], [], color=GREY, marker="o", mfc="white", ls="")))
    axes.set_yticks(range(len(names)), [text(name, 40) for name in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=xlabel)
    axes.grid(False, axis="y")
    if are_ratios:
        axes.axvline(1, **GUIDE)
        as_ratios(axes)
    elif axes.get_xlim()[0] < 0 < axes.get_xlim()[1]:
        axes.axvline(0, **GUIDE)
    if len(key) > 1 and ax is None:
        legend(figure, key, loc="outside lower center", ncols=min(len(key), 4))
    elif len(key) > 1:
        legend(axes, key)
    save_plot(figure, path)
    return figure


def mark_zeros(
    axes: Axes, places: np.ndarray, frame: pd.DataFrame, colour: str, along: str = "x"
) -> None:
    """A log scale has no place for a limit of 0, so its line runs to an arrow at the edge."""
    if not len(at := places[frame["lower"].to_numpy() <= 0]):
        return
    # Matplotlib overlooks the other end of such a line when it sets the scale.
    values = frame[["estimate", "lower", "upper"]].to_numpy()
    reach = np.outer(values[values > 0], [0.5, 1]).reshape(-1, 1).repeat(2, axis=1)
    axes.update_datalim(reach, updatex=along == "x", updatey=along == "y")
    if along == "x":
        points, marker, edge = (0 * at, at), MarkerStyle(CARETLEFT), axes.get_yaxis_transform()
    else:
        points, marker, edge = (at, 0 * at), MarkerStyle(CARETDOWN), axes.get_xaxis_transform()
    axes.add_artist(Line2D(*points, ls="", marker=marker, color=colour, ms=7, transform=edge))


def as_ratios(axes: Axes, along: str = "x") -> None:
    axes.set(**{f"{along}scale": "log"})
    axis = axes.xaxis if along == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    if high / low > 8:
        axis.set_major_locator(LogLocator(subs=(1.0,) if high / low > 1000 else (1.0, 2.0, 5.0)))
    else:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_locator(NullLocator())


def methods_plot(
    table: pd.DataFrame,
    is_naive: list[bool],
    xlabel: str,
    null: float,
    path: str | os.PathLike[str] | None,
) -> Figure:
    """A panel for each `term`, with a row for each `method`. A dotted line marks the naive one."""
    terms = [term for term in table["term"].unique() if term != "Intercept"] or ["Intercept"]
    size = (3, 0.5 + 0.3 * len(is_naive))
    figure, each = panels(len(terms), min(len(terms), _MOST_COLUMNS), size, sharey=True)
    places, colours = np.arange(len(is_naive)), np.where(is_naive, GREY, BLUE).tolist()
    for panel, term in zip(each, terms, strict=True):
        shown = table[table["term"] == term]
        panel.hlines(places, shown["lower"], shown["upper"], colours, linewidth=2)
        panel.scatter(shown["coef"], places, c=colours, zorder=3)
        for value in shown["coef"][is_naive]:
            panel.axvline(value, color=GREY, linestyle=":", linewidth=1)
        if shown["lower"].min() < null < shown["upper"].max():
            panel.axvline(null, **GUIDE)
        panel.set_yticks(places, [text(name) for name in shown["method"]])
        panel.set(title=text(term, 30), xlabel=xlabel, ylim=(len(shown) - 0.5, -0.5))
        panel.locator_params(axis="x", nbins=5)
    save_plot(figure, path)
    return figure
