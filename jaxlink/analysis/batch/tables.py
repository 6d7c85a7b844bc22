"""A batch of tables, which are fitted one at a time. They soon share a compiled kernel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlink.analysis.batch.fits import NO_METHOD, Fits
from jaxlink.analysis.fit import regression_of
from jaxlink.correction.estimator import Estimator
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed
from jaxlink.estimand.regression.fit import Regression, jobs_for
from jaxlink.estimand.route import inferred, require_unambiguous
from jaxlink.fitting import kernel
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.request import read_request
from jaxlink.inputs import FIT
from jaxlink.linkage.described import Data, described


def of_tables(
    formula: str,
    tables: Sequence[Data],
    method: str | Estimator | None,
    family: str,
    options: Mapping[str, object],
) -> Fits:
    found: list[Fits] = []
    terms, doubts = None, []
    for table in tables:
        request = read_request(formula, described(table, options, FIT), family)
        prepared = prepare(request, method)
        if method is None and not prepared.method.is_correction:
            raise JaxlinkError(NO_METHOD)
        if (terms := terms or prepared.sample.terms) != prepared.sample.terms:
            raise JaxlinkError(
                f"Table {len(found)} (from 0) has the terms "
                f"{listed(prepared.sample.terms, 12)}, and the first has {listed(terms, 12)}. "
                "Each needs every category."
            )
        found.append(_fitted(regression_of(request), prepared))
        doubts += prepared.warnings
    if not found:
        raise JaxlinkError("The list of tables is empty.")
    warn(*dict.fromkeys(doubts), stacklevel=4)
    return _stacked(found)


def _fitted(regression: Regression, prepared: Prepared) -> Fits:
    outcomes = kernel.run_together(jobs_for(prepared))
    if outcomes[0].status != Status.CONVERGED:
        return Fits(*outcomes[0][:3])
    found = inferred(replace(regression, outcomes=outcomes), prepared)
    require_unambiguous(regression, prepared, found)
    return _plain(found.estimates)


def _plain(fit: Any) -> Fits:
    extremes = tuple(map(_plain, fit.extremes))
    return Fits(fit.values.to_numpy(), fit.cov, Status.CONVERGED.value, fit.degrees, extremes)


def _stacked(each: Sequence[Fits]) -> Fits:
    params, cov, status = zip(*((f.params, f.cov, f.status) for f in each), strict=True)
    found = Fits(np.array(params), np.array(cov), np.array(status))
    if any(f.degrees is not None for f in each):
        normal = np.full(found.params.shape[1], np.inf)
        degrees = [normal if f.degrees is None else f.degrees for f in each]
        found = replace(found, degrees=np.array(degrees))
    if any(f.extremes for f in each):
        versions = zip(*(f.extremes or (f, f) for f in each), strict=True)
        found = replace(found, extremes=tuple(map(_stacked, versions)))
    return found
