"""Every applicable method on one data set, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.analysis import kernel
from jaxlink.analysis.fit import fit_prepared, jobs_for, remark_on_unsure_answers, require_clusters
from jaxlink.analysis.prepare import Prepared, prepare
from jaxlink.analysis.read import Request, read_columns, read_request
from jaxlink.analysis.result import Fit
from jaxlink.analysis.stated import avoids_safe, only_design_will_do
from jaxlink.analysis.summary import facts
from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.correction.methods import method_from, offered, unusable
from jaxlink.errors import JaxlinkError, warn
from jaxlink.formula.formula import Formula
from jaxlink.inputs import INPUTS, RECORD_INPUTS, FitOptions, Kind, shows
from jaxlink.io.write.render import Summarised, Table
from jaxlink.runtime.batching import run_jobs
from jaxlink.runtime.progress import progress


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Summarised):
    """The fits by method, and for each method that was skipped, the reason."""

    fits: dict[str, Fit]
    skipped: dict[str, str]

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
        frame, level = self.table(alpha), f"{100 * (1 - alpha):g}%"
        if self.ratio_name is not None:
            with np.errstate(over="ignore"):
                frame.insert(4, self.ratio_name, np.exp(frame["coef"]))
                frame[["lower", "upper"]] = np.exp(frame[["lower", "upper"]])
        frame = frame.rename(
            columns={"se": "SE", "lower": f"{level} lower", "upper": f"{level} upper"}
        )
        notes = [f"The limits are those of the {self.ratio_name}."] * bool(self.ratio_name)
        notes += self._first.naive.notes
        on_inputs = (c.notes for f in self.fits.values() for c in f._prepared.rows.columns.values())
        notes = list(dict.fromkeys(chain(notes, *on_inputs)))
        notes += [f"{label} was skipped. {reason}" for label, reason in self.skipped.items()]
        notes += [f"Warning: {warning}" for warning in self.warnings]
        return Table("Methods side by side", facts(self._first), frame, notes)

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them."""
        return {
            "fits": {name: f.to_dict() for name, f in self.fits.items()},
            "skipped": self.skipped,
        }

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


@shows(FitOptions)
def compare(
    formula: str,
    table: Any,
    *,
    methods: Sequence[str | Estimator] | None = None,
    family: str = "binomial",
    small_sample: bool = False,
    **options: Unpack[FitOptions],
) -> Comparison:
    """Fit several methods to the same rows. The options are `fit`'s; each method takes its own.

    A method that does not apply, or that fails, is listed with its reason.
    """
    request = read_request(formula, table, family, options, FitOptions, "compare")
    require_clusters(request, small_sample)
    names = [methods] if isinstance(methods, str) else methods
    chosen = [method_from(method) for method in names or offered(request.options)]
    for unused in set.intersection(*(unusable(method, request.options) for method in chosen)):
        raise JaxlinkError(f"None of these methods can use {unused}.")
    read = read_columns(request)  # A mistyped column is an error, not a reason to skip a method.
    # A review that took in safe links stands for them too, so only the mixture need trust them.
    is_trusted = only_design_will_do(read) or avoids_safe(read)
    is_trusted |= all(method.weighs_by_design for method in chosen)
    _require_same_rows(request, "linked" in read and read["linked"].values == 0)
    ready, skipped, labels = {}, {}, [method.label for method in chosen]
    for method in chosen:
        if labels.count(method.label) > 1:
            raise JaxlinkError(f"Two methods are both called {method.label}.")
        # The shared options change what is estimated, so a method that cannot take them is skipped.
        left_out = unusable(method, request.options) - Estimator.accepts - RECORD_INPUTS
        left_out |= (
            {"safe", "safe_false_rate"} if method.weighs_by_design and not is_trusted else set()
        )
        own = {name: value for name, value in request.options.items() if name not in left_out}
        try:
            ready[method.label] = prepare(request._replace(options=own), method)
        except JaxlinkError as refusal:
            skipped[method.label] = str(refusal)
    fits, outcomes = {}, _run_in_families(ready)
    for label, prepared in ready.items():
        try:
            own = {"small_sample": small_sample, "outcomes": outcomes.get(label, ())}
            fits[label] = fit_prepared(request, prepared, **own)
            remark_on_unsure_answers(fits[label])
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


def _require_same_rows(request: Request, unlinked: Any) -> None:
    table, dropped = request.table, request.formula.missing(request.table) | unlinked
    for name, side in request.options.items():
        if INPUTS[name].kind is not Kind.SETTING or name in RECORD_INPUTS or "~" not in str(side):
            continue
        if (extra := Formula.parse(side, table, response=False).missing(table) & ~dropped).any():
            raise JaxlinkError(
                f"A term of {side!r} is missing in row {extra.argmax() + 1}, so the methods would "
                "not use the same rows. Fill such values in, or drop those rows."
            )
