"""`forest_plot`: the estimates of one fit, of several, or of several methods."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxlink.core.estimates import Estimates
from jaxlink.core.plots import intervals_plot
from jaxlink.core.result import Path, limits_heading, require_made_by
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.regression.compare import Comparison
from jaxlink.regression.result import Fit
from jaxlink.regression.side_by_side import by_heading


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
    require_made_by(comparison, Mapping | list | tuple, "fit or compare")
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
