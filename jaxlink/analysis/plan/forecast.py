"""What each link would add to a corrected fit, from a pilot or an assumed rate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlink.analysis.fit import regression_of
from jaxlink.correction.augmented.estimator import Augmented
from jaxlink.correction.planning import AssumedChances, Forecast, Influence, sharpness_of
from jaxlink.engine.rows import Survey
from jaxlink.errors import JaxlinkError
from jaxlink.estimand.estimates import Estimates
from jaxlink.estimand.route import inferred
from jaxlink.fitting.checks.review import all_events, cautions
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.request import Request
from jaxlink.linkage.review import reviewer_noise
from jaxlink.model.sample import Sample


class Basis(NamedTuple):
    """What a plan rests on."""

    prepared: Prepared
    forecast: Forecast
    names: list[str]  # of the estimates that it forecasts
    naive_errors: np.ndarray
    warnings: list[str]
    facts: list[tuple[str, str]]
    outcomes: Sequence[str] = ()  # columns that reviewers must not see
    reported: np.ndarray | None = None  # the standard errors that the analysis gives now


def prepared_for_a_forecast(request: Request, *, keeps_unlinked: bool = False) -> Prepared:
    method = Augmented() if "review" in request.options else AssumedChances()
    prepared = prepare(request, method, keeps_unlinked=keeps_unlinked)
    return prepared._replace(is_planned_for=True, small_sample=False)


def for_a_regression(request: Request) -> Basis:
    prepared = prepared_for_a_forecast(request)
    data, (fit, outcome) = prepared.sample, inferred(regression_of(request), prepared)
    _, match_prob, unit, base = fit.effects(np.eye(len(data.terms)))
    forecast = forecast_from(data, match_prob, Influence(unit, base, *varying_together(data)))
    doubts = (
        cautions(prepared, outcome) if data.has_review else [*prepared.warnings, *all_events(data)]
    )
    errors, formula = naive_errors(fit, forecast, slice(None)), request.formula
    outcomes, facts = formula.outcome_variables(request.table), [("Formula", formula.text)]
    return Basis(prepared, forecast, data.terms, errors, list(doubts), facts, outcomes, fit._errors)


def naive_errors(found: Estimates, forecast: Forecast, places: slice | list[int]) -> np.ndarray:
    """With their bias."""
    gaps = (found.naive._values - found._values).to_numpy()[places]
    return np.hypot(gaps - forecast.step_to_model(), found.naive._errors[places])


def forecast_from(data: Sample, match_prob: np.ndarray, influence: Influence) -> Forecast:
    is_settled, accuracy = data.safe | ~data.linked, data.review.accuracy
    pilot_prob = np.where(is_settled, 1, data.review_prob)
    if np.isnan(pilot_prob).any():
        raise JaxlinkError("plan needs the pilot's review_prob for every link, reviewed or not.")
    seen = data.reviewed & (accuracy is None)
    return Forecast(
        influence,
        match_prob,
        data.reviewed | is_settled,
        pilot_prob,
        is_settled,
        0 if accuracy is None else reviewer_noise(match_prob, accuracy) * ~is_settled,
        data.stated.score is not None,
        sharpness=sharpness_of(match_prob[seen], data.matched[seen]),
    )


def varying_together(data: Sample) -> tuple[np.ndarray | None, np.ndarray | None, Survey | None]:
    record, cluster = data.records.record, data.weighting.cluster
    return record if cluster is None else cluster, None if data.many_links else record, data.survey
