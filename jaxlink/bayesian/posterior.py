"""`posterior`: the mixture of true and false links, by Hamiltonian Monte Carlo."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jaxlink.bayesian import model
from jaxlink.bayesian.priors import Given, priors_for
from jaxlink.bayesian.result import Posterior, Sampling, diagnosed, of_the_extra, sampler_warnings
from jaxlink.core import describe, kernel
from jaxlink.core.checks.diagnosis import raise_failure
from jaxlink.core.checks.review import review_cautions
from jaxlink.core.checks.rivals import UNCHECKED, not_normal, parting, sample_for
from jaxlink.core.estimates import Quantities
from jaxlink.core.methods_text import CITATION, links_and_review
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import Request, read_request
from jaxlink.engine.psi.collapse import representatives
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError, require_count, warn
from jaxlink.inputs import POSTERIOR, SURVEY_INPUTS, RegressionOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.methods import thin_review
from jaxlink.methods.augmented.estimator import Augmented
from jaxlink.methods.baselines import Naive
from jaxlink.methods.estimator import NO_OUTCOME
from jaxlink.methods.statuses import answer_evidence
from jaxlink.model.glm import Family
from jaxlink.model.sample import Sample
from jaxlink.runtime.kernels import run_kernel
from jaxlink.runtime.progress import progress as bar
from jaxlink.tables.privacy import RowLabels

_AVERAGED = 400  # draws, for each link's probability
_RATE = "false_link_rate"
_REFUSAL_LEVEL = 1e-4  # of each check. Its statistic has heavier tails than a normal.
_CANNOT = {
    tuple(sorted(SURVEY_INPUTS)): "a likelihood of independent records would give limits that are "
    "too narrow, or for another population",
    ("if_unlinked", "link_model", "also"): "its model is of a response that one link brings",
}


@shows(POSTERIOR)
def posterior(
    formula: str,
    table: Data,
    *,
    family: str = "binomial",
    prior: Mapping[str, Sequence[float]] | None = None,
    false_rate_prior: Sequence[float] | None = None,
    link_prior: float | None = None,
    dispersion_prior: Sequence[float] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_accept: float = 0.8,
    seed: int = 0,
    progress: bool | None = None,
    **options: Unpack[RegressionOptions],
) -> Posterior:
    """Sample a regression's posterior, in a mixture of true and false links. It needs `[bayes]`.

    The covariates and any score predict which links are true, and any review is data. With
    `record`, at most one of a record's candidates is true, and the linker's score is the prior.
    It refuses data whose review shows that the mixture does not fit them.

    Args:
        formula: As for `fit`, but not for Cox's regression.
        table: As for `fit`.
        family: "binomial", "gaussian", "poisson" or "gamma".
        prior: For any terms, the mean and standard deviation of a normal: `{"age": (0, 0.1)}`.
        false_rate_prior: The two shapes of a beta distribution, by default (1, 4).
        link_prior: The standard deviation of the slopes of the log odds of a true link, each for
            one standard deviation of its term. It is 1.5 by default, and twice that for the score.
        dispersion_prior: The mean and standard deviation of the log of a dispersion.
        chains: How many run side by side.
        draws: That each chain keeps.
        warmup: Iterations before those.
        target_accept: Raise it toward 1 if draws diverge.
        seed: The same one gives the same draws.
        progress: Whether to show a bar. By default, only on a terminal and after a few seconds.
        **options: [Options of a linkage or of a regression](options.md).

    Returns:
        A `Posterior`, whose `params` are the means of the regression's coefficients.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> found = jl.posterior("admitted ~ smoker + age", links, prior={"smoker": (0, 1)})
        >>> bool((found.draws["smoker"] > 0).mean() > 0.99)
        True
    """
    least = {"chains": (chains, 1), "draws": (draws, 8), "warmup": (warmup, 1), "seed": (seed, 0)}
    for name, (value, lowest) in least.items():
        require_count(value, name, least=lowest)
    if not (isinstance(target_accept, Real) and 0 < target_accept < 1):
        raise JaxlinkError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    for name in ("blackjax", "arviz"):
        of_the_extra(name)
    from jaxlink.engine import nuts

    request = _request(formula, table, family, options)
    prepared = prepare(request, model.Bayes())
    data, naive = _data(prepared)
    given = Given(prior, false_rate_prior, link_prior, dispersion_prior)
    priors, in_words = priors_for(prepared.sample, given, len(data.design))
    unchecked = _against_the_review(prepared.sample, data)
    data, total = data._replace(priors=priors), sum(nuts.iterations(warmup, draws))
    with jax.enable_x64(True), bar("Sampling", total, wanted=progress) as advance:
        peak = run_kernel(model.peak_of, (), data)
        if not np.isfinite(peak.root).all() or not peak.root.any():
            raise JaxlinkError(
                f"The posterior has no peak to start from: {Status(peak.status).meaning}."
                f"{prepared.sample.model.failure_in_words()}"
            )
        data, random = jax.device_put(data), np.random.default_rng(seed)
        shape = chains, warmup, draws
        found = nuts.sampled(model.log_posterior, data, peak, shape, target_accept, random, advance)
        positions = found.positions.reshape(chains * draws, -1)
        averaged = np.linspace(0, len(positions) - 1, _AVERAGED).astype(int)
        rates, chances = run_kernel(model.summed_up, (), data, positions, averaged)
    result = _result(
        request, prepared, found, rates=rates.reshape(chains, draws), chances=chances, naive=naive
    )
    result = _described(result, prepared, "; ".join(in_words), unchecked)
    warn(*result.warnings)
    return result


def _request(formula: str, table: Data, family: str, options: Mapping[str, object]) -> Request:
    linkage = described(table, options, POSTERIOR).by_review_first()
    for names, reason in _CANNOT.items():
        if refused := [name for name in names if name in linkage.options]:
            raise JaxlinkError(f"posterior cannot use {refused[0]}: {reason}. fit can.")
    request = read_request(formula, linkage, family)
    if not isinstance(request.model, Family):
        raise JaxlinkError(
            "posterior needs a full likelihood, which Cox's regression lacks. Use fit or impute."
        )
    return request


def _data(prepared: Prepared) -> tuple[model.Data, Quantities]:
    sample, share = prepared.sample, np.ones(prepared.sample.rows)
    thin_review.require_decisions("posterior", sample)
    rates = sample.for_every_row(sample.stated.mismatch_rate, np.nan)
    if (sample.safe | (rates == 0))[sample.in_subgroup].all():
        raise JaxlinkError("Every link is safe or has a mismatch rate of 0: use fit.")
    if (record := sample.records.record) is not None:
        is_the_records = np.array_equal(sample.y, sample.y[representatives(record)][record])
        share *= sample.record_share if is_the_records and not sample.many_links else 1
    known = model.Known(answer_evidence(sample), share)
    (data, naive), _ = kernel.with_rows(model.data_for, prepared.method, sample, known)
    params, cov, status = naive
    if status != Status.CONVERGED:
        raise_failure(Status(status), Naive(), sample)
    # The sampler is compiled for each table anyway, so rows that only pad it would be waste.
    rows = jax.tree.map(
        lambda each: each[..., : sample.rows] if each.ndim else each, data._replace(naive=None)
    )
    return rows._replace(naive=data.naive), Quantities(
        pd.Series(params, sample.terms), cov, title="With no correction"
    )


def _result(
    request: Request,
    prepared: Prepared,
    found: Any,
    rates: np.ndarray,
    chances: np.ndarray,
    naive: Quantities,
) -> Posterior:
    sample, terms = prepared.sample, prepared.sample.terms
    each = list(np.moveaxis(found.positions, 2, 0))
    coefficients, rest = dict(zip(terms, each, strict=False)), each[len(terms) :]
    others = {_RATE: rates}
    if getattr(sample.model, "has_dispersion", False):
        others["dispersion"] = np.exp(rest.pop(0))
    of_errors = dict(zip(_names_of_the_rest(sample), rest, strict=False))
    unnamed = {f"({name})" if name in terms else name: own for name, own in others.items()}
    statistics = {"diverging": found.is_divergent, "n_steps": found.steps, "energy": found.energy}
    index = pd.MultiIndex.from_product(map(range, rates.shape), names=["chain", "draw"])
    draws = pd.DataFrame({name: own.ravel() for name, own in coefficients.items()}, index)
    by_row = np.full((len(request.linkage.index), 2), np.nan)
    by_row[sample.positions] = np.where(sample.in_subgroup, chances, np.nan).T
    return Posterior(
        **Posterior.fields_from(draws),
        uncorrected=naive,
        title=f"Posterior of {request.formula.text} ({sample.model.name})",
        _sampling=Sampling(others, statistics, diagnosed(coefficients | unnamed | of_errors)),
        _chances=by_row.clip(max=1),
        _rows=RowLabels(request.linkage.index),
        _ratio=sample.model.ratio_name,
    )


def _names_of_the_rest(sample: Sample) -> list[str]:
    """Those of the log odds of a true link, and then of any tilts of a false one's response."""
    terms = [
        "level",
        *sample.terms[sample.has_intercept :],
        *(["offset"] if sample.offset is not None else []),
    ]
    terms += [f"{name} (prior_model)" for name in sample.predictor_names]
    if sample.stated.score is not None:
        terms.append("(score)")
    return [*(f"true link: {name}" for name in terms), "false links' mean", "false links' spread"]


