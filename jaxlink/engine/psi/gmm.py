"""Two-step GMM, for more equations than parameters."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlink.engine.equations import Equations
from jaxlink.engine.linalg import invert, is_regular
from jaxlink.engine.newton import Evaluation, Root
from jaxlink.engine.psi.problem import Problem, Psi
from jaxlink.engine.psi.running import Task, run_one
from jaxlink.engine.psi.solution import Solution, chi_square_test
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import Weighting
from jaxlink.engine.status import Status
from jaxlink.engine.variance import design_outer_sum, is_valid, sandwich
from jaxlink.errors import JaxlinkError
from jaxlink.runtime.precision import full_precision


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
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    first_weight: ArrayLike | None = None,
) -> Solution:
    """Solve more equations than there are parameters, by two-step GMM.

    The second step weighs the equations by the inverse of their uncentred covariance at the first
    step's estimate.

    Args:
        psi: As for `solve`, with more values than parameters.
        theta0: As for `solve`.
        data: As for `solve`.
        weights: As for `solve`.
        sampling_weights: As for `solve`.
        clusters: As for `solve`.
        first_weight: The weight matrix of the first step. By default the identity.

    Returns:
        A solution, whose `j_test` tests that the equations agree.

    Examples:
        A Poisson count has its mean as its variance too:

        >>> counts = np.random.default_rng(0).poisson(3, 2000)
        >>> found = jl.gmm(lambda m, y: jnp.array([y - m, (y - m) ** 2 - m]), 1.0, counts)
        >>> round(float(found.params)), int(found.j_test.df)
        (3, 1)
    """
    counting = (weights, sampling_weights, clusters)
    return run_one(_two_steps, Task(psi, is_square=False), theta0, data, counting, first_weight)


@full_precision
def _two_steps(
    task: Task, theta0: Any, data: Any, weighting: Weighting, first_weight: ArrayLike | None
) -> Solution:
    problem, fallback = Problem(task.psi, theta0, data, weighting.combined), task.fallback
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
