"""Plots of a simulation study. Each is a Figure of its own, unknown to pyplot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxlink.core.plots import GUIDE, balanced_columns, legend, panels, text
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.model.model import chosen_term
from jaxlink.simulation.study.measures import critical_value
from jaxlink.simulation.study.study import Study

# The part of a study that one plot shows, and a look for each method.


# Okabe and Ito's colours, which stay distinct under colour blindness, and three more.
_COLOURS = ("#7f7f7f", "#222222", "#56b4e9", "#e69f00", "#0072b2", "#d55e00", "#009e73", "#cc79a7")
_MORE_COLOURS = ("#882255", "#999933", "#332288")
_MARKERS = "osD^vPh<>"


@dataclass(frozen=True)
class View:
    """The part of a study that one plot shows."""

    study: Study
    term: str
    methods: list[str]
    positions: list[int]
    references: dict[str, str]  # what each method is compared with

    def look(self, method: str) -> dict[str, Any]:
        """By its place in the study, so that a method looks the same in every plot."""
        place, colours = self.study.methods.index(method), _COLOURS + _MORE_COLOURS
        return {"color": colours[place % len(colours)], "marker": _MARKERS[place % len(_MARKERS)]}

    def name(self, method: str) -> str:
        has_own = len(set(self.references.values())) > 1
        return text(f"{method} against {self.references[method]}" if has_own else method, 45)

    def errors(self, position: int, method: str) -> tuple[np.ndarray, np.ndarray]:
        """Estimate minus truth, and the standard error, of the fits that converged."""
        scenario, results = self.study.record.scenarios[position], self.study.results[position]
        column, index = self.study.methods.index(method), scenario.terms.index(self.term)
        kept = results.status[:, column] == 0
        error = results.params[kept, column, index] - scenario.truth[index]
        return error, results.bse[kept, column, index]


def name_methods(axes: Axes, view: View) -> None:
    """One method to a row, from the top down."""
    axes.set_yticks(range(len(view.methods)), [view.name(method) for method in view.methods])
    axes.set_ylim(len(view.methods) - 0.4, -0.6)
    axes.grid(False, axis="y")


# Plots of the replicates themselves: their intervals, and how their estimates are spread.


_MOST_INTERVALS = 400
_COVERS, _MISSES = "#9ecae9", "#d55e00"


def zip_plot(view: View) -> Figure:
    """Intervals ranked by |error| / SE, so that those that miss the truth come to the top."""
    critical, several = critical_value(0.95), len(view.positions) > 1
    cells = [(position, method) for position in view.positions for method in view.methods]
    columns = len(view.methods) if several else balanced_columns(len(cells), 4)
    figure, axes = panels(len(cells), columns, (2.3, 2.4), sharey=True)
    for row, position in enumerate(view.positions):
        own_axes, reach = axes[row * len(view.methods) :][: len(view.methods)], 0.0
        for each, method in zip(own_axes, view.methods, strict=True):
            error, se = view.errors(position, method)
            each.set_title(text(method, 26) + "\nno fit converged", fontsize=10)
            if not len(error):
                continue
            covers = np.abs(error) <= critical * se
            with np.errstate(all="ignore"):
                ranked = np.argsort(np.abs(error) / se)
            count = min(len(error), _MOST_INTERVALS)
            centiles = (np.arange(count) + 0.5) / count
            shown = ranked[(centiles * len(error)).astype(int)]
            low, high = error[shown] - critical * se[shown], error[shown] + critical * se[shown]
            colours = [_COVERS if flag else _MISSES for flag in covers[shown]]
            each.hlines(100 * centiles, low, high, colors=colours, linewidth=0.6)
            each.set_title(f"{text(method, 26)}\ncovers {covers.mean():.1%}", fontsize=10)
            reach = max(reach, np.quantile(np.maximum(-low, high), 0.99))
        for each in own_axes:
            each.axvline(0, **GUIDE | {"zorder": 3})
            each.axhline(95, **GUIDE | {"zorder": 3})
            each.set(xlim=(-1.1 * (reach or 1), 1.1 * (reach or 1)), ylim=(0, 100))
            each.grid(False)
        if several:
            own_axes[0].set_ylabel(text(view.study.scenarios[position], 28), fontsize=9)
    where = "" if several else f" in {view.study.scenarios[view.positions[0]]}"
    title = f"95% intervals for {view.term}, less its true value{where and ','}{where}"
    figure.suptitle(text(title, int(10 * figure.get_figwidth())), fontsize=12)
    figure.supylabel("centile of |error| / SE", fontsize=10)
    key = [Patch(color=_COVERS, label="covers"), Patch(color=_MISSES, label="misses")]
    figure.legend(handles=key, loc="outside lower center", ncols=2, frameon=False, fontsize=9.5)
    return figure


def distribution_plot(view: View) -> Figure:
    """A histogram of each method's estimates, above the middle 95% and the median."""
    count, size = len(view.positions), (3.3, 0.42 * len(view.methods) + 0.7)
    figure, axes = panels(count, balanced_columns(count, 3), size, sharey=True)
    for each, position in zip(axes, view.positions, strict=True):
        scenario = view.study.record.scenarios[position]
        true = scenario.truth[scenario.terms.index(view.term)]
        for row, method in enumerate(view.methods):
            estimates, colour = view.errors(position, method)[0] + true, view.look(method)["color"]
            if not len(estimates):
                continue
            # A few wild estimates would squeeze all the others into one bar.
            start, low, median, high, stop = np.quantile(
                estimates, [0.002, 0.025, 0.5, 0.975, 0.998]
            )
            bins = int(np.clip(len(estimates) ** 0.5, 5, 40))
            counts, edges = np.histogram(estimates, bins, (start - 1e-9, stop + 1e-9))
            base, heights = row + 0.3, 0.75 * counts / max(counts.max(), 1)
            each.stairs(base - heights, edges, baseline=base, fill=True, color=colour, alpha=0.55)
            each.plot([low, high], [base, base], color=colour, linewidth=1.6)
            each.plot(median, base, "o", color=colour, markersize=4)
        each.axvline(true, **GUIDE)
        each.use_sticky_edges = False
        each.set_title(text(scenario.label, 40 if count > 1 else 70), fontsize=10)
        name_methods(each, view)
    figure.suptitle(
        text(f"Sampling distributions of the estimate for {view.term}", 90), fontsize=12
    )
    figure.supxlabel(
        "Dashed: the true value. Bar and dot: the middle 95% and median.", fontsize=9.5
    )
    return figure


