"""Two-step GMM, for more equations than parameters."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.compiling import jit_for
from jaxlink.engine.diagnosis import dependent_columns, raise_if_ill_posed
from jaxlink.engine.equations import Equations
from jaxlink.engine.inputs import as_static
from jaxlink.engine.linalg import invert, is_regular
from jaxlink.engine.newton import Evaluation, Root
from jaxlink.engine.precision import (
    as_float,
    full_precision,
    is_tracing,
    to_host,
    working_precision,
)
from jaxlink.engine.problem import Problem, Psi
from jaxlink.engine.roots import can_be_rescued, find_root
from jaxlink.engine.rows import Weighting
from jaxlink.engine.solution import Solution, chi_square_test
from jaxlink.engine.solve import prepared
from jaxlink.engine.status import Status
from jaxlink.engine.variance import design_outer_sum, is_valid, sandwich
from jaxlink.errors import JaxlinkError


class _Criterion(Equations):
    """The first-order conditions of −½ g'Wg, where g is the sum of the moments."""

    def __init__(self, moments: Equations, metric: Array) -> None:
        self.moments, self.metric, self.weights = moments, metric, moments.weights

    def objective(self, params: Array) -> Array:
        total = self.moments.total(params)
        return -total @ self.metric @ total / 2

    def scores(self, params: Array) -> Array:
        slope = jax.jacfwd(self.moments.total)(params)
        return -slope.T @ self.metric @ self.moments.scores(params)

    def total(self, params: Array) -> Array:
        return jax.grad(self.objective)(params)

    def evaluate(self, params: Array) -> Evaluation:
        spread = jnp.abs(self.scores(params)) @ self.weights
        hessian = jax.jacfwd(self.total)(params)
        return Evaluation(self.total(params), hessian, spread, self.objective(params))


def gmm(
    psi: Psi,
    theta0: Any,
    data: Any,
    *,
    weights: Any = None,
    sampling_weights: Any = None,
    clusters: Any = None,
    first_weight: Any = None,
) -> Solution:
    """Solve over-identified equations by two-step GMM. The result's `j_test` tests them.

    The first step weighs the moments by `first_weight` (the identity by default), the second by
    the inverse of their uncentred covariance at the first estimate.
    """
    psi = as_static(psi)
    theta0, data, weighting, rows = prepared(psi, theta0, data, weights, sampling_weights, clusters)
    if is_tracing():
        return _two_steps(psi, True, theta0, data, weighting, first_weight)
    compiled = jit_for(_two_steps, 2, data)
    with working_precision():
        arguments = (theta0, data, weighting, first_weight)
        solution = to_host(compiled(psi, False, *arguments))
        if can_be_rescued(solution.status):
            solution = to_host(compiled(psi, True, *arguments))
        if solution.status in (Status.NOT_FINITE, Status.SINGULAR):
            real, combined = jax.tree.map(lambda leaf: leaf[:rows], (data, weighting.combined))
            problem = Problem(psi, theta0, real, as_float(combined))
            _raise_if_moments_repeat(problem, solution.status)
            raise_if_ill_posed(problem, solution.status)
    return replace(solution, influence=solution.influence[:rows])


@full_precision
def _two_steps(
    psi: Psi, fallback: bool, theta0: Any, data: Any, weighting: Weighting, first_weight: Any
) -> Solution:
    problem = Problem(psi, theta0, data, weighting.combined)
    moments, count, size = problem.general, len(problem.equation_names), problem.start.size
    if count <= size:
        raise JaxlinkError(
            f"GMM needs more equations than parameters, but psi returns {count} for {size}. "
            "With as many of each, use jl.solve."
        )
    metric = jnp.eye(count) if first_weight is None else jnp.asarray(first_weight, float)
    if metric.shape != (count, count):
        raise JaxlinkError(f"first_weight has shape {metric.shape}; psi needs {(count, count)}.")
    first = find_root(_Criterion(moments, metric), problem.start, fallback=fallback)
    spread = design_outer_sum(moments.scores(first.params), weighting)
    criterion = _Criterion(moments, invert(spread))
    second = find_root(criterion, first.params, fallback=fallback)
    # The curvature of the moments multiplies g, whose mean is zero, so the bread leaves it out.
    slope = jax.jacfwd(moments.total)(second.params)
    bread = -slope.T @ criterion.metric @ slope
    root = Root(second.params, bread, invert(bread), second.status, first.steps + second.steps)
    estimate = sandwich(criterion, root, weighting)
    estimate = estimate.requiring(is_regular(spread, criterion.metric), Status.SINGULAR)
    estimate = estimate.after(first.status).requiring(is_valid(weighting), Status.INVALID_DATA)
    j_test = chi_square_test(-2 * criterion.objective(estimate.params), count - size)
    return replace(problem.solution(estimate), j_test=j_test)


def _raise_if_moments_repeat(problem: Problem, status: Any) -> None:
    spread = problem.general.outer_sum(problem.start, problem.general.weights)
    if status == Status.SINGULAR and not is_regular(spread, invert(spread)):
        repeated = ", ".join(dependent_columns(to_host(spread), problem.equation_names))
        raise JaxlinkError(
            f"The equations {repeated} are linearly dependent, or very nearly: drop one of them, "
            "or centre a variable before taking its powers."
        )
