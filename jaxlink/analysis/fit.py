"""`fit`: a formula and a linkage in, corrected coefficients out."""

from collections.abc import Sequence
from typing import Unpack

from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.errors import JaxlinkError, warn
from jaxlink.estimand.regression.fit import Fit
from jaxlink.fitting import kernel
from jaxlink.fitting.checks.unsure import Decided, remark_on_unsure_answers
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.request import Request, read_request
from jaxlink.fitting.run import run
from jaxlink.inputs import FIT, FitOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.model.sample import Sample


@shows(FIT)
def fit(
    formula: str,
    table: Data,
    *,
    method: str | Estimator | None = None,
    family: str = "binomial",
    small_sample: bool = False,
    **options: Unpack[FitOptions],
) -> Fit:
    """Fit a regression to linked data, corrected for false links.

    Args:
        formula: Such as "y ~ age + C(region)", or "Surv(time, status) ~ age" for Cox's regression.
        table: A `Linkage`; or a data frame, a dict of columns or the path of a file.
        method: A name or an estimator object. With a review the default is "augmented".
        family: "binomial", "gaussian", "poisson" or "gamma".
        small_sample: With few clusters, take the standard errors from refitting without each
            cluster in turn, and the limits from Student's t.
        **options: Any [option of a linkage or of a regression](options.md). A keyword that the
            method cannot use is an error.

    Returns:
        The coefficients, with predictions, margins and joint tests.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> fit = jl.fit("admitted ~ smoker + age", links)
        >>> print(np.exp([fit.naive.params["smoker"], fit.params["smoker"]]).round(1))
        [2.  2.5]
    """
    linkage = described(table, options, FIT)
    if linkage.bands:
        if small_sample:
            raise JaxlinkError(
                "small_sample refits without each cluster, which a split cohort cannot."
            )
        from jaxlink.analysis.split import fit_split  # It needs SciPy, which is slow to import.

        return fit_split(formula, linkage, family, method)
    request = read_request(formula, linkage, family)
    require_clusters(request, small_sample)
    fitted = fit_prepared(request, prepare(request, method), small_sample)
    warn(*fitted.warnings)
    return fitted


def require_clusters(request: Request, small_sample: bool) -> None:
    if small_sample and request.options.keys() & {"sampling_strata", "calibrate"}:
        raise JaxlinkError(
            "small_sample leaves out one cluster at a time, which would undo the strata and the "
            "margins. Their errors already allow for each stratum's number of clusters."
        )
    if small_sample and "cluster" not in request.options:
        raise JaxlinkError("small_sample allows for few clusters: give cluster (--cluster) too.")


def fit_prepared(
    request: Request, prepared: Prepared, small_sample: bool, outcomes: Sequence[Outcome] = ()
) -> Fit:
    kept, outcome, doubts, test, degrees = run(
        prepared, small_sample=small_sample, outcomes=outcomes
    )
    fitted = Fit(request.formula.text, doubts, test, kept, outcome, request.linkage.index, degrees)

    def refitted(decided: Sample) -> Decided:
        other = kernel.run(kept.method, decided)
        return Decided(
            other.params, "no estimate" if other.status else decided.by_term(other.params)
        )

    if kept.method.is_correction:
        stands = fitted.params, fitted.bse, kept.sample.terms
        remark_on_unsure_answers(
            kept.sample, kept.rows.columns, refitted, stands, kept.notes, doubts
        )
    return fitted