# One measure across a study's grid, with its Monte Carlo error.


# At a bias of half its standard error, a 95% interval covers 92%.
_NOTABLE_BIAS = 0.5
_NOTABLE_FAILURES = 0.1
_MOST_COLUMNS = 5


class _Measure(NamedTuple):
    column: str
    title: str
    target: float
    is_ratio: bool = False


GRID_PLOTS: dict[str, _Measure] = {
    "efficiency": _Measure("rel_efficiency", "Efficiency for {term}: variance of {reference} "
                           "over the method's", 1, is_ratio=True),
    "mse": _Measure("mse_efficiency", "Accuracy for {term}: mean squared error of {reference} "
                    "over the method's", 1, is_ratio=True),
    "coverage": _Measure("coverage", "Coverage of 95% intervals for {term}", 0.95),
    "bias": _Measure("bias", "Bias for {term}", 0),
    "failures": _Measure("failure_rate", "Share of fits that failed", 0),
}  # fmt: skip


def grid_plot(view: View, kind: str, x: str | None) -> Figure:
    measure = GRID_PLOTS[kind]
    references = list(dict.fromkeys(view.references.values()))
    rows = pd.concat([_rows(view, measure, each) for each in references]).sort_index()
    axes_names = [name for name in view.study.record.axes if rows[name].nunique() > 1]
    if x is not None and x not in axes_names:
        raise JaxlinkError(
            f"x is {quoted(x)}, but what varies is: {listed(axes_names) or 'nothing'}."
        )
    if rows.duplicated([*axes_names, "method"]).any():
        x, axes_names = None, ["scenario"]
    elif x is None and axes_names:
        x = max(axes_names, key=lambda name: (_is_numeric(rows[name]), rows[name].nunique()))
    facets = [name for name in axes_names if name != x]
    groups = [rows] if not facets else [own for _, own in rows.groupby(facets, sort=False)]
    columns = balanced_columns(len(groups), 3)
    if len(facets) > 1 and rows[facets[-1]].nunique() <= _MOST_COLUMNS:
        columns = rows[facets[-1]].nunique()
    size = (
        (3.1, 2.6 if len(groups) > columns else 3.3) if x else (3.1, 0.3 * len(view.methods) + 0.5)
    )
    figure, axes = panels(len(groups), columns, size, sharex=True, sharey=True)
    floor = _coverage_floor(rows) if kind == "coverage" else -np.inf
    for each, own in zip(axes, groups, strict=True):
        each.set_title(text(", ".join(_named(name, own) for name in facets), 40), fontsize=10)
        _draw(
            axes=each,
            view=view,
            rows=own,
            measure=measure,
            x=x,
            levels=list(rows[x].unique()) if x else [],
            floor=floor,
        )
    _value_axis(axes[0], "y" if x else "x", measure, rows, floor)
    reference = references[0] if len(references) == 1 else "the reference"
    title = measure.title.format(term=view.term, reference=reference)
    figure.suptitle(text(title, int(10 * figure.get_figwidth())), fontsize=12)
    if x:
        for each in axes[-columns:]:
            each.set_xlabel(x.replace("_", " "))
    _legend(figure, view, rows, floor, with_methods=x is not None)
    return figure


