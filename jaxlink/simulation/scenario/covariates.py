"""Distributions of the covariates in a scenario. None of them includes the intercept."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxlink.errors import JaxlinkError, require_count
from jaxlink.runtime.random import normal, uniform

_STATIC = {"static": True}
_POINTS = 2**18


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Normal:
    """For a scenario: standard normal covariates, and binary ones that are cut from more of them.

    Args:
        count: How many are normal.
        correlation: Between every pair of the normals.
        binary: The mean of each 0/1 covariate.

    Examples:
        >>> scenario = jl.Scenario(beta=(-1, 0.7, 0.5), covariates=jl.Normal(1, binary=[0.3]))
    """

    count: int = field(default=1, metadata=_STATIC)
    correlation: Any = 0.0
    binary: Any = ()

    def checked(self) -> "Normal":
        require_count(self.count, "covariates.count", least=0)
        binary = numbers(self.binary, "covariates.binary").reshape(-1)
        correlation = numbers(self.correlation, "covariates.correlation")
        if correlation.ndim or not 0 <= correlation < 1:
            raise JaxlinkError("covariates.correlation must be one number, at least 0 and below 1.")
        if np.any((binary <= 0) | (binary >= 1)):
            raise JaxlinkError("covariates.binary must hold probabilities between 0 and 1.")
        return Normal(self.count, correlation, binary)

    @property
    def width(self) -> int:
        return self.count + len(self.binary)

    def draw(self, key: Array, n: int) -> tuple[Array, None]:
        return self.from_independent(normal(key, (self.width, n))), None

    def from_independent(self, z: Array) -> Array:
        """Correlate independent normals by the symmetric root of their correlation matrix."""
        if self.width > 1:
            apart = jnp.sqrt(1 - self.correlation)
            together = jnp.sqrt(1 + (self.width - 1) * self.correlation)
            z = apart * z + (together - apart) * jnp.mean(z, axis=0, keepdims=True)
        if not len(self.binary):
            return z
        return jnp.concatenate([z[: self.count], z[self.count :] > -ndtri(self.binary)[:, None]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Discrete:
    """For a scenario: covariates with a few values. With a binary response, n then costs nothing.

    Args:
        values: Numbers, or rows of them.
        probs: The chance of each. By default they are equal.

    Examples:
        >>> scenario = jl.Scenario(covariates=jl.Discrete([0, 1], [0.7, 0.3]))
    """

    values: Any
    probs: Any = None

    def checked(self) -> "Discrete":
        values = _rows(self.values)
        equal = np.full(len(values), 1 / len(values))
        probs = equal if self.probs is None else numbers(self.probs, "covariates.probs")
        if probs.shape != equal.shape or np.any(probs <= 0) or abs(probs.sum() - 1) > 1e-6:
            raise JaxlinkError(
                f"covariates.probs must be {len(values)} positive numbers that add up to 1."
            )
        if len(np.unique(values, axis=0)) < len(values):
            raise JaxlinkError("covariates.values lists the same value twice.")
        return Discrete(values, probs / probs.sum())

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def draw(self, key: Array, n: int) -> tuple[Array, Array]:
        level = jnp.searchsorted(jnp.cumsum(self.probs)[:-1], uniform(key, (n,)))
        return self.values[level].T, level


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Resampled:
    """For a scenario: your own covariates, drawn with replacement.

    Args:
        values: An array or a data frame, with a column for each covariate.

    Examples:
        >>> ages = jl.Resampled(jl.example_links()[["age"]])
        >>> scenario = jl.Scenario(beta=(-3, 0.04), covariates=ages)
    """

    values: Any = field(repr=False)

    def checked(self) -> "Resampled":
        return Resampled(_rows(self.values))

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def draw(self, key: Array, n: int) -> tuple[Array, None]:
        return self.values[jax.random.randint(key, (n,), 0, len(self.values), jnp.int32)].T, None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Drawn:
    """Wraps a user's `function(key, n)`, which returns covariates of shape (n,) or (n, count)."""

    function: Callable[[Array, int], Array] = field(metadata=_STATIC)

    def checked(self) -> "Drawn":
        return self

    @property
    def width(self) -> int:
        return jax.eval_shape(lambda key: self.draw(key, 7)[0], jax.random.key(0)).shape[0]

    def draw(self, key: Array, n: int) -> tuple[Array, None]:
        values = jnp.asarray(self.function(key, n), float)
        if values.shape[:1] != (n,) or values.ndim > 2:
            raise JaxlinkError(f"covariates(key, {n}) returned shape {values.shape}, not {n} rows.")
        return values.reshape(n, -1).T, None


Covariates = Normal | Discrete | Resampled | Drawn


def covariate_points(covariates: Covariates) -> tuple[Any, Any, Any]:
    """Values, their probabilities and any levels, over which a sum is nearly an expectation."""
    from scipy.stats import qmc

    if isinstance(covariates, Discrete):
        return covariates.values.T, covariates.probs, np.arange(len(covariates.probs))
    if isinstance(covariates, Resampled):
        values = covariates.values.T
    elif isinstance(covariates, Normal):
        # The centres of Sobol's cells, which spread far more evenly than random draws.
        even = qmc.Sobol(covariates.width, scramble=False).random(_POINTS).T + 0.5 / _POINTS
        values = covariates.from_independent(ndtri(even))
    else:
        values = covariates.draw(jax.random.key(0), 4 * _POINTS)[0]
    return values, np.full(values.shape[1], 1 / values.shape[1]), None


def numbers(values: Any, what: str) -> np.ndarray:
    """Finite floats, or an error that names the setting."""
    try:
        array = np.asarray(values)
        is_numeric = array.dtype.kind in "iufO" or (array.dtype.kind == "b" and array.ndim > 0)
        if is_numeric and np.isfinite(array := array.astype(float)).all():
            return array
    except (TypeError, ValueError):
        pass
    shown = repr(values) if np.isscalar(values) or isinstance(values, list | tuple) else "this"
    raise JaxlinkError(f"{what} must hold finite numbers, not {shown:.80}.")


def _rows(values: Any) -> np.ndarray:
    array = numbers(values, "covariates.values")
    if array.ndim not in (1, 2) or len(array) < 2:
        raise JaxlinkError("covariates.values must list at least two numbers, or two rows.")
    return array.reshape(len(array), -1)
