"""Explain a failed solve outside jit: which row, which equation, which parameter."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxlink.engine.linalg import invert, is_regular
from jaxlink.engine.newton import Evaluation
from jaxlink.engine.psi.problem import Problem
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.runtime.kernels import run_once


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
