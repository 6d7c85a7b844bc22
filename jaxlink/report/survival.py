"""A plot of Kaplan-Meier curves."""

import os
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxlink.analysis.kaplan_meier import KaplanMeier
from jaxlink.report.files import save_plot
from jaxlink.report.style import panels, text

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222")


def survival_plot(curves: KaplanMeier, path: str | os.PathLike[str] | None = None) -> Figure:
    """Each curve with its limits, saved to `path` if one is given. Naive curves are dotted."""
    figure, (axes,) = panels(1, 1, (6.5, 3.6))
    naive = curves.naive if curves._fit.is_corrected else curves.table[:0]
    for place, (group, rows) in enumerate(curves.table.groupby("group", sort=False)):
        look: dict[str, Any] = {"color": _COLOURS[place % len(_COLOURS)]}
        time, survival, lower, upper = _from_the_start(rows)
        axes.step(time, survival, where="post", label=text(group, 30), **look)
        axes.fill_between(time, lower, upper, step="post", alpha=0.15, linewidth=0, **look)
        axes.step(*_from_the_start(naive[naive["group"] == group])[:2], ":", where="post", **look)
    if len(naive):
        axes.plot([], [], ":", color="#444444", label="no correction")
    axes.set(xlabel="time", ylabel=f"survival, with {100 * (1 - curves.alpha):g}% limits")
    axes.set_xlim(left=0)
    figure.legend(loc="outside right upper", frameon=False)
    save_plot(figure, path)
    return figure


def _from_the_start(rows: pd.DataFrame) -> np.ndarray:
    known = rows.dropna().sort_values("time")[["time", "survival", "lower", "upper"]]
    return np.vstack([[0, 1, 1, 1], known]).T
