"""The score test for adding each term times a function of time to a Cox fit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.core.counted import CountedRows, counted
from jaxlink.core.prepare import Prepared
from jaxlink.engine.linalg import invert
from jaxlink.engine.psi.solution import ChiSquareTest, gap_test
from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.model.cox import Cox
from jaxlink.model.links import Links
from jaxlink.model.partial_likelihood import PartialLikelihood, RiskSets


def drift_tests(
    prepared: Prepared, beta: np.ndarray, transform: str, degrees: float | None
) -> pd.DataFrame:
    sample = prepared.sample
    if not isinstance(sample.model, Cox):
        raise JaxlinkError("Proportional hazards are those of a fit to Surv(time, status).")
    if transform not in _KERNELS:
        raise JaxlinkError(f"transform is one of {', '.join(_KERNELS)}, not {quoted(transform)}.")
    if transform == "log" and np.any((sample.y[-2] <= 0) & (sample.y[-1] == 1)):
        raise JaxlinkError("An event at time 0 has no logarithm. Use another transform.")
    score, cov = counted(prepared, what="test of proportional hazards").applied(
        _KERNELS[transform], beta
    )
    places = {term: list(at) for term, at in prepared.design.places.items() if len(at)}
    places["GLOBAL"] = list(range(len(beta)))
    tests = [
        score_test(score[at], cov[np.ix_(at, at)]).on_degrees(degrees) for at in places.values()
    ]
    return pd.DataFrame(tests, list(places), ["statistic", "df", "p"])


def score_test(score: np.ndarray, cov: np.ndarray) -> ChiSquareTest:
    error = np.sqrt(np.maximum(np.diag(cov), np.finfo(float).tiny ** 0.5))
    return gap_test(score / error, cov / np.outer(error, error)) or ChiSquareTest(np.nan, 0, np.nan)


def _drift(transform: str, given: CountedRows, beta: Array) -> tuple[Array, Array]:
    """The scores of x · g(t), and their covariance once the fitted coefficients are allowed for."""
    rows, counts, variance_of = given.links, given.counts, given.variance
    rows = rows.model.without_noisy_part(rows, counts, beta)[0]
    fitted = PartialLikelihood(rows, counts.value)
    events, expected = fitted.events, rows.weights * counts.expected
    g = jnp.where(events.happened, _of_time(transform, rows, expected), 0)
    g -= weighted_mean(g, expected * events.happened)

    def loglik(beta: Array, counted: Array, factor: Array) -> Array:
        """With each event's term multiplied by a function of its time."""
        index = beta @ fitted.x + fitted.offset
        at_risk = events.at_risk(counted * jnp.exp(index))
        own = events.happened * counted * index
        return jnp.sum(factor * (own - events.weights(counted) * jnp.log(at_risk)))

    def information(factor: Array) -> Array:
        return -jax.hessian(loglik)(beta, fitted.counted, factor)

    score, one = partial(jax.grad(loglik), beta), jnp.ones_like(g)
    crossed = information(g)
    through_beta = crossed @ invert(information(one))
    if given.is_plain:
        return score(fitted.counted, g), information(g**2) - through_beta @ crossed

    def net_score(counted: Array) -> Array:
        return score(counted, g) - through_beta @ score(counted, one)

    return net_score(fitted.counted), variance_of(jax.jacrev(net_score)(fitted.counted))


def _of_time(transform: str, rows: Links, weights: Array) -> Array:
    time, status = rows.response[-2:]
    if transform != "km":
        return time if transform == "identity" else jnp.log(jnp.where(time > 0, time, 1))
    risk = RiskSets.of(time, rows.model.entry(rows), None, None, places=len(time))
    exits = risk.exits_by_time(weights)
    hazard = ratio_or(risk.exits_by_time(weights * status), risk.at_risk_by_time(weights, exits), 0)
    steps = jnp.log1p(-jnp.clip(hazard, 0, 1 - 1e-15))
    return -jnp.expm1(risk.for_rows(jnp.cumsum(steps) - steps))


_KERNELS = {name: partial(_drift, name) for name in ("km", "identity", "log")}