def _described(
    found: Posterior, prepared: Prepared, priors: str, unchecked: list[str]
) -> Posterior:
    sample, sampling = prepared.sample, found._sampling
    chains, draws = sampling.others[_RATE].shape
    rate = "{:.1%} ({:.1%} to {:.1%})".format(
        *np.quantile(sampling.others[_RATE], [0.5, 0.025, 0.975])
    )
    whose = "Records with no true link" if sample.has_candidates else "False-link rate"
    facts = [
        *(fact for fact in describe.facts(prepared, NO_OUTCOME) if fact[0] != "False-link rate"),
        (whose, f"{rate}, in the model" + (", of those not safe" if sample.safe.any() else "")),
        ("Draws", f"{draws:,} in each of {chains} chains, with {found.divergences:,} divergences"),
    ]
    assumes = (
        "the regression is correct, and that a false link's response does not depend on the "
        "covariates"
    )
    words = (
        f"{links_and_review(prepared, NO_OUTCOME)} The posterior of a mixture of true and false "
        f"links was sampled by the No-U-Turn sampler, with {draws:,} draws in each of {chains} "
        f"chains. The priors were: {priors}. R-hat was at most "
        f"{sampling.diagnostics['r_hat'].max():.3f}. This assumes that {assumes}. {CITATION}"
    )
    notes = [*prepared.notes, f"Priors: {priors}.", f"This assumes that {assumes}."]
    warnings = [
        *prepared.warnings,
        *review_cautions(prepared),
        *_unknown_aim(sample),
        *sampler_warnings(sampling),
        *unchecked,
    ]
    return replace(found, facts=facts, notes=notes, warnings=warnings, in_words=words)


