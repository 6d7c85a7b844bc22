"""The sandwich, with clusters, sampling weights and estimated nuisance parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored
from jaxlink.engine.linalg import invert, product, times
from jaxlink.engine.newton import Root
from jaxlink.engine.rows import SurveyDesign, Weighting, group_totals
from jaxlink.engine.status import Status
from jaxlink.runtime.compiling import reused

# What a variance needs of the rows' effects on some totals, whether they are dense or sparse.


Numbers = Any  # an array: JAX's inside a kernel, and NumPy's on the host


@runtime_checkable
class OfRows(Protocol):
    """A column c for each row. `Factored` holds them for a kernel, and `Sparse` for the host."""

    def times(self, factor: Numbers) -> Self: ...

    def plus(self, other: Any) -> Self: ...

    def combining(self, basis: Factored, coefficients: Numbers) -> Self: ...

    def gram(self, weights: Numbers) -> Numbers: ...

    def against(self, other: Factored, weights: Numbers) -> Numbers: ...

    def gram_of_groups(self, group: Numbers, weights: Numbers) -> Numbers: ...


# The sandwich


class Estimate(NamedTuple):
    """A root with its variance, in the caller's coordinates. Under jit, unused parts cost nothing.

    With n the total weight: `bread` is −Σ ∂ψ/∂θ' / n, `meat` is Σ ψψ' / n, `cov` is
    bread⁻¹ meat bread⁻ᵀ / n, and `influence` is bread⁻¹ ψ with shape (parameters, rows).
    """

    params: Array
    cov: Array
    status: Array
    steps: Array
    bread: Array
    meat: Array
    influence: Array

    def requiring(self, holds: Array, otherwise: Array | Status) -> "Estimate":
        """Fail with the given status unless a condition holds. The latest requirement wins."""
        status = jnp.where(holds, self.status, jnp.int32(otherwise))
        # As a factor, the NaN reaches derivatives too: they would otherwise read as zero.
        usable = jnp.where(status == Status.CONVERGED, 1, jnp.nan)
        return self._replace(params=usable * self.params, cov=usable * self.cov, status=status)

    def after(self, earlier_status: Array) -> "Estimate":
        """Inherit the failure of a step that this estimate rests on."""
        return self.requiring(earlier_status == Status.CONVERGED, earlier_status)

    def first(self, count: int) -> "Estimate":
        """The leading parameters alone; the rest were nuisance."""
        cov = self.cov[:count, :count]
        # The sandwich of the equations with the nuisance parameters eliminated.
        response = invert(self.bread)[:count]
        bread = invert(response[:, :count])
        meat = bread @ response @ self.meat @ response.T @ bread.T
        return Estimate(
            params=self.params[:count],
            cov=cov,
            status=self.status,
            steps=self.steps,
            bread=bread,
            meat=meat,
            influence=self.influence[:count],
        )


def sandwich(
    equations: Equations,
    root: Root,
    weighting: Weighting,
    *,
    scores: Array | None = None,
    meat: Array | None = None,
) -> Estimate:
    """The variance of a root. `scores` replace the equations' own; `meat` replaces their sum."""
    own_scores = equations.scores(root.params) if scores is None else scores
    if meat is None and scores is None and weighting.is_of_rows:
        meat = equations.outer_sum(root.params, weighting.squared)
    elif meat is None:
        meat = design_outer_sum(own_scores, weighting)
    total, size = jnp.sum(weighting.combined), len(root.params)
    return _assembled(
        root, meat, own_scores, total, *equations.bases(size), equations.unmixing(size)
    )


@reused
def _assembled(
    root: Root,
    meat: Array,
    scores: Array,
    total: Array,
    basis: Array,
    back: Array,
    unmixing: Array,
) -> Estimate:
    response = -product(basis, root.inverse)
    cov = _beyond_rounding(product(response, meat, response.T), response, meat)
    estimate = Estimate(
        params=times(basis, root.params),
        cov=(cov + cov.T) / 2,
        status=root.status,
        steps=root.steps,
        bread=-unmixing @ root.jacobian @ back / total,
        meat=unmixing @ meat @ unmixing.T / total,
        influence=total * response @ scores,
    )
    usable = (root.status != Status.CONVERGED) | jnp.all(jnp.isfinite(cov))
    return estimate.requiring(usable, Status.NOT_FINITE)


def _beyond_rounding(cov: Array, response: Array, meat: Array) -> Array:
    """Near separation a variance can be lost in rounding. It is then as large as rounding is."""
    sizes = jnp.abs(response)
    rounding = jnp.finfo(cov.dtype).eps * jnp.sum(product(sizes, jnp.abs(meat)) * sizes, axis=1)
    return cov + jnp.diag(lax.stop_gradient(jnp.maximum(rounding - jnp.diag(cov), 0)))


def design_outer_sum(scores: Array | OfRows, weighting: Weighting) -> Array:
    """The estimated variance of Σ w ψ: over rows, or over clusters where there are any."""
    rows = scores if isinstance(scores, OfRows) else Factored(scores)
    if weighting.survey is not None:
        return _of_survey(rows, weighting, weighting.survey)
    if weighting.cluster is None:
        return rows.gram(weighting.squared)
    return rows.gram_of_groups(weighting.cluster, weighting.combined)


def _of_survey(scores: OfRows, weighting: Weighting, survey: SurveyDesign) -> Array:
    """Σ n/(n − 1) Σ (t − t̄)², over each stratum's n totals t, of residuals from any margins."""
    weights, n = weighting.combined, survey.units
    found = design_outer_sum(scores.times((n / (n - 1)) ** 0.5), weighting._replace(survey=None))
    found -= scores.gram_of_groups(survey.stratum, weights / (n - 1) ** 0.5)
    if survey.on_margins is None:
        return found
    on, alongside = (scores.against(Factored(each), weights) for each in survey[2:])
    return found - on.T @ alongside - alongside.T @ on


def stacked_scores(total_at: Callable[[Array], Array], weights: Array) -> Array:
    """Each row's whole effect on the equations, its effect on nuisance estimates included.

    `total_at(weights)` must estimate the nuisance parameters with the weights that it is given.
    The derivative in a row's weight then gives the sandwich of the stacked equations exactly,
    without forming their Jacobian, however many nuisance parameters there are.
    """
    return jax.jacrev(total_at)(weights)


def is_valid(weighting: Weighting) -> Array:
    """Whether no weight is negative and, with clusters, at least two of them count."""
    valid = jnp.all((weighting.frequency >= 0) & (weighting.combined >= 0))
    return valid if weighting.cluster is None else valid & (_clusters(weighting) > 1)


def small_sample_factor(weighting: Weighting, parameters: int) -> Array:
    """n/(n − p), or with G clusters G/(G − 1) · (n − 1)/(n − p)."""
    rows = jnp.sum(weighting.frequency)
    if weighting.cluster is None:
        return rows / (rows - parameters)
    clusters = _clusters(weighting)
    return clusters / (clusters - 1.0) * (rows - 1) / (rows - parameters)


def _clusters(weighting: Weighting) -> Array:
    assert weighting.cluster is not None
    return jnp.sum(group_totals(weighting.combined, weighting.cluster) > 0)
