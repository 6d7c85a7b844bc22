"""`fit`: a formula and a table in, corrected estimates out."""

from functools import partial
from typing import Any, Unpack

from jaxlink.analysis import kernel
from jaxlink.analysis.checks.hausman import hausman_test
from jaxlink.analysis.checks.review import cautions
from jaxlink.analysis.checks.unsure import if_unsure_were_decided
from jaxlink.analysis.prepare import Prepared, prepare
from jaxlink.analysis.read import Request, read_request
from jaxlink.analysis.result import Fit
from jaxlink.correction.estimator import TEST_LEVEL, Estimator
from jaxlink.errors import warn
from jaxlink.inputs import FitOptions, shows


@shows(FitOptions)
def fit(
    formula: str,
    table: Any,
    *,
    method: str | Estimator | None = None,
    family: str = "binomial",
    **options: Unpack[FitOptions],
) -> Fit:
    """Fit a regression to linked data, corrected for false links.

    An option that holds values is a column's name, an array or a Series. One that the method
    cannot use is an error.

    Args:
        formula: Such as "y ~ age + C(region)", or "Surv(time, status) ~ age" for Cox's regression.
        table: A data frame of any common kind, a dict of columns, or the path of a file.
        method: A name or an estimator object. With a review the default is "augmented".
        family: "binomial", "gaussian", "poisson" or "gamma".
    """
    fitted = fit_quietly(read_request(formula, table, family, options, FitOptions, "fit"), method)
    warn(*fitted.warnings)
    return fitted


def fit_quietly(request: Request, method: str | Estimator | None) -> Fit:
    """`fit`, with warnings recorded and not raised."""
    fitted = fit_prepared(request, prepare(request, method), is_default=method is None)
    chosen, sample, _, rows, notes, *_ = fitted._prepared
    if chosen.is_correction:
        notes += if_unsure_were_decided(sample, rows.columns, partial(kernel.in_words, chosen))
    return fitted


def fit_prepared(request: Request, prepared: Prepared, *, is_default: bool) -> Fit:
    chosen, sample = prepared.method, prepared.sample
    rival = chosen.rival_on(sample)
    outcome = kernel.solved(chosen, sample, with_influence=rival is not None)
    doubts = list(cautions(prepared, outcome))
    if is_default and not chosen.is_correction:
        doubts.append(
            "No review or error rate was given, so this is the naive fit, with no correction for "
            "false links. Name the review column with review (--review)."
        )
    test = rival and hausman_test(outcome, rival.method, sample)
    if rival and test and test.pvalue < TEST_LEVEL:
        doubts.append(rival.warning.format(p=test.pvalue))
    outcome = outcome._replace(influence=None)
    return Fit(request.formula.text, doubts, test, prepared, outcome, request.index)
