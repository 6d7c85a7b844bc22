"""The words and tables that present a fit."""

from typing import Any

import numpy as np
import pandas as pd

from jaxlink.engine.solution import ChiSquareTest
from jaxlink.io.render import Table
from jaxlink.linkage.chambers import Chambers
from jaxlink.linkage.estimator import Estimator
from jaxlink.linkage.families import Family
from jaxlink.linkage.paper import Optimal
from jaxlink.regression.data import LinkedData
from jaxlink.regression.kernel import Outcome

# What exp(coefficient) is called. A gaussian coefficient is reported as it is.
RATIO_NAMES = {"binomial": "odds ratio", "poisson": "rate ratio", "gamma": "mean ratio"}


def summary_table(fit: Any, family: Family, alpha: float) -> Table:
    """`fit` is a Fit, which imports this module."""
    columns = {"term": fit.params.index, "coef": fit.params, "SE": fit.bse}
    columns |= {"z": fit.tvalues, "p": fit.pvalues}
    ratio, level, limits = (
        RATIO_NAMES.get(family.name),
        f"{100 * (1 - alpha):g}%",
        fit.conf_int(alpha),
    )
    if ratio is not None:
        with np.errstate(over="ignore"):
            columns[ratio], limits = np.exp(fit.params), np.exp(limits)
    columns |= {f"{level} lower": limits[0], f"{level} upper": limits[1]}
    if fit.method != "naive":
        columns["naive coef"] = fit.naive.params
    remarks = [*fit.notes, *(f"Warning: {warning}" for warning in fit.warnings)]
    if ratio is not None:
        remarks.insert(0, f"The limits are those of the {ratio}.")
    title = f"{family.name.capitalize()} regression on linked data: {fit.method}"
    return Table(title, facts(fit), pd.DataFrame(columns).reset_index(drop=True), remarks)


def margins_table(fit: Any) -> Table:
    names = {"se": "SE", "lower": "95% lower", "upper": "95% upper"}
    frame = fit.margins().rename(columns=names).reset_index(names="variable")
    remarks = [*fit.notes, *(f"Warning: {warning}" for warning in fit.warnings)]
    return Table(f"Average marginal effects: {fit.method}", facts(fit), frame, remarks)


def facts(fit: Any) -> list[tuple[str, str]]:
    found = [
        ("Formula", fit.formula),
        ("Links used", f"{fit.nobs:,}"),
        ("Links dropped", f"{fit.dropped:,}" + " (missing values)" * bool(fit.dropped)),
        ("Links reviewed", f"{fit.reviewed:,} ({fit.reviewed / fit.nobs:.1%})"),
    ]
    if (rate := fit.false_link_rate) is not None:
        source = "estimated from the review" if fit.reviewed else "in the model"
        found.append(("False-link rate", f"{rate:.1%}, {source}"))
    return found


def as_dict(fit: Any) -> dict[str, Any]:
    def by_term(values: pd.Series) -> dict[str, float | None]:
        return {term: float(v) if np.isfinite(v) else None for term, v in values.items()}

    limits, test = fit.conf_int(), fit.model_test
    return {
        "method": fit.method,
        "family": fit.family,
        "formula": fit.formula,
        "match_model": fit.match_model,
        "nobs": fit.nobs,
        "dropped": fit.dropped,
        "dropped_by": fit.dropped_by,
        "reviewed": fit.reviewed,
        "false_link_rate": fit.false_link_rate,
        "dispersion": fit.dispersion,
        "params": by_term(fit.params),
        "bse": by_term(fit.bse),
        "pvalues": by_term(fit.pvalues),
        "conf_int": {term: [float(low), float(high)] for term, low, high in limits.itertuples()},
        "naive_params": by_term(fit.naive.params),
        "model_test": None if test is None else test._asdict(),
        "notes": fit.notes,
        "warnings": fit.warnings,
    }


def notes(
    method: Estimator, data: LinkedData, outcome: Outcome, test: ChiSquareTest | None
) -> list[str]:
    if method.name == "naive":
        return [note for note in data.notes if not note.startswith("Match probabilities")]
    found, details = list(data.notes), outcome.details
    if getattr(method, "match_model", "none") in ("cells", "model"):
        found.append("The standard errors allow for estimating the match probabilities.")
        if isinstance(method, Optimal):
            found.append(
                "With estimated match probabilities this estimator is not optimal: its weights are "
                "the best ones only where they are known. augmented is usually more precise."
            )
    if data.unequal_review and not isinstance(method, Chambers):
        found.append("The review has unequal probabilities, and the estimates correct for that.")
    if isinstance(method, Chambers):
        source = "estimated from the review"
        if "mismatch_rate" in data.arrays:
            source = "estimated from audits" if "audit_size" in data.arrays else "taken as known"
        found.append(f"Weights: {method.weighting.upper()}. Mismatch rates: {source}.")
    if len(details.get("prior_params", ())):
        found.append(f"Log odds of a true link (SE): {_prior_in_words(data, details)}.")
    omitted = set(data.design.names) - {"Intercept", *data.predictor_names}
    if method.name == "mixture" and "predictors" in data.arrays and omitted:
        found.append("The mixture assumes that match status depends on prior_model's terms alone.")
    if "dispersion" in details:
        found.append(f"Dispersion: {details['dispersion']:.4g}.")
    if test is not None:
        found.append(
            f"Test of the model against augmented: χ² = {test.statistic:.3g} on {test.df} df, "
            f"p = {test.pvalue:.2g}."
        )
    if "cluster" in data.labels:
        found.append(f"The standard errors allow for {len(data.labels['cluster']):,} clusters.")
    return found


def _prior_in_words(data: LinkedData, details: dict[str, np.ndarray]) -> str:
    covariates = [*data.design.names[data.has_intercept :], "offset"]
    names = ["Intercept", *(data.predictor_names or covariates)]
    errors = np.sqrt(np.diag(details["prior_cov"]))
    terms = zip(names, details["prior_params"], errors, strict=False)
    return ", ".join(f"{name} {value:.3g} ({error:.2g})" for name, value, error in terms)
