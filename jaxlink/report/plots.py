"""Plots by name. Each result's own `plot` draws the same."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxlink.analysis.compare import Comparison
from jaxlink.analysis.sensitivity.result import Sensitivity
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.estimand.estimates import Estimates
from jaxlink.estimand.regression.fit import Fit
from jaxlink.estimand.result import Path, limits_heading
from jaxlink.estimand.survival.kaplan_meier import KaplanMeier
from jaxlink.plots.intervals import intervals_plot
from jaxlink.report.side_by_side import by_heading


def forest_plot(
    comparison: Comparison | Estimates | Mapping[str, Estimates],
    path: Path = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Draw estimates and their intervals: of several methods, of one fit, or of several.

    Args:
        comparison: What `compare` returned, which gets a panel for each term but the intercept. Or
            a fit, which is drawn beside its naive version. Or several by name, on one axis.
        path: A file to save it in: .png, .svg or .pdf.
        alpha: One less the level of the intervals.
        ax: Matplotlib axes, on which every term is then drawn.

    Returns:
        A matplotlib figure.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> crude, adjusted = (jl.fit(f"admitted ~ smoker{more}", links) for more in ("", " + age"))
        >>> figure = jl.forest_plot({"Crude": crude, "Adjusted": adjusted}, "forest.png")
    """
    if isinstance(comparison, Fit) and ax is None:
        comparison = Comparison({fit.method: fit for fit in (comparison.naive, comparison)}, {})
    if isinstance(comparison, Comparison):
        return comparison.plot(path, ax=ax, alpha=alpha)
    if isinstance(comparison, Estimates):
        return Estimates.plot(comparison, path, ax=ax, alpha=alpha)
    _require(comparison, Mapping | list | tuple, "fit or compare")
    shown = {name: model._for_a_paper(alpha) for name, model in by_heading(comparison).items()}
    first = next(iter(shown.values()))
    if len(kinds := {each.kind for each in shown.values()}) > 1:
        if not all(each.are_ratios for each in shown.values()):
            raise JaxlinkError(f"{listed(sorted(kinds))} cannot share an axis. Draw them apart.")
        first = first._replace(kind="ratio")
    both = {heading: list(each.series.values()) for heading, each in shown.items()}
    series = {heading: own[0] for heading, own in both.items()}
    naive = {name: own[1] for name, own in both.items() if own[1:]}
    xlabel = limits_heading(first.kind, alpha)
    return intervals_plot(series, xlabel, path, ax, are_ratios=first.are_ratios, uncorrected=naive)


def survival_plot(curves: KaplanMeier, path: Path = None, *, ax: Axes | None = None) -> Figure:
    """Draw each whole survival curve and its limits. Uncorrected curves are dotted.

    Args:
        curves: What `kaplan_meier` returned.
        path: A file to save it in: .png, .svg or .pdf.
        ax: Matplotlib axes to draw on.

    Returns:
        A matplotlib figure.

    Examples:
        >>> table = jl.example_links().assign(years=np.arange(5000) % 9 + 1)
        >>> curves = jl.kaplan_meier("Surv(years, admitted) ~ smoker", table, review="is_match")
        >>> figure = jl.survival_plot(curves, "curves.png")
    """
    _require(curves, KaplanMeier, "kaplan_meier")
    return curves.plot(path, ax=ax)


def sensitivity_plot(found: Sensitivity, path: Path = None, *, term: str | None = None) -> Figure:
    """Draw an estimate and its limits as each rate of error alone rises.

    Args:
        found: What `sensitivity` returned.
        path: A file to save it in: .png, .svg or .pdf.
        term: The coefficient. By default that of the summary.

    Returns:
        A matplotlib figure, with a panel for each rate.

    Examples:
        >>> found = jl.sensitivity("admitted ~ smoker + age", jl.example_links())
        >>> figure = jl.sensitivity_plot(found, "rates.png", term="age")
    """
    _require(found, Sensitivity, "sensitivity")
    return found.plot(path, term=term)


def _require(given: object, kind: Any, maker: str) -> None:
    if not isinstance(given, kind):
        raise JaxlinkError(f"This plot draws what {maker} returns, not a {type(given).__name__}.")