def _unknown_aim(sample: Sample) -> Iterator[str]:
    if sample.unequal_review and sample.stated.score is None and not sample.predictor_names:
        yield (
            "The review has unequal chances, and the model does not know what set them, so each "
            "link's probability takes no account of that. Give the score, or name the strata in "
            "prior_model, unless they were made from the response."
        )


def _against_the_review(sample: Sample, data: model.Data) -> list[str]:
    """Refuse a mixture that the review contradicts, or give a warning if it cannot tell."""
    if not sample.has_review:
        return []
    own = kernel.run(Augmented(), sample_for(Augmented(), sample))
    if own.status != Status.CONVERGED:
        return [UNCHECKED]
    # A user's own prior is meant to move the posterior, so the model is judged without it.
    weak = priors_for(sample, Given(None, None, None, None), len(data.design))[0]
    with jax.enable_x64(True):
        peak = run_kernel(model.peak_of, (), data._replace(priors=weak))
    both = peak.position, np.linalg.norm(peak.root, axis=1), own.params, np.sqrt(np.diag(own.cov))
    at, spread, default, errors = (
        pd.Series(each[: len(own.params)], sample.terms) for each in both
    )
    faults = [
        *(not_normal(sample, own, _REFUSAL_LEVEL) if sample.model.name == "gaussian" else ()),
        *parting(
            params=at,
            errors=spread,
            default=default,
            its_errors=errors,
            what="posterior under the usual priors",
            level=_REFUSAL_LEVEL,
        ),
    ]
    if faults:
        raise JaxlinkError(f"{faults[0]} Or use fit, which does not assume the mixture.")
    return []
