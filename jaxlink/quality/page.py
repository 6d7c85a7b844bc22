"""An audit as one page with plots."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxlink.core.page import escaped, image, write_page
from jaxlink.core.plots import BLUE, GUIDE, ORANGE, panels, text
from jaxlink.quality.result import Audit


def write_audit(audit: Audit, path: str | os.PathLike[str]) -> None:
    first, *tables = audit.tables()
    plots = []
    if audit.bands is not None:
        plots.append(_intervals(audit, audit.bands, list(audit.bands["band"])))
    if audit.groups is not None:
        names = audit.groups["column"].astype(str) + ": " + audit.groups["group"]
        plots.append(_intervals(audit, audit.groups, list(names)))
    if audit.calibration is not None:
        plots.append(_intervals(audit, audit.calibration, list(audit.calibration["band"])))
    if audit.thresholds is not None:
        plots.append(_thresholds(audit, audit.thresholds))
    if audit.balance is not None:
        plots.append(_differences(audit.balance))
    sections = {}
    for table, plot in zip(tables, plots, strict=True):
        sections[table.title] = f"{image(plot, table.title)}\n{replace(table, title='').to_html()}"
    notes = [*first.notes, "Precision is the share of the links that are true."]
    sections["Notes"] = "\n".join(f"<p>{escaped(note)}</p>" for note in notes)
    write_page(path, first.title, first.facts, sections)


def _intervals(audit: Audit, rows: pd.DataFrame, names: list[str]) -> Figure:
    figure, (axes,) = panels(1, 1, (7, 0.3 * len(rows) + 0.3))
    places = np.arange(len(rows))
    axes.hlines(places, rows["lower"], rows["upper"], BLUE, linewidth=2)
    axes.plot(rows["precision"], places, "o", color=BLUE, label=_with_limits(audit))
    if "linker_says" in rows:
        axes.plot(rows["linker_says"], places, "D", color=ORANGE, label="the linker's probability")
    else:
        axes.axvline(audit.precision, label="all links", **GUIDE)
    axes.set_yticks(places, [text(name, 40) for name in names])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _thresholds(audit: Audit, rows: pd.DataFrame) -> Figure:
    figure, (precision, kept) = panels(2, 2, (3.8, 2.2))
    errors = [rows["precision"] - rows["lower"], rows["upper"] - rows["precision"]]
    precision.errorbar(rows["threshold"], rows["precision"], np.abs(errors), fmt="o-", color=BLUE)
    precision.axhline(audit.precision, label="all links", **GUIDE)
    precision.legend(frameon=False, loc="lower right")
    kept.plot(rows["threshold"], rows["share_kept"], "o-", color=BLUE)
    for axes, title in ((precision, _with_limits(audit)), (kept, "links kept")):
        axes.set(title=title, xlabel="threshold")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _differences(rows: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(1, 1, (7, 0.3 * len(rows) + 0.3))
    axes.axvspan(-0.1, 0.1, color="#ebebeb", zorder=0)
    axes.axvline(0, **GUIDE)
    axes.plot(rows["difference"], np.arange(len(rows)), "o", color=BLUE)
    axes.set_yticks(np.arange(len(rows)), [text(name, 40) for name in rows["variable"]])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="linked less unlinked, in standard deviations")
    return figure


def _with_limits(audit: Audit) -> str:
    return f"precision, with {100 * (1 - audit.alpha):g}% limits"
