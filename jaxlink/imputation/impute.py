"""`impute`: tables in which the errors of linkage are drawn away, for any software to analyse."""

from collections.abc import Iterator
from typing import Unpack

import numpy as np
import pandas as pd

from jaxlink.core import describe, kernel
from jaxlink.core.checks.diagnosis import raise_failure
from jaxlink.core.checks.review import review_cautions
from jaxlink.core.checks.rivals import UNCHECKED, parting
from jaxlink.core.methods_text import CITATION, links_and_review
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import Request, read_request
from jaxlink.core.route import analyse
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError, quietly, require_count, warn
from jaxlink.imputation import responses, status_model
from jaxlink.imputation.completion import Completion
from jaxlink.imputation.pool import Pooled, by_rubins_rules
from jaxlink.imputation.responses import Draw, widened
from jaxlink.imputation.result import Imputations
from jaxlink.inputs import IMPUTE, RegressionOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.methods.augmented.estimator import Augmented
from jaxlink.methods.baselines import Naive
from jaxlink.methods.estimator import NO_OUTCOME
from jaxlink.model.sample import Sample
from jaxlink.regression.fit import regression_of
from jaxlink.regression.result import Fit


@shows(IMPUTE)
def impute(
    formula: str,
    table: Data,
    *,
    m: int = 20,
    seed: int = 0,
    family: str = "binomial",
    check: bool = True,
    **options: Unpack[RegressionOptions],
) -> Imputations:
    """Draw tables with a row for every record, to be fitted as if they had no errors of linkage.

    Each link is drawn as true or false, and a false one's response is drawn afresh. Where the link
    is the outcome, its record becomes unlinked. Fit any model to each table, and `pool` the fits.

    Args:
        formula: The relations to preserve, as for `fit`. Any that it leaves out are weakened.
        table: As for `fit`. It needs a review.
        m: How many tables.
        seed: The same one gives the same tables.
        family: As for `fit`.
        check: Fit the formula to each table, and warn if the pooled fit parts from the default's.
        **options: Any [option of a linkage or of a regression](options.md).

    Returns:
        `Imputations`, with its `tables` and `save`.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> imputed = jl.impute("admitted ~ smoker + age", links, m=10)
        >>> len(imputed.tables), len(imputed.tables[0])
        (10, 5000)
    """
    require_count(m, "m", least=2)
    require_count(seed, "seed", least=0)
    request = read_request(formula, described(table, options, IMPUTE), family)
    _require_imputable(request)
    prepared = prepare(request, Augmented(), keeps_unlinked=True)
    sample, completion = prepared.sample, Completion(request, prepared)
    draws = _drawn(prepared, completion, m, np.random.default_rng(seed))

    warnings = [*prepared.warnings, *review_cautions(prepared)]
    pooled, default, more_warnings = _checked(request, sample, draws) if check else (None, None, [])
    warnings += more_warnings
    warn(*warnings)
    notes = [*prepared.notes, *completion.notes(), *_on_the_number(pooled, m)]
    words = (
        f"{links_and_review(prepared, NO_OUTCOME)} In each of {m} imputations, the status of the "
        "links that were not reviewed was drawn from a logistic model fitted to the review. "
        f"{completion.in_words()} This assumes that both models are adequate. {CITATION}"
    )
    facts = describe.facts(prepared, NO_OUTCOME)
    tables = completion.tables(draws)
    return Imputations(tables, pooled, default, notes, warnings, formula, facts, words)


def _require_imputable(request: Request) -> None:
    options = request.options
    if "review" not in options:
        raise JaxlinkError(
            "impute learns which links are false from a clerical review: give review (--review). "
            "plan draws one."
        )
    if "weights" in options:
        raise JaxlinkError(
            "impute cannot use weights: a row that stands for several links cannot be drawn true "
            "in part. Repeat the rows."
        )
    if "also" in options:
        raise JaxlinkError(
            "impute cannot use also: it draws a response afresh, and not what a further link "
            "brings. fit takes several links."
        )
    if str(options.get("links_per_record")).lower() == "many":
        raise JaxlinkError(
            "impute cannot use links_per_record='many': no one row would hold all of a record's "
            "true links. fit takes them."
        )


def _drawn(
    prepared: Prepared, completion: Completion, m: int, random: np.random.Generator
) -> list[Draw]:
    method, sample = prepared.method, widened(prepared.sample)
    precision, (design, offset) = kernel.with_rows(status_model.status_terms, method, sample)
    if not np.isfinite(offset).all():
        kernel.solved(method, sample)  # It names the cause.
    terms = status_model.StatusTerms(design, offset, precision)
    coefficients = status_model.drawn_coefficients(terms, sample, m, random)
    statuses = status_model.drawn_statuses(terms, sample, coefficients, random)
    draws = list(responses.with_rows_kept(sample, statuses))
    if sample.link_is_outcome and not completion.draws_missed_events:
        return draws
    counts = statuses.mean(axis=0)
    (params, status, pearson), effects = kernel.with_rows(
        responses.regression, method, sample, counts
    )
    if status != Status.CONVERGED:
        raise_failure(Status(status), method, sample)
    fitted = responses.ResponseModel(params, effects, counts, float(pearson))
    if sample.link_is_outcome:
        return list(responses.with_missed_events(sample, fitted, draws, random))
    return list(responses.drawn_afresh(sample, fitted, draws, completion.is_plain, random))


def _pooled(sample: Sample, draws: list[Draw]) -> Pooled:
    fits = [kernel.solved(Naive(), responses.completed_sample(sample, own))[:2] for own in draws]
    params, covs = map(np.array, zip(*fits, strict=True))
    return by_rubins_rules(pd.Index(sample.terms), params, covs)


def _checked(
    request: Request, sample: Sample, draws: list[Draw]
) -> tuple[Pooled | None, Fit | None, list[str]]:
    """The tables are worth keeping even if either fit fails."""
    pooled, default, warnings = None, None, []
    try:
        pooled = _pooled(sample, draws)
    except JaxlinkError as error:
        warnings.append(f"The formula cannot be fitted to every imputed table. {error}")
    try:
        with quietly():
            default = analyse(regression_of(request), prepare(request, Augmented()))
    except JaxlinkError as error:
        warnings.append(f"{UNCHECKED} {error}")
    if pooled is not None and default is not None:
        warnings += parting(pooled.params, pooled.bse, default.params, default.bse, "pooled fit")
    return pooled, default, warnings


def _on_the_number(pooled: Pooled | None, m: int) -> Iterator[str]:
    if pooled is not None and (share := pooled.linkage_share.max()) > 0.025 * m:
        yield (
            f"The linkage adds up to {share:.0%} of the variance, so another seed would move the "
            f"limits. For a paper, draw about {10 * np.ceil(10 * share):.0f} tables (m)."
        )