def _rows(view: View, measure: _Measure, reference: str) -> pd.DataFrame:
    rows = view.study.summary(reference=reference)
    often_failed = rows["failed"] > _NOTABLE_FAILURES * rows["reps"]
    troubled = rows["scenario"][often_failed & (rows["method"] == reference)]
    labels = [view.study.scenarios[position] for position in view.positions]
    methods = [method for method in view.methods if view.references[method] == reference]
    is_shown = rows["scenario"].isin(labels) & rows["method"].isin(methods)
    rows = rows[is_shown & (rows["term"] == view.term)]
    rate = rows["failed"] / rows["reps"]
    rows = rows.assign(
        failure_rate=rate, failure_rate_mcse=(rate * (1 - rate) / rows["reps"]) ** 0.5
    )
    # The variance flatters a biased method, so those points are marked.
    is_biased = rows["bias"].abs() - 2 * rows["bias_mcse"] > _NOTABLE_BIAS * rows["emp_se"]
    # So does leaving out the data sets on which it, or the reference, failed.
    is_selected = (rate > _NOTABLE_FAILURES) & (measure.column != "failure_rate")
    if measure.is_ratio:
        is_selected |= rows["scenario"].isin(troubled)
    return rows.assign(
        often_failed=is_selected,
        value=rows[measure.column],
        margin=1.96 * rows[f"{measure.column}_mcse"].fillna(0),
        hollow=is_biased & ~is_selected & (measure.column == "rel_efficiency"),
    )


