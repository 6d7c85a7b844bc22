"""`fit`: a formula and a table in, corrected estimates out."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

from jaxlink.analysis import kernel
from jaxlink.analysis.checks.hausman import hausman_test, sample_for
from jaxlink.analysis.checks.review import cautions
from jaxlink.analysis.checks.unsure import if_unsure_were_decided
from jaxlink.analysis.prepare import Prepared, prepare
from jaxlink.analysis.read import Request, read_request
from jaxlink.analysis.result import Fit
from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.errors import warn
from jaxlink.inputs import FitOptions, shows

_RIVAL_LEVEL = 0.01  # below this p-value, a gap from the rival method becomes a warning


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
    request = read_request(formula, table, family, options, FitOptions, "fit")
    prepared = prepare(request, method)
    fitted = fit_prepared(request, prepared, is_default=method is None)
    prepared.notes.extend(on_unsure_answers(prepared))
    warn(*fitted.warnings)
    return fitted


def on_unsure_answers(prepared: Prepared) -> list[str]:
    method, sample, _, rows, *_ = prepared
    notes = if_unsure_were_decided(sample, rows.columns, partial(kernel.in_words, method))
    return list(notes) if method.is_correction else []


def jobs_for(prepared: Prepared) -> list[kernel.Job]:
    """The fit itself, and that of any rival which tests it."""
    method, sample = prepared.method, prepared.sample
    if (rival := method.rival_on(sample)) is None:
        return [kernel.Job(method, sample)]
    samples = {method: sample, rival.method: sample_for(rival.method, sample)}
    return [kernel.Job(*each, with_influence=True) for each in samples.items()]


def fit_prepared(
    request: Request,
    prepared: Prepared,
    *,
    is_default: bool = False,
    outcomes: Sequence[Outcome] = (),
) -> Fit:
    """With warnings recorded and not raised. `outcomes` are those of its jobs, if they were run."""
    chosen, sample = prepared.method, prepared.sample
    outcome, *robust = outcomes or kernel.run_together(jobs_for(prepared))
    outcome, rival = kernel.converged(outcome, chosen, sample), chosen.rival_on(sample)
    doubts = list(cautions(prepared, outcome))
    if is_default and not chosen.is_correction:
        doubts.append(
            "No review or error rate was given, so this is the naive fit, with no correction for "
            "false links. Name the review column with review (--review)."
        )
    test = rival and hausman_test(outcome, robust[0], sample)
    if rival and test and test.pvalue < _RIVAL_LEVEL:
        doubts.append(rival.warning.format(p=test.pvalue))
    outcome = outcome._replace(influence=None)
    return Fit(request.formula.text, doubts, test, prepared, outcome, request.index)
