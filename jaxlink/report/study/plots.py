"""Plots of a simulation study. Each is a Figure of its own, unknown to pyplot."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.model.terms import chosen_term
from jaxlink.report.study.grid import GRID_PLOTS, grid_plot
from jaxlink.report.study.replicates import distribution_plot, zip_plot
from jaxlink.report.study.view import View
from jaxlink.study.study import Study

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
