"""What each link would add to a corrected fit, from a pilot or an assumed rate."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.correction.planning import (
    Forecast,
    Influence,
    expected_weights,
    forecasting_method,
    sharpness_of,
)
from jaxlink.engine.rows import Survey
from jaxlink.errors import JaxlinkError
from jaxlink.estimand.regression.effects import design_and_index, option_offset, with_slope
from jaxlink.fitting import kernel
from jaxlink.fitting.checks.review import all_events, cautions
from jaxlink.fitting.link_effects import on_parameters
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.request import Request
from jaxlink.linkage.review import reviewer_noise
from jaxlink.model.glm import Family
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample
from jaxlink.runtime.settings import one_blas_thread

_FORECASTS = 25  # about how many reviews a plan tries
_REMEMBERED = 3  # of those: a budget's uniform and targeted reviews are each asked about again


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


def for_a_regression(request: Request) -> Basis:
    prepared = prepare(request, forecasting_method(request.options))
    data = prepared.sample
    outcome = kernel.solved(prepared.method, data)
    assert outcome.match_prob is not None and outcome.naive is not None
    forecast = forecast_from(data, outcome.match_prob, _influence(prepared, outcome))
    forecast = forecast._replace(weights_under=_weights_under(prepared, outcome))
    bias = outcome.naive[0] - outcome.params - forecast.step_to_model()
    doubts = (
        cautions(prepared, outcome) if data.has_review else [*prepared.warnings, *all_events(data)]
    )
    errors, formula = np.sqrt(bias**2 + np.diag(outcome.naive[1])), request.formula
    outcomes = formula.outcome_variables(request.table)
    facts, reported = [("Formula", formula.text)], np.sqrt(np.diag(outcome.cov))
    return Basis(prepared, forecast, data.terms, errors, list(doubts), facts, outcomes, reported)


def forecast_from(data: Sample, match_prob: np.ndarray, influence: Influence) -> Forecast:
    is_settled, accuracy = data.safe | ~data.linked, data.review.accuracy
    pilot_prob = np.where(is_settled, 1, data.review_prob)
    if np.isnan(pilot_prob).any():
        raise JaxlinkError("plan needs the pilot's review_prob for every link, reviewed or not.")
    seen = data.reviewed & (accuracy is None)
    return Forecast(
        influence,
        match_prob,
        _no_weights,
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


def _no_weights(*_: np.ndarray) -> float:
    return 1.0


def _weights_under(
    prepared: Prepared, outcome: Outcome
) -> Callable[[np.ndarray, np.ndarray], float | np.ndarray]:
    """The default's weights, as a function of π and of the chances of review."""
    method, sample = prepared.method, prepared.sample
    is_plain = sample.stated.score is None and sample.stated.safe is None
    if is_plain or sample.records.linked is not None:
        return _no_weights
    weights = kernel.by_row(expected_weights, method, sample, outcome.params, calls=_FORECASTS)
    recent: deque[tuple[tuple[np.ndarray, ...], np.ndarray]] = deque(maxlen=_REMEMBERED)

    def under(*given: np.ndarray) -> np.ndarray:
        for earlier, found in recent:
            if all(map(np.array_equal, earlier, given)):
                return found
        recent.append((given, weights(given)))
        return recent[-1][1]

    return under


def _influence(prepared: Prepared, outcome: Outcome) -> Influence:
    data, together = prepared.sample, varying_together(prepared.sample)
    if data.records.linked is not None:
        each = np.eye(len(outcome.params))
        of_rows = kernel.by_row(on_parameters, prepared.method, data, outcome.params, each)
        unit, base = of_rows(outcome.match_prob)
        return Influence(lambda weight, _: unit * weight, base, *together)
    x, residual, slope = _terms(prepared, outcome)

    def weighted(weight: float | np.ndarray, expected_weight: np.ndarray) -> np.ndarray:
        # Through a QR factor of the design, so that a raw year costs no accuracy.
        with one_blas_thread:
            factor = np.linalg.qr((x * np.sqrt(expected_weight * -slope * data.weights)).T, "r")
            inverse = np.linalg.inv(factor)
            return inverse @ (inverse.T @ (x * (weight * residual * data.weights)))

    return Influence(weighted, 0, *together)


def _terms(
    prepared: Prepared, outcome: Outcome
) -> tuple[np.ndarray, np.ndarray | int, np.ndarray | int]:
    """Each link's score as x · residual, and the residual's slope."""
    data, model = prepared.sample, prepared.sample.model
    if isinstance(model, Family):
        x, eta = design_and_index(prepared.design, outcome.params, option_offset(prepared))
        return x, *with_slope(lambda index: model.residual(jnp.asarray(data.y), index), eta)
    scores = kernel.by_row(_unit_scores, prepared.method, data, outcome.params)
    # For a likelihood, the squares of the scores add up to the information.
    return scores(outcome.match_prob), 1, -1


def _unit_scores(_: Estimator, links: Links, counts: Array, params: Array) -> Array:
    return links.model.unit_scores(links, counts, params).dense()
