"""Every applicable method on one data set, side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.core import kernel
from jaxlink.core.estimates import Estimates, Quantities, Shown, fitted_apart
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import Request, read_columns, read_request
from jaxlink.core.result import Facts, Path, level
from jaxlink.core.route import analyse, on_the_limits
from jaxlink.errors import JaxlinkError, quietly, warn
from jaxlink.formula.formula import Formula
from jaxlink.inputs import COMPARE, INPUTS, RECORD_INPUTS, FitOptions, Kind, shows
from jaxlink.linkage.columns import marked
from jaxlink.linkage.described import Data, described
from jaxlink.linkage.review import avoids_safe, only_design_will_do
from jaxlink.methods.estimator import Estimator, Outcome
from jaxlink.methods.registry import dispensable, method_from, offered, unusable
from jaxlink.regression.fit import regression_of, require_clusters
from jaxlink.regression.result import Fit, jobs_for
from jaxlink.runtime.batching import run_jobs
from jaxlink.runtime.progress import progress
from jaxlink.tables.write.render import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_OF_SEVERAL = {"also"}  # `prepare` knows which methods can take it
# With any of these, no method but those that weigh by the review's design has a use for safe links.
_BY_DESIGN = {"score", "reviewer_accuracy", "unsure", "safe_false_rate", *RECORD_INPUTS} - {
    "linked"
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Estimates):
    """Several methods' fits of one regression, as `Estimates` by method and term.

    Only estimates by the same method have a covariance, so `derive` works within each method.

    Attributes:
        fits: A `Fit` for each method, by its name.
        skipped: For each method that was skipped, the reason.
    """

    fits: dict[str, Fit]
    skipped: dict[str, str]

    _title = "Methods side by side"

    @property
    def naive(self) -> Quantities:
        return self._all.naive

    @cached_property
    def _all(self) -> Quantities:
        return _by_method(self.fits)

    @property
    def _values(self) -> pd.Series:
        return self._all.values

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        return self._all._cov_of(places)

    @property
    def df_resid(self) -> float | None:  # type: ignore[override]
        return self._first.df_resid

    @property
    def degrees(self) -> np.ndarray | None:  # type: ignore[override]
        return self._all.degrees

    @property
    def extremes(self) -> Sequence[Estimates]:  # type: ignore[override]
        return self._all.extremes

    def _about(self) -> Facts:
        return self._first._about()

    def derive(self, function: Callable[[Any], Any]) -> Estimates:
        """A function of the coefficients, which it takes by their terms, under each method."""
        found = _by_method({label: fit.derive(function) for label, fit in self.fits.items()})
        texts = {"facts": self._about(), "notes": self.notes, "warnings": self.warnings}
        return found.described(title=f"Derived from: {self._title}", **texts)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each term and method: `coef`, `se`, `lower` and `upper`."""
        rows = [
            (term, label, fit.params[term], fit.bse[term], *fit.conf_int(alpha).loc[term])
            for term in self._first.params.index
            for label, fit in self.fits.items()
        ]
        return pd.DataFrame(rows, columns=["term", "method", "coef", "se", "lower", "upper"])

    @property
    def ratio_name(self) -> str | None:
        """What exp(coef) is called, or None for a gaussian response."""
        return self._first._sample.model.ratio_name

    def summary(self, alpha: float = 0.05) -> Table:
        frame = self.table(alpha)
        return self._table(self._title, self._about(), frame, alpha, ratio=self.ratio_name)

    def plot(self, path: Path = None, *, ax: "Axes | None" = None, alpha: float = 0.05) -> "Figure":
        """A panel for each term but the intercept; or with `ax`, all of them on that."""
        from jaxlink.core.plots import methods_plot

        if ax is not None:
            series = {label: fit._frame(alpha) for label, fit in self.fits.items()}
            return Shown.of_coefficients(series, self.ratio_name).plot(alpha, path, ax)
        table, ratio = self.table(alpha), self.ratio_name
        if ratio is not None:
            table[["coef", "lower", "upper"]] = np.exp(table[["coef", "lower", "upper"]])
        is_naive = [not fit.is_corrected for fit in self.fits.values()]
        xlabel = f"{ratio or 'coefficient'}, {level(alpha)} interval"
        return methods_plot(table, is_naive, xlabel, int(bool(ratio)), path)

    @property
    def notes(self) -> list[str]:
        on_inputs = (fit._prepared.rows.notes() for fit in self.fits.values())
        skipped = (f"{label} was skipped. {reason}" for label, reason in self.skipped.items())
        limits = on_the_limits(self._first._prepared, self._first)
        return list(dict.fromkeys(chain(self._first._prepared.notes, *on_inputs, limits, skipped)))

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them."""
        fits = {label: fit.to_dict() for label, fit in self.fits.items()}
        return self._plain("skipped", fits=fits)

    @property
    def warnings(self) -> list[str]:
        methods: dict[str, list[str]] = {}
        for label, fit in self.fits.items():
            for warning in fit.warnings:
                methods.setdefault(warning, []).append(label)
        return [f"{', '.join(labels)}: {warning}" for warning, labels in methods.items()]

    @property
    def _first(self) -> Fit:
        return next(iter(self.fits.values()))


def _by_method(results: Mapping[str, Estimates]) -> Quantities:
    first = next(iter(results.values()))
    index = pd.MultiIndex.from_product([results, first._values.index], names=["method", "term"])
    naive = fitted_apart([first.naive] * len(results), index)
    return fitted_apart(list(results.values()), index).beside(naive)


@shows(COMPARE)
def compare(
    formula: str,
    table: Data,
    *,
    methods: Sequence[str | Estimator] | None = None,
    family: str = "binomial",
    small_sample: bool | None = None,
    **options: Unpack[FitOptions],
) -> Comparison:
    """Fit several methods to the same rows, to see how much their assumptions matter.

    Args:
        formula: As for `fit`.
        table: As for `fit`.
        methods: Names or estimator objects. By default all that apply.
        family: As for `fit`.
        small_sample: As for `fit`.
        **options: As for `fit`. Each method takes those that it can use.

    Returns:
        The fits. A method that does not apply, or that fails, is listed with its reason.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> found = jl.compare("admitted ~ smoker", links, methods=["naive", "augmented"])
        >>> list(found.fits)
        ['naive', 'augmented']
    """
    request = read_request(formula, described(table, options, COMPARE), family)
    require_clusters(request.options, small_sample)
    names = [methods] if isinstance(methods, str) else methods
    chosen = [method_from(method) for method in names or offered(request.options)]
    unused = (
        set.intersection(*(unusable(method, request.options) for method in chosen)) - _OF_SEVERAL
    )
    if refused := sorted(unused - request.linkage.from_linkage):
        raise JaxlinkError(f"None of these methods can use {refused[0]}: {chosen[0].rests_on}.")
    request = request.without(dispensable(chosen[0], unused))
    read = read_columns(request)  # A mistyped column is an error, not a reason to skip a method.
    # A review that took in safe links stands for them too, so only the mixture need trust them.
    is_trusted = only_design_will_do(read) or avoids_safe(read) or not _BY_DESIGN.isdisjoint(read)
    is_trusted |= all(method.weighs_by_design for method in chosen)
    _require_same_rows(request, ~marked(read, "linked", True) | ~marked(read, "where", True))
    ready, skipped, labels = {}, {}, [method.label for method in chosen]
    for method in chosen:
        if labels.count(method.label) > 1:
            raise JaxlinkError(f"Two methods are both called {method.label}.")
        left_out = dispensable(method, request.options)
        if method.is_correction and request.options.keys() & _OF_SEVERAL:
            left_out = set()
        left_out |= (
            {"safe", "safe_false_rate"} if method.weighs_by_design and not is_trusted else set()
        )
        own = {name: value for name, value in request.options.items() if name not in left_out}
        try:
            ready[method.label] = prepare(request.with_options(own), method)
        except JaxlinkError as refusal:
            skipped[method.label] = str(refusal)
    fits, outcomes = {}, _run_in_families(ready)
    for label, prepared in ready.items():
        try:
            with quietly():
                estimand = replace(regression_of(request), outcomes=outcomes.get(label, ()))
                fits[label] = analyse(estimand, prepared._replace(small_sample=small_sample))
        except JaxlinkError as refusal:
            skipped[label] = str(refusal)
    skipped = {label: skipped[label] for label in labels if label in skipped}
    if not fits:
        raise JaxlinkError(next(iter(skipped.values())))
    comparison = Comparison(fits, skipped)
    warn(*comparison.warnings)
    return comparison


def _run_in_families(ready: dict[str, Prepared]) -> dict[str, list[Outcome]]:
    """Methods with one first step make one kernel, and the kernels run side by side."""

    def run(step: str) -> dict[str, list[Outcome]]:
        jobs = {label: jobs_for(p) for label, p in ready.items() if p.method.first_step == step}
        try:
            found = iter(kernel.run_together([job for each in jobs.values() for job in each]))
        except JaxlinkError:  # Each is then fitted alone, so that only the one at fault is skipped.
            return {}
        return {label: [next(found) for _ in each] for label, each in jobs.items()}

    steps = dict.fromkeys(prepared.method.first_step for prepared in ready.values())
    with progress("Fitting"):
        return {label: each for found in run_jobs(run, steps) for label, each in found.items()}


def _require_same_rows(request: Request, unused: np.ndarray) -> None:
    table, dropped = request.table, request.formula.missing(request.table) | unused
    for name, side in request.options.items():
        if INPUTS[name].kind is not Kind.SETTING or name in RECORD_INPUTS or "~" not in str(side):
            continue
        if (extra := Formula.parse(side, table, response=False).missing(table) & ~dropped).any():
            raise JaxlinkError(
                f"A term of {side!r} is missing in row {extra.argmax() + 1}, so the methods would "
                "not use the same rows. Fill such values in, or drop those rows."
            )
