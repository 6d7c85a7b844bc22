"""Exact large-sample properties of an estimating function, or of a method, under a scenario."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.optimality import Expectations
from jaxlink.engine.psi.problem import Problem, Psi
from jaxlink.engine.psi.running import raise_if_ill_posed
from jaxlink.engine.rows import rows_first
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.methods.estimator import Estimator, run_estimator
from jaxlink.methods.registry import chosen_method
from jaxlink.model.links import Links
from jaxlink.runtime.kernels import run_kernel, run_once
from jaxlink.runtime.precision import to_host
from jaxlink.simulation.scenario.covariates import Discrete, Normal, Resampled
from jaxlink.simulation.scenario.draws import draw_links, seed_words
from jaxlink.simulation.scenario.process import Process, joint_probs
from jaxlink.simulation.scenario.scenario import Scenario

# A scenario's whole distribution as weighted links, over which expectations are plain sums.


# Gauss–Hermite nodes per covariate, by the number of covariates.
_NODES = {1: 96, 2: 48, 3: 20}
_MOST_ENUMERATED_ROWS = 50_000
_MONTE_CARLO_ROWS = 2**15
MONTE_CARLO_PARTS = 8


class Population(NamedTuple):
    """`links`, whose frequencies add up to 1, and rougher versions that show their error."""

    links: Links
    method: str
    rougher: list[Links]


def population(process: Process) -> Population:
    """By enumeration where that is possible, else by quadrature, else by Monte Carlo."""
    if process.is_permuted:
        raise JaxlinkError(
            "Permuted links are not independent, so they have no exact expectations."
        )
    if process.linkage is not None or process.files is not None:
        raise JaxlinkError("A scenario with a linkage has no exact expectations. Simulate it.")
    if process.is_banded:
        raise JaxlinkError("A review of fixed size has no large-sample limit. Simulate it instead.")
    covariates = process.covariates
    is_binary = process.family.is_binary and process.has_plain_review
    if process.has_cells:
        return Population(cell_table(process), "enumeration", [])
    if is_binary and isinstance(covariates, Resampled):
        rows, counts = np.unique(covariates.values, axis=0, return_counts=True)
        if len(rows) <= _MOST_ENUMERATED_ROWS:
            links = run_kernel(_outcomes, (), process, rows.T, counts / counts.sum())
            return Population(links, "enumeration", [])
    is_normal = isinstance(covariates, Normal) and not len(covariates.binary)
    if is_binary and is_normal and covariates.count in _NODES:
        nodes = _NODES[covariates.count]
        fine, rough = (_quadrature(process, order) for order in (nodes, 3 * nodes // 4))
        return Population(fine, "quadrature", [rough])
    parts = [_sampled(process, part) for part in range(MONTE_CARLO_PARTS)]
    whole = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)
    return Population(replace(whole, frequency=whole.frequency / len(parts)), "Monte Carlo", parts)


@lru_cache(maxsize=16)
def cell_table(process: Process) -> Links:
    """Every kind of link in a discrete scenario, with its probability as its frequency."""
    covariates: Discrete = process.covariates
    with jax.enable_x64(True):
        level = np.arange(len(covariates.probs))
        return run_kernel(_outcomes, (), process, covariates.values.T, covariates.probs, level)


def _outcomes(
    process: Process, covariates: Array, probs: Array, level: Array | None = None
) -> Links:
    """Six links for each x: y is 0 or 1, and the link unreviewed, found false or found true."""
    given = process.given(covariates, level)
    true, false = joint_probs(given)
    rate = given.review_rate[None, :]
    chances = jnp.concatenate([(1 - rate) * (true + false), rate * false, rate * true])
    given, level = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * 6, axis=-1), (given, level))
    return process.links(
        given,
        jnp.repeat(jnp.tile(jnp.arange(2.0), 3), len(probs)),
        jnp.repeat(jnp.array([jnp.nan, 0.0, 1.0]), 2 * len(probs)),
        frequency=(chances * probs[None, :]).reshape(-1),
        cell=level,
    )


def _quadrature(process: Process, order: int) -> Links:
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.indices([order] * process.covariates.count).reshape(process.covariates.count, -1)
    probs = np.prod(weights[grid] / weights.sum(), axis=0)
    kept = probs > 1e-22
    return run_kernel(_outcomes_at, (), process, nodes[grid][:, kept], probs[kept])


def _outcomes_at(process: Process, independent: Array, probs: Array) -> Links:
    return _outcomes(process, process.covariates.from_independent(independent), probs)


@jax.jit
def _sampled(process: Process, part: int) -> Links:
    rows = _MONTE_CARLO_ROWS
    if process.family.is_binary and process.generator is None and process.has_plain_review:
        covariates = process.covariates.draw(jax.random.key(part), rows // 4)[0]
        return _outcomes(process, covariates, jnp.full(rows // 4, 4 / rows))
    links = draw_links(process, rows, seed_words(0), part)
    return replace(links, frequency=links.frequency / jnp.sum(links.frequency), cell=None)


# Exact large-sample properties of an estimating function


# A method is fitted to this many links, so that any penalty of its own counts for nothing.
_MANY_LINKS = 1e12


@dataclass(frozen=True, kw_only=True)
class MethodExpectations(Expectations):
    """The expectations of a method's equations at its limit, nuisance estimates included."""

    limit: np.ndarray
    bias: np.ndarray
    bias_error: Any = 0.0

    @property
    def is_unbiased(self) -> bool:
        """Whether the estimates converge to the true coefficients."""
        allowed = 1e-6 * np.sqrt(np.diag(self.variance)) + 4 * self.bias_error
        return bool(np.all(np.abs(self.bias) <= allowed))


