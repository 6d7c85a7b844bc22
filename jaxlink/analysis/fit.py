"""`fit`: a formula and a table in, corrected estimates out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from jaxlink.analysis import kernel
from jaxlink.analysis.checks.clusters import effective_clusters, few_clusters
from jaxlink.analysis.checks.hausman import hausman_test, sample_for
from jaxlink.analysis.checks.review import cautions, unused_score
from jaxlink.analysis.checks.unsure import Decided, if_unsure_were_decided
from jaxlink.analysis.jackknife import jackknifed
from jaxlink.analysis.prepare import Prepared, prepare
from jaxlink.analysis.read import Request, read_request
from jaxlink.analysis.result import Fit
from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.errors import JaxlinkError, warn
from jaxlink.inputs import FitOptions, shows
from jaxlink.model.sample import Sample

_RIVAL_LEVEL = 0.01  # below this p-value, a gap from the rival method becomes a warning
_FEW_CLUSTERS = "In a regression, small_sample (--small-sample) allows for that."


@shows(FitOptions)
def fit(
    formula: str,
    table: Any,
    *,
    method: str | Estimator | None = None,
    family: str = "binomial",
    small_sample: bool = False,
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
        small_sample: With few clusters, take the standard errors from refitting without each
            cluster in turn, and the limits from Student's t.
    """
    request = read_request(formula, table, family, options, FitOptions, "fit")
    require_clusters(request, small_sample)
    prepared = prepare(request, method)
    fitted = fit_prepared(request, prepared, is_default=method is None, small_sample=small_sample)
    remark_on_unsure_answers(fitted)
    warn(*fitted.warnings)
    return fitted


def require_clusters(request: Request, small_sample: bool) -> None:
    if small_sample and "cluster" not in request.options:
        raise JaxlinkError("small_sample allows for few clusters: give cluster (--cluster) too.")


def remark_on_unsure_answers(fitted: Fit) -> None:
    method, sample, _, rows, notes, *_ = fitted._prepared
    if not method.is_correction:
        return

    def refitted(decided: Sample) -> Decided:
        outcome = kernel.run(method, decided)
        words = "no estimate" if outcome.status else sample.by_term(outcome.params)
        return Decided(outcome.params, words)

    found = fitted.params, fitted.bse, sample.terms
    remarks = if_unsure_were_decided(sample, rows.columns, refitted, *found)
    notes.extend(remarks.notes)
    fitted.warnings.extend(remarks.warnings)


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
    small_sample: bool = False,
    outcomes: Sequence[Outcome] = (),
) -> Fit:
    """With warnings recorded and not raised. `outcomes` are those of its jobs, if they were run."""
    chosen, sample = prepared.method, prepared.sample
    outcome, *robust = outcomes or kernel.run_together(jobs_for(prepared))
    outcome, rival = kernel.converged(outcome, chosen, sample), chosen.rival_on(sample)
    doubts, degrees = list(cautions(prepared, outcome)), None
    if small_sample:
        degrees = max(effective_clusters(sample.only_links()) - 1, 1)
    else:
        doubts += few_clusters(sample.only_links(), _FEW_CLUSTERS)
    if is_default and not chosen.is_correction:
        doubts.append(
            "No review or error rate was given, so this is the naive fit, with no correction for "
            "false links. Name the review column with review (--review)."
        )
    test = rival and hausman_test(outcome, robust[0], sample)
    if rival and test and test.pvalue < _RIVAL_LEVEL:
        doubts.append(rival.warning.format(p=test.pvalue))
    cov = jackknifed(chosen, sample, outcome) if small_sample else outcome.cov
    outcome = outcome._replace(cov=cov, influence=None)
    sample = replace(sample, choices=(*sample.choices, *unused_score(prepared)))
    kept = prepared._replace(sample=sample).for_keeping()
    return Fit(request.formula.text, doubts, test, kept, outcome, request.index, degrees)
