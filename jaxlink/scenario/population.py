"""A scenario's whole distribution as weighted links, over which expectations are plain sums."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.errors import JaxlinkError
from jaxlink.model.links import Links
from jaxlink.runtime.kernels import run_kernel
from jaxlink.scenario.covariates import Discrete, Normal, Resampled
from jaxlink.scenario.draws import draw_links, seed_words
from jaxlink.scenario.process import Process, joint_probs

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
