"""Run a kernel on one data set: prepare its arguments, run it, retry it, explain a failure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlink.engine.linalg import invert, is_regular
from jaxlink.engine.newton import MAX_STEPS, Evaluation
from jaxlink.engine.psi.arguments import as_arrays, as_static, leading_shape, weighting_from
from jaxlink.engine.psi.problem import Problem, Psi
from jaxlink.engine.psi.solution import Solution
from jaxlink.engine.roots import can_be_rescued
from jaxlink.engine.rows import Weighting
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError, require_count
from jaxlink.runtime.kernels import run_kernel, run_once
from jaxlink.runtime.padding import fit_length, pad_rows
from jaxlink.runtime.precision import as_float, is_tracing, to_host, working_precision
from jaxlink.runtime.progress import progress

# Explain a failed solve outside jit: which row, which equation, which parameter.


def raise_if_ill_posed(problem: Problem, status: Any, *, solving: bool = True) -> None:
    """Raise for a fault in the function or data. A search that merely failed keeps its status."""
    equations = problem.equations
    start = equations.to_own(problem.start)
    if status == Status.NOT_FINITE:
        _raise_not_finite(problem)
    if status != Status.SINGULAR:
        return
    if len(problem.equation_names) > start.size:
        spread = run_once(equations.outer_sum, start, equations.weights)
        if not _is_regular(spread):
            repeated = ", ".join(dependent_columns(spread, problem.equation_names))
            raise JaxlinkError(
                f"The equations {repeated} are linearly dependent, or very nearly: drop one of "
                "them, or centre a variable before taking its powers."
            )
    evaluate = partial(run_once, equations.evaluate)
    evaluation = evaluate(start)
    if solving and evaluation.total.any() and _is_regular_nearby(evaluate, start):
        return
    jacobian = evaluation.jacobian
    raise JaxlinkError(
        "The Jacobian is singular: the equations do not determine "
        f"{', '.join(dependent_columns(jacobian, problem.parameter_names))}, and equation(s) "
        f"{', '.join(dependent_columns(jacobian.T, problem.equation_names))} add nothing. "
        "Drop a redundant parameter, centre a variable before taking its powers, or start where "
        "psi is not flat."
    )


def dependent_columns(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    """The names of the columns in the matrix's weakest linear dependence."""
    for axis in (1, 0, 1, 0):
        size = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(size > 0, size, 1)
    _, values, directions = np.linalg.svd(matrix)
    null = directions[values <= max(values[-1], 1e-10 * values[0])]
    return [name for name, part in zip(names, np.abs(null).max(axis=0), strict=True) if part > 1e-4]


def _is_regular_nearby(evaluate: Callable[[Any], Evaluation], start: Any) -> bool:
    """Tell an unlucky starting point from a parameter that nothing determines."""
    shift = np.random.default_rng(0).uniform(0.05, 0.2, start.shape) * (1 + np.abs(start))
    return _is_regular(evaluate(np.asarray(start) + shift).jacobian)


def _is_regular(matrix: Any) -> bool:
    return bool(run_once(lambda values: is_regular(values, invert(values)), matrix))


def _raise_not_finite(problem: Problem) -> None:
    # An index system centres its columns, which would spread one row's NaN to every row.
    scores = problem.general.scores
    values = run_once(scores, problem.start)
    what = "psi"
    if np.isfinite(values).all():
        values, what = run_once(jax.jacfwd(scores), problem.start).sum(axis=-1), "psi's derivative"
    bad = np.argwhere(~np.isfinite(values.T))
    if not len(bad):
        raise JaxlinkError("psi is finite in every row, but its sums overflow. Rescale the data.")
    row, equation = bad[0]
    raise JaxlinkError(
        f"{what} is {values[equation, row]} in row {row} (counting from 0), equation "
        f"{problem.equation_names[equation]}, at the starting values; "
        f"{len(set(bad[:, 0]))} row(s) are affected."
    )


# Run a kernel on one data set


@dataclass(frozen=True)
class Task:
    """Everything that fixes the compiled kernel, apart from shapes."""

    psi: Psi
    small_sample: bool = False
    max_steps: int = MAX_STEPS
    solving: bool = True
    is_square: bool = True
    fallback: bool = False
    conditioned: bool = False

    def __post_init__(self) -> None:
        require_count(self.max_steps, "max_steps", least=1)
        object.__setattr__(self, "psi", as_static(self.psi))

    def retries(self) -> list[tuple[Callable[[Any], Any], "Task"]]:
        """Each is traced, and optax imported, only after a search has failed in its way."""
        rescue = [(can_be_rescued, replace(self, fallback=True))] if self.solving else []
        rebase = (lambda status: status == Status.SINGULAR, replace(self, conditioned=True))
        return [*rescue, rebase] if self.is_square else [*rescue]


def prepared(psi: Psi, theta: Any, data: Any, *counting: Any) -> tuple[Any, Any, Weighting, int]:
    """Checked θ, data and weighting, with the row count. Outside a trace the rows are padded."""
    theta, data = as_arrays(theta, "theta"), as_arrays(data, "data")
    (rows,) = leading_shape(data, axes=1)
    weighting = weighting_from((rows,), *counting)
    if is_tracing():
        return theta, jax.tree.map(jnp.asarray, data), jax.tree.map(jnp.asarray, weighting), rows
    length = fit_length(rows, (psi, *(leaf.shape[1:] for leaf in jax.tree.leaves(data))))
    data, padded = jax.tree.map(lambda leaf: pad_rows(leaf, length), (data, weighting))
    padded.frequency[rows:] = 0
    return theta, data, padded, rows


def run_one(
    kernel: Callable[..., Solution],
    task: Task,
    theta: Any,
    data: Any,
    counting: Sequence[Any],
    *more: Any,
) -> Solution:
    theta, data, weighting, rows = prepared(task.psi, theta, data, *counting)
    if is_tracing():
        return kernel(replace(task, fallback=True), theta, data, weighting, *more)
    with working_precision(), progress("Solving"):
        solution = to_host(run_kernel(kernel, (task,), theta, data, weighting, *more))
        for is_stuck, retry in task.retries():
            if is_stuck(solution.status):
                solution = to_host(run_kernel(kernel, (retry,), theta, data, weighting, *more))
        if solution.status in (Status.NOT_FINITE, Status.SINGULAR):
            real, weights = jax.tree.map(lambda leaf: leaf[:rows], (data, weighting.combined))
            problem = Problem(task.psi, theta, real, as_float(weights))
            raise_if_ill_posed(problem, solution.status, solving=task.solving)
    if task.is_square and solution.status == Status.INVALID_DATA:
        raise JaxlinkError(
            "The weights leave too little for a variance: clusters must number at least two, and "
            "for small_sample the frequencies must add up to more than the number of parameters."
        )
    return replace(solution, influence=solution.influence[:rows])
