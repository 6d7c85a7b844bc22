"""A plot of Kaplan-Meier curves."""

import os
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxlink.analysis.kaplan_meier import KaplanMeier
from jaxlink.report.files import save_plot
from jaxlink.report.style import legend, panels, require_result, text

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222")
_DASHES = ("-", "--", "-.")
_FINEST = 1e-4  # of the fall of a curve: far less than a pixel


def survival_plot(curves: KaplanMeier, path: str | os.PathLike[str] | None = None) -> Figure:
    """Each whole curve and its limits, saved to `path` if given. Naive curves are dotted."""
    require_result(curves, KaplanMeier, "kaplan_meier")
    whole, key = curves.at(None), []
    figure, (axes,) = panels(1, 1, (6.5, np.clip(0.22 * whole["group"].nunique(), 3.6, 12)))
    naive = curves.naive if curves._fit.is_corrected else whole[:0]
    for place, (group, rows) in enumerate(whole.groupby("group", sort=False)):
        look: dict[str, Any] = {"color": _COLOURS[place % len(_COLOURS)]}
        time, survival, lower, upper = _visible_steps(rows)
        dashes = _DASHES[place // len(_COLOURS) % len(_DASHES)]
        (line,) = axes.step(time, survival, dashes, where="post", label=text(group, 30), **look)
        key.append((text(group, 30), line))
        axes.fill_between(time, lower, upper, step="post", alpha=0.15, linewidth=0, **look)
        axes.step(*_visible_steps(naive[naive["group"] == group])[:2], ":", where="post", **look)
    if len(naive):
        key.append(("no correction", axes.plot([], [], ":", color="#444444")[0]))
    axes.set(xlabel="time", ylabel=f"survival, with {100 * (1 - curves.alpha):g}% limits")
    axes.set_xlim(left=0)
    legend(figure, key, loc="outside right upper")
    save_plot(figure, path)
    return figure


def _visible_steps(rows: pd.DataFrame) -> np.ndarray:
    """From time 0. A million steps that no eye can part would only swell the file."""
    steps = np.vstack([[0, 1, 1, 1], rows.dropna()[["time", "survival", "lower", "upper"]]]).T
    levels = np.round(steps[1:] / (_FINEST * (np.ptp(steps[1]) or 1)))
    is_shown = np.append(True, np.diff(levels).any(axis=0))
    is_shown[-1] = True
    return steps[:, is_shown]