def expectations(
    subject: str | Estimator | Psi, scenario: Scenario | str, *, theta: Any = None
) -> Expectations:
    """Work out a method's large-sample bias and variance under a scenario, with nothing simulated.

    Args:
        subject: A method, which is taken at its own limit; or a function `psi(theta, link)`.
        scenario: A `Scenario` or a design's letter.
        theta: Where to take a function, if it has more parameters than the scenario's target.

    Returns:
        The expected Jacobian, information and variance. For a method, also its `limit` and `bias`.

    Examples:
        >>> bool(jl.expectations("naive", "E").is_unbiased)
        False
    """
    if not isinstance(scenario, Scenario):
        scenario = Scenario.design(scenario)
    with jax.enable_x64(True):
        whole = population(scenario.process)
        if callable(subject):
            at = scenario.target if theta is None else theta
            return _with_error(partial(_of_function, subject, at), whole, "mean")
        if theta is not None:
            raise JaxlinkError("theta is for a function psi(theta, link). A method finds its own.")
        method = chosen_method(subject, scenario.process.family, {})
        if method.rests_on_blocks:
            raise JaxlinkError(
                f"{method.name} is not a sum of independent terms: simulate it instead."
            )
        return _with_error(partial(_of_method, method, scenario.target), whole, "bias")


def _with_error(compute: Callable[[Links], Any], whole: Population, centre: str) -> Any:
    result = compute(whole.links)
    if not whole.rougher:
        return result
    rough = [compute(links) for links in whole.rougher]

    def error(quantity: Callable[[Any], np.ndarray]) -> np.ndarray:
        values = np.array([quantity(each) for each in rough])
        if len(rough) == 1:
            return np.abs(values[0] - quantity(result))
        return values.std(axis=0, ddof=1) / len(rough) ** 0.5

    relative = error(lambda each: np.diag(each.variance)) / np.diag(result.variance)
    errors = {f"{centre}_error": error(lambda each: getattr(each, centre))}
    return replace(result, method=whole.method, error=float(relative.max()), **errors)


def _of_function(psi: Psi, theta: Any, links: Links) -> Expectations:
    problem = Problem(psi, theta, rows_first(links), jnp.asarray(links.frequency))
    if len(problem.equation_names) < len(problem.parameter_names):
        problem.require_square()
    equations = problem.general
    values, jacobian = run_once(
        lambda params: (equations.scores(params), equations.evaluate(params).jacobian),
        problem.start,
    )
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        raise_if_ill_posed(problem, Status.NOT_FINITE)
    if np.linalg.matrix_rank(jacobian) < jacobian.shape[1]:
        raise_if_ill_posed(problem, Status.SINGULAR, solving=False)
    return Expectations(jacobian, values, np.asarray(links.frequency))


def _of_method(method: Estimator, beta: np.ndarray, links: Links) -> MethodExpectations:
    limit, bread, influence, status = to_host(run_kernel(_fit_population, (method,), links))
    if status != Status.CONVERGED:
        raise JaxlinkError(f"{method.label} has no limit here: {Status(int(status)).meaning}.")
    probs = np.asarray(links.frequency)
    return MethodExpectations(-bread, bread @ influence, probs, limit=limit, bias=limit - beta)


def _fit_population(method: Estimator, links: Links) -> tuple[Array, ...]:
    many = replace(links, frequency=links.frequency * _MANY_LINKS)
    estimate = run_estimator(method, many).estimate
    return estimate.params, estimate.bread, estimate.influence, estimate.status
