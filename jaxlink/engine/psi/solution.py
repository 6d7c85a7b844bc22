"""What `solve` returns, and the inference that follows from an estimate and its covariance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxlink.engine.linalg import invert, is_regular
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.runtime.precision import (
    as_float,
    full_precision,
    is_tracing,
    to_host,
    working_precision,
)


class ChiSquareTest(NamedTuple):
    statistic: Any
    df: Any
    pvalue: Any

    def in_words(self) -> str:
        if np.isnan(self.pvalue):
            return "none is possible with so few clusters or rows"
        return f"χ² = {self.statistic:.3g} on {self.df} df, p = {self.pvalue:.2g}"

    def on_degrees(self, degrees: float | None) -> "ChiSquareTest":
        """With Hotelling's p-value, where the covariance has only so many degrees of freedom."""
        if degrees is None or np.isinf(degrees) or not self.df:
            return self
        from scipy.special import fdtrc

        if (left := degrees - self.df + 1) <= 0:
            return self._replace(pvalue=np.nan)
        pvalue = fdtrc(self.df, left, self.statistic * left / (self.df * degrees))
        return self._replace(pvalue=float(pvalue))


def gap_test(gap: np.ndarray, cov: np.ndarray) -> ChiSquareTest | None:
    """Whether two estimates have one limit, from their gap in units of a standard error."""
    from scipy.special import chdtrc

    if not (np.isfinite(gap).all() and np.isfinite(cov).all()):
        return None
    values, directions = np.linalg.eigh(cov)
    # Where the two all but coincide, as when every link is reviewed, there is nothing to test.
    if not (distinct := values > 1e-8).any():
        return None
    statistic = float(np.sum((gap @ directions[:, distinct]) ** 2 / values[distinct]))
    return ChiSquareTest(statistic, int(distinct.sum()), float(chdtrc(distinct.sum(), statistic)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """Estimates and their variance. From a batch, every array has one more leading axis.

    `params` and `bse` are shaped like θ; matrices follow the order of `names`. With n the total
    weight, `bread` is −Σ ∂ψ/∂θ' / n, `meat` is Σ ψψ' / n and `influence` holds bread⁻¹ψ for each
    row (it is None in a batch). Where the status is not CONVERGED, `params` and `cov` are NaN.
    """

    params: Any
    cov: Any
    status: Any
    steps: Any
    bread: Any = field(default=None, repr=False)
    meat: Any = field(default=None, repr=False)
    influence: Any = field(default=None, repr=False)
    j_test: ChiSquareTest | None = None
    names: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def converged(self) -> Any:
        return self.status == Status.CONVERGED

    @property
    def bse(self) -> Any:
        errors = self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5
        leaves, structure = jax.tree.flatten(self.params)
        parts, start = [], 0
        for leaf in leaves:
            size = leaf.size // self.status.size
            parts.append(errors[..., start : start + size].reshape(leaf.shape)[()])
            start += size
        return jax.tree.unflatten(structure, parts)

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """The lower and upper Wald limits, each shaped like θ."""
        z = normal_quantile(alpha)
        lower = jax.tree.map(lambda value, error: value - z * error, self.params, self.bse)
        return lower, jax.tree.map(lambda value, error: value + z * error, self.params, self.bse)

    def delta(self, function: Callable[[Any], Any]) -> "Solution":
        """`function(θ)` and its covariance, by the delta method."""

        def transform(params: Any, cov: jax.Array) -> tuple[Any, jax.Array]:
            flat, unravel = ravel_pytree(params)
            slope = jax.jacfwd(lambda theta: ravel_pytree(function(unravel(theta)))[0])(flat)
            return as_float(function(params)), slope @ cov @ slope.T

        params, cov = self._each(transform, self.params, self.cov)
        names = leaf_names(params, "value", batch_axes=self.status.ndim)
        return Solution(params, cov, self.status, self.steps, names=names)

    def wald(self, restriction: Callable[[Any], Any] | None = None) -> ChiSquareTest:
        """Test that `restriction(θ)` is zero, or that θ itself is."""
        tested = self if restriction is None else self.delta(restriction)

        def test(params: Any, cov: jax.Array) -> ChiSquareTest:
            flat, precision = ravel_pytree(params)[0], invert(cov)
            statistic = jnp.where(is_regular(cov, precision), flat @ precision @ flat, jnp.nan)
            return chi_square_test(statistic, flat.size)

        result = self._each(test, tested.params, tested.cov)
        if not is_tracing() and self.status.ndim == 0 and self.converged and np.isnan(result[0]):
            raise JaxlinkError(
                "The restrictions have a singular covariance: drop the redundant one."
            )
        return result

    @full_precision
    def _each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        for _ in range(self.status.ndim):
            function = jax.vmap(function)
        with working_precision():
            result = function(*as_float(arguments))
            return result if is_tracing() else to_host(result)


def chi_square_test(statistic: jax.Array, df: int) -> ChiSquareTest:
    return ChiSquareTest(statistic, jnp.asarray(df), jax.lax.igammac(df / 2, statistic / 2))


def normal_quantile(alpha: float) -> float:
    """The half-width of a 1 − alpha interval, in standard errors."""
    if not 0 < alpha < 1:
        raise JaxlinkError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha}.")
    return NormalDist().inv_cdf(1 - alpha / 2)


def leaf_names(tree: Any, stem: str, batch_axes: int = 0) -> tuple[str, ...]:
    """A name for every number in a pytree, in flattened order: `theta[1]`, `beta[0]`, `sigma`."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = stem + jax.tree_util.keystr(path)
        for index in np.ndindex(np.shape(leaf)[batch_axes:]):
            names.append(f"{name}{list(index)}" if index else name)
    return tuple(names)
