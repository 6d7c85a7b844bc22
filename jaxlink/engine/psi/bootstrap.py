"""The bootstrap, as a batch of frequency weights on one copy of the data."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlink.engine.psi.arguments import as_static
from jaxlink.engine.psi.problem import Problem, Psi
from jaxlink.engine.psi.running import prepared
from jaxlink.engine.psi.solution import Solution, normal_quantile
from jaxlink.engine.psi.solve import solve
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import Weighting
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError, require_count
from jaxlink.runtime.batching import chunk_lanes, map_lanes, redo_lanes, run_chunks
from jaxlink.runtime.calls import call_kernel

_MOST_REPS = 10_000_000


@dataclass(frozen=True)
class Bootstrap:
    """The estimate and its replicates. Failed replicates are NaN, counted, and left out."""

    solution: Solution
    replicates: Any  # shaped like θ, with one more leading axis
    status: np.ndarray

    @property
    def failed(self) -> int:
        return int(np.sum(self.status != Status.CONVERGED))

    @property
    def bse(self) -> Any:
        return jax.tree.map(lambda draws: np.nanstd(draws, axis=0, ddof=1), self.replicates)

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """The lower and upper percentile limits, each shaped like θ."""
        normal_quantile(alpha)
        lower, upper = (
            jax.tree.map(partial(np.nanquantile, q=level, axis=0), self.replicates)
            for level in (alpha / 2, 1 - alpha / 2)
        )
        return lower, upper


def bootstrap(
    psi: Psi,
    theta0: Any,
    data: Any,
    *,
    reps: int = 1000,
    seed: int = 0,
    weights: ArrayLike | None = None,
    sampling_weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
) -> Bootstrap:
    """Solve again on resamples of the rows, or of the clusters where there are any.

    Args:
        psi: As for `solve`.
        theta0: As for `solve`.
        data: As for `solve`.
        reps: How many resamples.
        seed: Of the resampling.
        weights: As for `solve`.
        sampling_weights: As for `solve`.
        clusters: As for `solve`.

    Returns:
        The replicates, with their standard errors and percentile limits.

    Examples:
        >>> found = jl.bootstrap(lambda mean, y: y - mean, 0.0, np.arange(100.0), reps=200)
        >>> round(float(found.bse)), int(found.failed)
        (3, 0)
    """
    psi = as_static(psi)
    require_count(reps, "reps", least=2)
    if reps > _MOST_REPS:
        raise JaxlinkError(f"reps must be at most {_MOST_REPS:,}, not {reps:,}.")
    require_count(seed, "seed", least=0)
    solution = solve(
        psi, theta0, data, weights=weights, sampling_weights=sampling_weights, clusters=clusters
    )
    if not solution.converged:
        raise JaxlinkError(f"Nothing to bootstrap: {Status(int(solution.status)).meaning}.")
    _, data, weighting, rows = prepared(psi, theta0, data, weights, sampling_weights, clusters)
    if weighting.cluster is None and np.any(weighting.frequency % 1):
        raise JaxlinkError("The bootstrap needs whole frequency weights; use sampling_weights.")
    lanes = min(chunk_lanes(len(weighting.frequency)), 64)

    def run(conditioned: bool, first: int) -> Any:
        counts = [_resample(weighting, rows, seed, rep) for rep in range(first, first + lanes)]
        return call_kernel(
            _refit, (psi, conditioned), solution.params, data, weighting.sampling, np.stack(counts)
        )

    results = run_chunks(partial(run, False), reps, lanes, "Resamples")
    if len(singular := np.flatnonzero(results[1] == Status.SINGULAR)) > reps / 2:
        again = run_chunks(partial(run, True), reps, lanes, "Resamples")
        results = redo_lanes(results, singular, jax.tree.map(lambda leaf: leaf[singular], again))
    return Bootstrap(solution, *jax.tree.map(lambda leaf: leaf[:reps], results))


def _resample(weighting: Weighting, rows: int, seed: int, rep: int) -> np.ndarray:
    random = np.random.default_rng([seed, rep])
    frequency = np.asarray(weighting.frequency)
    if weighting.cluster is None:
        counts = random.multinomial(int(frequency.sum()), frequency[:rows] / frequency.sum())
        return np.pad(counts, (0, len(frequency) - rows)).astype(float)
    count = int(weighting.cluster.max()) + 1
    return frequency * random.multinomial(count, np.full(count, 1 / count))[weighting.cluster]


@partial(jax.jit, static_argnums=(0, 1))
def _refit(
    psi: Psi, conditioned: bool, start: Any, data: Any, sampling: Any, counts: Array
) -> tuple[Any, Array]:
    def refit(frequency: Array) -> tuple[Any, Array]:
        problem = Problem(psi, start, data, Weighting(frequency, sampling).combined)
        equations = problem.conditioned() if conditioned else problem.equations
        root = find_root(equations, problem.start)
        params = equations.bases(root.params.size)[0] @ root.params
        status = jnp.where(equations.has_full_rank, root.status, jnp.int32(Status.SINGULAR))
        return problem.unravel(jnp.where(status == Status.CONVERGED, params, jnp.nan)), status

    return map_lanes(refit, counts, counts.shape[1])
