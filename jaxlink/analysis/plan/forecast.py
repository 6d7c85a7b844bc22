"""What each link would add to a corrected fit, from a pilot or an assumed rate."""

from collections import deque
from collections.abc import Callable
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

_FORECASTS = 25  # about how many reviews a plan tries
_REMEMBERED = 3  # of those: a budget's uniform and targeted reviews are each asked about again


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
        _weights_under(prepared, outcome),
        data.reviewed | data.safe,
        pilot_prob,
        data.safe,
        0 if accuracy is None else reviewer_noise(outcome.match_prob, accuracy) * ~data.safe,
        "score" in data.arrays,
    )
    bias = outcome.naive[0] - outcome.params - forecast.step_to_model()
    doubts = cautions(prepared, outcome) if has_pilot else [*prepared.warnings, *all_events(data)]
    return prepared, forecast, np.sqrt(bias**2 + np.diag(outcome.naive[1])), list(doubts)


def _weights_under(prepared: Prepared, outcome: Outcome) -> Callable[[np.ndarray], Any]:
    """The default's weights, as a function of the chances of review."""
    method, sample = prepared.method, prepared.sample
    if not sample.arrays.keys() & {"score", "safe"}:
        return lambda _: 1.0
    weights = kernel.by_row(expected_weights, method, sample, outcome.params, calls=_FORECASTS)
    recent: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED)

    def under(review_prob: np.ndarray) -> np.ndarray:
        for chances, found in recent:
            if np.array_equal(chances, review_prob):
                return found
        recent.append((review_prob, weights((outcome.match_prob, review_prob))))
        return recent[-1][1]

    return under


def _terms(prepared: Prepared, outcome: Outcome) -> tuple[np.ndarray, Any, Any]:
    """Each link's score as x · residual, and the residual's slope."""
    data, model = prepared.sample, prepared.sample.model
    if isinstance(model, Family):
        x, eta = design_and_index(prepared.design, outcome.params, option_offset(prepared))
        return x, *with_slope(lambda index: model.residual(data.arrays["y"], index), eta)
    scores = kernel.by_row(_unit_scores, prepared.method, data, outcome.params)
    # For a likelihood, the squares of the scores add up to the information.
    return scores(outcome.match_prob), 1, -1


def _unit_scores(_: Estimator, links: Links, counts: Any, params: Any) -> Any:
    return links.model.unit_scores(links, counts, params).dense()
