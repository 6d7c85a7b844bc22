"""Regression on linked data that corrects for false links.

Names are imported on first use, so that `jaxlink --help` starts without JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("JaxlinkError", "JaxlinkWarning"),
    "engine.bootstrap": ("bootstrap",),
    "engine.counts": ("collapse",),
    "engine.gmm": ("gmm",),
    "engine.index": ("linear_index",),
    "engine.optimality": ("optimal_instrument",),
    "engine.problem": ("stack",),
    "engine.solve": ("sandwich_at", "solve", "solve_batch"),
    "engine.status": ("Status",),
    "linkage.augmented": ("Augmented",),
    "linkage.chambers": ("Chambers",),
    "linkage.derived": ("optimal_weights",),
    "linkage.estimator": ("Estimator", "Fitted", "solve_links"),
    "linkage.match_weighted": ("estimator",),
    "linkage.mixture": ("Mixture",),
    "linkage.paper": ("Chipperfield", "Optimal"),
    "io.join": ("join",),
    "io.read": ("read_table",),
    "regression.batch": ("fit_batch",),
    "regression.compare": ("compare",),
    "regression.fit": ("fit",),
    "regression.plan": ("plan",),
    "simulation.covariates": ("Discrete", "Normal", "Resampled"),
    "simulation.example": ("example_links",),
    "simulation.expectations": ("expectations",),
    "simulation.measures": ("performance",),
    "simulation.profiles": ("Curve", "Permuted"),
    "simulation.scenario": ("Scenario",),
    "simulation.simulate": ("simulate",),
    "simulation.study": ("load_study",),
    "simulation.grid": ("grid",),
    "simulation.study_file": ("read_study",),
    "report.forest": ("forest_plot",),
    "report.page": ("write_report",),
    "report.plots": ("plot_study",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxlink' has no attribute {name!r}")
    return getattr(import_module(f"jaxlink.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
