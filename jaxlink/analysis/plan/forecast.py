"""What each link would add to a corrected fit, from a pilot or an assumed rate."""

from functools import partial
from typing import Any

import numpy as np

from jaxlink.analysis import kernel
from jaxlink.analysis.checks.review import all_events, cautions
from jaxlink.analysis.effects import design_and_index, option_offset, with_slope
from jaxlink.analysis.prepare import Prepared, prepare
from jaxlink.analysis.read import Request
from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.correction.planning import Forecast, expected_weights, forecasting_method
from jaxlink.errors import JaxlinkError
from jaxlink.model.glm import Family
from jaxlink.model.links import Links, reviewer_noise


def forecast_for(request: Request) -> tuple[Prepared, Forecast, np.ndarray, list[str]]:
    has_pilot = "review" in request.options
    prepared = prepare(request, forecasting_method(has_pilot))
    data = prepared.sample
    pilot_prob = np.where(data.safe, 1, data.review_prob)
    if np.isnan(pilot_prob).any():
        raise JaxlinkError("plan needs the pilot's review_prob for every link, reviewed or not.")
    outcome = kernel.solved(prepared.method, data)
    assert outcome.match_prob is not None and outcome.naive is not None
    x, residual, slope = _terms(prepared, outcome)
    accuracy = data.arrays.get("reviewer_accuracy")
    forecast = Forecast(
        x,
        residual * data.weights,
        slope * data.weights,
        outcome.match_prob,
        partial(_weights_under, prepared, outcome),
        data.reviewed | data.safe,
        pilot_prob,
        data.safe,
        0 if accuracy is None else reviewer_noise(outcome.match_prob, accuracy) * ~data.safe,
        "score" in data.arrays,
    )
    bias = outcome.naive[0] - outcome.params - forecast.step_to_model()
    doubts = cautions(prepared, outcome) if has_pilot else [*prepared.warnings, *all_events(data)]
    return prepared, forecast, np.sqrt(bias**2 + np.diag(outcome.naive[1])), list(doubts)


def _weights_under(prepared: Prepared, outcome: Outcome, review_prob: np.ndarray) -> Any:
    if not prepared.sample.arrays.keys() & {"score", "safe"}:
        return 1.0
    at = (outcome.match_prob, review_prob), outcome.params
    return kernel.applied_by_row(expected_weights, prepared.method, prepared.sample, *at)


def _terms(prepared: Prepared, outcome: Outcome) -> tuple[np.ndarray, Any, Any]:
    """Each link's score as x · residual, and the residual's slope."""
    data, model = prepared.sample, prepared.sample.model
    if isinstance(model, Family):
        x, eta = design_and_index(prepared.design, outcome.params, option_offset(prepared))
        return x, *with_slope(lambda index: model.residual(data.arrays["y"], index), eta)
    at = (outcome.match_prob, outcome.params)
    # For a likelihood, the squares of the scores add up to the information.
    return kernel.applied_by_row(_unit_scores, prepared.method, data, *at), 1, -1


def _unit_scores(_: Estimator, links: Links, counts: Any, params: Any) -> Any:
    return links.model.unit_scores(links, counts, params).dense()
