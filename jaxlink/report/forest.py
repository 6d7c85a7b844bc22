"""A forest plot of the methods side by side: one panel for each term."""

import os

import numpy as np
from matplotlib.figure import Figure

from jaxlink.analysis.compare import Comparison
from jaxlink.analysis.result import Fit
from jaxlink.escaping import plain
from jaxlink.report.files import save_plot
from jaxlink.report.style import require_result

_MOST_COLUMNS = 3


def forest_plot(
    comparison: Comparison | Fit, path: str | os.PathLike[str] | None = None, *, alpha: float = 0.05
) -> Figure:
    """Each method's estimate and interval, saved to `path` if one is given.

    The intercept is left out unless it is the only term. A dotted line marks the naive estimate.
    One fit is drawn beside its naive version.
    """
    if isinstance(comparison, Fit):
        comparison = Comparison({fit.method: fit for fit in (comparison.naive, comparison)}, {})
    require_result(comparison, Comparison, "fit or compare")
    table = comparison.table(alpha)
    if comparison.ratio_name is not None:
        table[["coef", "lower", "upper"]] = np.exp(table[["coef", "lower", "upper"]])
    terms = [term for term in table["term"].unique() if term != "Intercept"] or ["Intercept"]
    columns = min(len(terms), _MOST_COLUMNS)
    rows = -(-len(terms) // columns)
    size = (1.4 + 3 * columns, rows * (1.1 + 0.3 * len(comparison.fits)))
    figure = Figure(figsize=size, dpi=150, layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for panel in panels[len(terms) :]:
        panel.remove()
    is_naive = [not fit.is_corrected for fit in comparison.fits.values()]
    for panel, term in zip(panels, terms, strict=False):
        shown = table[table["term"] == term]
        places = np.arange(len(shown))
        colours = np.where(is_naive, "#888888", "#0072b2").tolist()
        panel.hlines(places, shown["lower"], shown["upper"], colours, linewidth=2)
        panel.scatter(shown["coef"], places, c=colours, zorder=3)
        for value in shown["coef"][is_naive]:
            panel.axvline(value, color="#888888", linestyle=":", linewidth=1)
        null = 0 if comparison.ratio_name is None else 1
        if shown["lower"].min() < null < shown["upper"].max():
            panel.axvline(null, color="black", linewidth=0.8)
        # Names from the user's data must not be read as mathematics.
        panel.set_title(plain(term), parse_math=False, fontsize=11)
        panel.set_yticks(places, [plain(name) for name in shown["method"]], parse_math=False)
        panel.set_ylim(len(shown) - 0.5, -0.5)
        panel.set_xlabel(
            f"{comparison.ratio_name or 'coefficient'}, {100 * (1 - alpha):g}% interval"
        )
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(axis="x", nbins=5)
    save_plot(figure, path)
    return figure
