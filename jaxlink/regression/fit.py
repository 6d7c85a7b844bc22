"""`fit`: a formula and a table in, corrected estimates out."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkWarning
from jaxlink.io.read import load_table
from jaxlink.linkage.estimator import Estimator
from jaxlink.linkage.families import family_named
from jaxlink.linkage.methods import configured, default_method, method_from
from jaxlink.linkage.mixture import Mixture
from jaxlink.regression import kernel, model_check
from jaxlink.regression.cautions import cautions
from jaxlink.regression.data import LinkedData, linked_data
from jaxlink.regression.diagnosis import raise_failure
from jaxlink.regression.options import Options, options_from
from jaxlink.regression.requirements import settled
from jaxlink.regression.result import Fit


def fit(
    formula: str,
    table: Any,
    *,
    method: str | Estimator | None = None,
    family: str = "binomial",
    **options: Any,
) -> Fit:
    """Fit a regression to linked data, corrected for false links.

    Args:
        formula: Such as "y ~ age + C(region)".
        table: A data frame of any common kind, a dict of columns, or the path of a file.
        method: A name or an estimator object. With a review the default is "augmented".
        family: "binomial", "gaussian", "poisson" or "gamma".

    Keyword Args:
        review: The column that is 1 for a true link, 0 for a false one, missing if not reviewed.
        review_prob: Each link's chance of review. The default is the reviewed share.
        review_strata: In place of `review_prob`, the strata within which the review was random.
        match_prob: Two columns, the known π₀ and π₁ (chipperfield, optimal).
        match_model: "cells" or "~ terms", the model of π (chipperfield, optimal).
        prior_model: "~ terms" that predict match status, such as a score (augmented, mixture).
        safe: The column that marks links known to be true (mixture).
        mismatch_rate: The share of false links: a number or a column (chambers, mixture).
        block, audit_size, weighting: The blocks, the number of links behind each block's rate,
            and "ratio", "ll" or "blue" (chambers).
        offset, weights, sampling_weights, cluster: Columns. `weights` are frequencies.
    """
    fitted = fit_quietly(formula, load_table(table), method, family, options_from(options, table))
    if isinstance(table, pd.DataFrame):
        fitted = replace(fitted, _index=table.index)
    for message in fitted.warnings:
        warnings.warn(message, JaxlinkWarning, stacklevel=2)
    return fitted


def fit_quietly(
    formula: str, table: pd.DataFrame, method: str | Estimator | None, family: str, options: Options
) -> Fit:
    """`fit` on a table already read, with warnings recorded and not raised."""
    chosen, data = prepare(formula, table, method, family, options)
    has_model_to_test = (
        isinstance(chosen, Mixture) and chosen.use_review and "review" in data.arrays
    )
    outcome = kernel.run(chosen, data, with_influence=has_model_to_test)
    if outcome.status != Status.CONVERGED:
        raise_failure(Status(outcome.status), chosen, data)
    doubts = list(cautions(chosen, data, outcome))
    if method is None and chosen.name == "naive":
        doubts.append(
            "No review or error rate was given, so this is the naive fit, with no correction for "
            "false links. Name the review column with review (--review)."
        )
    test = model_check.against_augmented(outcome, data) if has_model_to_test else None
    if test is not None and test.pvalue < model_check.LEVEL:
        doubts.append(
            f"The data contradict the mixture's model of the linkage errors (p = {test.pvalue:.2g} "
            "against augmented), so these estimates are probably biased. Use augmented."
        )
    return Fit(formula, doubts, test, chosen, data, replace(outcome, influence=None), table.index)


def prepare(
    formula: str, table: pd.DataFrame, method: str | Estimator | None, family: str, options: Options
) -> tuple[Estimator, LinkedData]:
    """The method with every choice settled, and the arrays that it needs."""
    response_family = family_named(family)
    if method is None:
        method = default_method(options.given, has_review=options.review is not None)
    chosen = configured(
        method_from(method),
        response_family,
        options.given,
        match_model=options.match_model,
        prior_model=options.prior_model,
        weighting=options.weighting,
    )
    match_model = getattr(chosen, "match_model", "")
    side = match_model if "~" in match_model else getattr(chosen, "prior_model", None)
    return settled(chosen, linked_data(formula, table, response_family, options, side))
