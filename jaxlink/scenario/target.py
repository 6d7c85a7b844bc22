"""What a perfect linkage would give for a scenario's formula, where that is not the whole truth."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.newton import Evaluation, Root, newton
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.runtime.kernels import run_kernel
from jaxlink.scenario.covariates import covariate_points
from jaxlink.scenario.process import Conditional, Process

_TIMES = 48  # nodes of the integral over follow-up


def target_of(process: Process) -> np.ndarray:
    """The limit of the fit with no linkage error. It is `beta` if the formula is exact."""
    if process.omitted is None:
        return process.beta
    with jax.enable_x64(True):
        root = run_kernel(_solved, (), process, *covariate_points(process.covariates))
    if root.status != Status.CONVERGED:
        raise JaxlinkError(
            "With these omitted terms, even a perfect linkage gives no finite estimate."
        )
    return np.asarray(root.params)


def _solved(process: Process, covariates: Array, probs: Array, level: Array | None) -> Root:
    given = process.given(covariates, level)
    expected = _cox_score if process.follow_up else _glm_score
    score = expected(process, given, probs)

    def evaluate(beta: Array) -> Evaluation:
        return Evaluation(score(beta), jax.jacfwd(score)(beta), jnp.ones_like(beta))

    return newton(evaluate, process.beta)


def _glm_score(process: Process, given: Conditional, weights: Array) -> Callable[[Array], Array]:
    """The residual is linear in the response, so the true mean can stand for it."""
    return lambda beta: given.x @ (weights * process.family.residual(given.mean, beta @ given.x))


def _cox_score(process: Process, given: Conditional, weights: Array) -> Callable[[Array], Array]:
    """The integral over time of the events' x, less the mean x that the model expects of them."""
    times, (nodes, widths) = process.follow_up, np.polynomial.legendre.leggauss(_TIMES)
    # Over s, with the baseline's cumulative hazard as s⁴ of its last value: early events are many.
    s = (nodes + 1) / 2
    last = times.hazard * times.censoring**times.shape
    steps = last * 2 * s**3 * widths * (1 - s ** (4 / times.shape))
    at_risk = weights * jnp.exp(-jnp.outer(last * s**4, given.mean))

    def score(beta: Array) -> Array:
        ratios = jnp.exp(beta @ given.x)
        means = (given.x * ratios) @ at_risk.T / (at_risk @ ratios)
        return given.x @ (given.mean * (steps @ at_risk)) - means @ (steps * (at_risk @ given.mean))

    return score