def _draw(
    axes: Axes,
    view: View,
    rows: pd.DataFrame,
    measure: _Measure,
    x: str | None,
    levels: list[Any],
    floor: float,
) -> None:
    """Methods as lines along `x`; or, with no `x`, as one row each."""
    for order, method in enumerate(view.methods):
        own, look = rows[rows["method"] == method], view.look(method)
        if x is None:
            place = np.full(len(own), float(order))
        else:
            levels = sorted(levels) if _is_numeric(pd.Series(levels)) else levels
            own = own.iloc[np.argsort([levels.index(level) for level in own[x]])]
            # A small sideways step keeps the error bars of equal values apart.
            step = 0.035 * (order - (len(view.methods) - 1) / 2)
            place = np.array([levels.index(level) + step for level in own[x]])
        is_off = (own["value"] < floor).to_numpy()
        value = np.where(is_off, floor, own["value"])
        margin = np.where(is_off, 0, own["margin"])
        bars = axes.vlines if x else axes.hlines
        bars(place, value - margin, value + margin, color=look["color"], linewidth=1)
        points = np.array([place, value] if x else [value, place])
        if x:
            axes.plot(place, np.where(is_off, np.nan, value), color=look["color"], linewidth=1.4)
        for point, off, hollow, failed in zip(
            points.T, is_off, own["hollow"], own["often_failed"], strict=True
        ):
            style: dict[str, Any] = look | {
                "markersize": 5,
                "markerfacecolor": "white" if hollow else None,
            }
            if off or failed:
                style = look | {
                    "marker": _off_scale(x is not None) if off else "x",
                    "markersize": 8,
                }
            axes.plot(*point, **style, zorder=3)
    if x is None:
        axes.axvline(measure.target, **GUIDE)
        name_methods(axes, view)
    else:
        axes.axhline(measure.target, **GUIDE)
        width = max(36 // len(levels), 8)
        axes.set_xticks(range(len(levels)), [text(_level(level), width) for level in levels])
        axes.set_xlim(-0.35, len(levels) - 0.65)
        axes.grid(False, axis="x")


def _value_axis(
    axes: Axes, which: str, measure: _Measure, rows: pd.DataFrame, floor: float
) -> None:
    axis, values = getattr(axes, f"{which}axis"), rows["value"][rows["value"] > 0]
    if measure.is_ratio and max(values.max(), 1) > 3 * min(values.min(), 1):
        low, high = min(values.min(), 1) / 1.3, max(values.max(), 1) * 1.3
        axes.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
        steps = (
            (1, 1.5, 2, 3, 5, 7) if high < 15 * low else (1, 2, 5) if high < 300 * low else (1, 3)
        )
        axis.set_major_locator(ticker.LogLocator(subs=steps if high < 1e4 * low else (1,)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())
    elif measure.column in ("coverage", "failure_rate"):
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda share, _: f"{100 * share:z.4g}%")
        if measure.column == "failure_rate" and not len(values):
            axes.set(**{f"{which}lim": (-0.0005, 0.01)})


def _coverage_floor(rows: pd.DataFrame) -> float:
    """Cut the axis above a method that hardly ever covers, or the rest cannot be told apart."""
    usable = rows["value"][rows["value"] >= 0.8]
    if len(usable) < len(rows) / 2:
        return -np.inf
    return min(float((usable - rows["margin"]).min()), 0.91) - 0.01


def _legend(
    figure: Figure, view: View, rows: pd.DataFrame, floor: float, *, with_methods: bool
) -> None:
    entries = [(view.name(name), view.look(name)) for name in view.methods if with_methods]
    grey = {"color": "#666666", "linestyle": "none"}
    if rows["hollow"].any():
        entries.append(("biased by over ½ SE", grey | {"marker": "o", "markerfacecolor": "white"}))
    if rows["often_failed"].any():
        entries.append((f"over {_NOTABLE_FAILURES:.0%} of fits failed", grey | {"marker": "x"}))
    if (rows["value"] < floor).any():
        entries.append(("off the scale", grey | {"marker": _off_scale(with_methods)}))
    entries.append(("95% Monte Carlo interval", grey | {"marker": "|" if with_methods else "_"}))
    inches = 0.6 + 0.07 * max(len(line) for label, _ in entries for line in label.split("\n"))
    legend(
        figure,
        [(label, Line2D([], [], linewidth=1.4, **style)) for label, style in entries],
        loc="outside lower center",
        ncols=balanced_columns(len(entries), max(int(figure.get_figwidth() / inches), 1)),
        fontsize=9.5,
    )


def _off_scale(is_vertical: bool) -> str:
    return r"$\downarrow$" if is_vertical else r"$\leftarrow$"


def _is_numeric(values: pd.Series) -> bool:
    return all(isinstance(value, Real) for value in values)


def _level(value: float | str) -> str:
    return f"{value:,.10g}" if isinstance(value, Real) else str(value)


def _named(name: str, rows: pd.DataFrame) -> str:
    level = _level(rows[name].iloc[0])
    return level if name == "scenario" else f"{name.replace('_', ' ')} {level}"


# Plots of a simulation study


_REPLICATE_PLOTS = {"zip": zip_plot, "distribution": distribution_plot}
KINDS = (*GRID_PLOTS, *_REPLICATE_PLOTS)
_MOST_PANELS = 120


def plot_study(
    study: Study,
    kind: str = "efficiency",
    *,
    term: str | None = None,
    methods: Sequence[str] | None = None,
    reference: str | Mapping[str, str] | None = None,
    scenario: int | str | Sequence[int | str] | None = None,
    x: str | None = None,
) -> Figure:
    """Draw one view of a study. Save it with `figure.savefig(path)`.

    Args:
        study: What `simulate` or `load_study` returned.
        kind: "efficiency", "mse", "coverage", "bias" or "failures" across the grid; "zip" or
            "distribution" for the replicates of each scenario.
        term: The coefficient; by default the first slope.
        methods: Those to show, in order; by default all.
        reference: The method that "efficiency" and "mse" compare with, or a dict that gives each
            method to show its own.
        scenario: The label or position of one scenario, or a list of them; by default all.
        x: The setting along the horizontal axis. The others make the panels.

    Returns:
        A matplotlib figure.

    Examples:
        >>> study = jl.simulate("E", ["naive", "reviewed"], reps=100)
        >>> jl.plot_study(study, "coverage").savefig("coverage.png")
    """
    require_study(study)
    if kind not in KINDS:
        raise JaxlinkError(f"Unknown plot {quoted(kind)}. Choose from {', '.join(KINDS)}.")
    terms = study.terms
    term = chosen_term(terms) if term is None else term
    own = reference if isinstance(reference, Mapping) else dict.fromkeys(study.methods, reference)
    shown = list(own) if methods is None else _several(methods)
    if not shown or not set(shown) <= set(study.methods):
        raise JaxlinkError(f"Choose methods from {listed(study.methods, 12)}, not {shown!r}.")
    chosen = range(len(study.scenarios)) if scenario is None else _several(scenario)
    positions = [study.position(each) for each in chosen]
    positions = [each for each in positions if term in study.record.scenarios[each].terms]
    if not positions:
        raise JaxlinkError(f"No scenario shown has the term {quoted(term)}. Try {listed(terms)}.")
    references = {method: study.reference(own.get(method)) for method in shown}
    view = View(study, term, shown, positions, references)
    if kind in GRID_PLOTS:
        return grid_plot(view, kind, x)
    if x is not None:
        raise JaxlinkError(f"A {kind} plot has no setting along its axis. Leave x out.")
    if len(positions) * (len(shown) if kind == "zip" else 1) > _MOST_PANELS:
        raise JaxlinkError(f"That is over {_MOST_PANELS} panels. Choose some with scenario=.")
    return _REPLICATE_PLOTS[kind](view)


def require_study(study: object) -> None:
    if not isinstance(study, Study):
        raise JaxlinkError(
            f"Give the study that simulate or load_study returns, not a {type(study).__name__}."
        )


def _several(given: object) -> list[Any]:
    return list(dict.fromkeys(given)) if isinstance(given, list | tuple | range) else [given]
