"""The engine's public entry points: one data set, many data sets, or a given estimate."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlink.engine.newton import MAX_STEPS
from jaxlink.engine.psi.arguments import as_arrays, leading_shape, weighting_from
from jaxlink.engine.psi.problem import Problem, Psi
from jaxlink.engine.psi.running import Task, run_one
from jaxlink.engine.psi.solution import Solution
from jaxlink.engine.roots import find_root, root_at
from jaxlink.engine.rows import Weighting
from jaxlink.engine.status import Status
from jaxlink.engine.variance import is_valid, sandwich, small_sample_factor
from jaxlink.runtime.batching import map_datasets, redo_lanes
from jaxlink.runtime.precision import full_precision, is_tracing


def solve(
    psi: Psi,
    theta0: Any,
    data: Any,
    *,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    small_sample: bool = False,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Find the θ at which Σ psi(θ, row) = 0, and its variance by the sandwich.

    A NaN, or a parameter that nothing determines, raises `JaxlinkError`; under jit, vmap or grad it
    sets `status`. A search that finds no root always sets `status`.

    Args:
        psi: A pure JAX function of θ and one row, which returns one value for each parameter.
        theta0: Starting values: a number, an array or a dict of them.
        data: Arrays with rows on the first axis, alone or in a dict or tuple; or a data frame.
        weights: Frequencies: how many identical rows each one stands for.
        sampling_weights: Survey weights, taken as known.
        clusters: A label for each row. The variance allows for dependence within a label.
        small_sample: Multiply the covariance by n/(n − p), or its like for clusters.
        max_steps: The most evaluations of `psi` in one search.

    Returns:
        The estimates, shaped like `theta0`, and their covariance.

    Examples:
        >>> solution = jl.solve(lambda mean, y: y - mean, 0.0, [1.0, 2.0, 6.0])
        >>> float(solution.params), round(float(solution.bse), 4)
        (3.0, 1.2472)
    """
    counting = (weights, sampling_weights, clusters)
    return run_one(_solve_one, Task(psi, small_sample, max_steps), theta0, data, counting)


def sandwich_at(
    psi: Psi,
    theta: Any,
    data: Any,
    *,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    small_sample: bool = False,
) -> Solution:
    """Find the sandwich variance at an estimate that was made elsewhere.

    Args:
        psi: As for `solve`.
        theta: The estimate. It is not checked to be a root.
        data: As for `solve`.
        weights: As for `solve`.
        sampling_weights: As for `solve`.
        clusters: As for `solve`.
        small_sample: As for `solve`.

    Returns:
        A solution with that estimate, and its bread, meat, influence values and covariance.

    Examples:
        >>> round(float(jl.sandwich_at(lambda mean, y: y - mean, 3.0, [1.0, 2.0, 6.0]).bse), 4)
        1.2472
    """
    counting = (weights, sampling_weights, clusters)
    return run_one(_solve_one, Task(psi, small_sample, solving=False), theta, data, counting)


def solve_batch(
    psi: Psi,
    theta0: Any,
    datasets: Any,
    *,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    small_sample: bool = False,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Solve the same equations on many data sets, on every core and device.

    A data set that fails gets a status and NaN estimates, and leaves the others as they are.

    Args:
        psi: As for `solve`.
        theta0: The starting values, which all data sets share.
        datasets: As the data of `solve`, with one more leading axis.
        weights: As for `solve`.
        sampling_weights: As for `solve`.
        clusters: As for `solve`.
        small_sample: As for `solve`.
        max_steps: As for `solve`.

    Returns:
        A solution whose arrays have that leading axis too.

    Examples:
        >>> jl.solve_batch(lambda mean, y: y - mean, 0.0, [[1.0, 3.0], [4.0, 6.0]]).params
        array([2., 5.])
    """
    task = Task(psi, small_sample, max_steps)
    theta0, datasets = as_arrays(theta0, "theta0"), as_arrays(datasets, "data")
    shape = leading_shape(datasets, axes=2)
    weighting = weighting_from(shape, weights, sampling_weights, clusters)
    if is_tracing():
        return map_datasets(
            _solve_lane, (replace(task, fallback=True),), theta0, (datasets, weighting)
        )
    solutions = map_datasets(_solve_lane, (task,), theta0, (datasets, weighting))
    for is_stuck, retry in task.retries():
        if len(stuck := np.flatnonzero(is_stuck(solutions.status))):
            lanes = jax.tree.map(lambda leaf: leaf[stuck], (datasets, weighting))
            redone = map_datasets(_solve_lane, (retry,), theta0, lanes)
            solutions = redo_lanes(solutions, stuck, redone)
    return solutions


@full_precision
def _solve_one(task: Task, theta: Any, data: Any, weighting: Weighting) -> Solution:
    problem = Problem(task.psi, theta, data, weighting.combined)
    problem.require_square()
    equations = problem.conditioned() if task.conditioned else problem.equations
    if task.solving:
        root = find_root(equations, problem.start, max_steps=task.max_steps, fallback=task.fallback)
    else:
        root = root_at(equations, problem.start)
    estimate = sandwich(equations, root, weighting)
    if task.conditioned:
        solved = equations.has_full_rank & (root.status == Status.CONVERGED)
        estimate = estimate.requiring(solved, Status.SINGULAR)
    valid = is_valid(weighting)
    if task.small_sample:
        factor = small_sample_factor(weighting, problem.start.size)
        estimate = estimate._replace(cov=estimate.cov * factor, meat=estimate.meat * factor)
        valid &= jnp.sum(weighting.frequency) > problem.start.size
    return problem.solution(estimate.requiring(valid, Status.INVALID_DATA))


def _solve_lane(task: Task, theta0: Any, lane: tuple[Any, Weighting], rows: Any) -> Solution:
    data, weighting = lane
    frequency = jnp.where(jnp.arange(len(weighting.frequency)) < rows, weighting.frequency, 0)
    solution = _solve_one(task, theta0, data, weighting._replace(frequency=frequency))
    return replace(solution, influence=None)
