"""Settings of a scenario that may depend on x: a match rate, a review rate, a false link's mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.rows import map_rows
from jaxlink.errors import JaxlinkError
from jaxlink.scenario.covariates import Covariates, Discrete, numbers


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Curve:
    """For a scenario: a rate or a mean that depends on the covariates.

    It is intercept + linear'x + quadratic'x², on the logit scale for a rate, and on that of the
    family's link for a false link's mean response. Coefficients left off the end are zero.

    Args:
        intercept: Its value at x = 0.
        linear: A coefficient for each covariate.
        quadratic: One for each square.

    Examples:
        >>> scenario = jl.Scenario(match_rate=jl.Curve(1.5, -1))
    """

    intercept: Any = 0.0
    linear: Any = ()
    quadratic: Any = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Permuted:
    """For a scenario: false links that exchange responses within blocks of equal size.

    Args:
        mismatch_rates: A rate for each block.
        shifts: How far the first covariate's mean moves in each block.

    Examples:
        >>> scenario = jl.Scenario(match_rate=jl.Permuted([0.05, 0.2]))
    """

    mismatch_rates: Any
    shifts: Any = None

    def checked(self) -> "Permuted":
        rates = numbers(self.mismatch_rates, "match_rate.mismatch_rates").reshape(-1)
        if not len(rates) or np.any((rates < 0) | (rates >= 1)):
            raise JaxlinkError("match_rate.mismatch_rates must each be at least 0 and below 1.")
        shifts = None if self.shifts is None else numbers(self.shifts, "match_rate.shifts")
        if shifts is not None and shifts.shape != rates.shape:
            raise JaxlinkError(f"match_rate.shifts needs {len(rates)} numbers, one for each block.")
        return Permuted(rates, shifts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Computed:
    """Wraps a user's function of one link's covariates."""

    function: Callable[[Array], Array] = field(metadata={"static": True})


Profile = np.ndarray | Curve | Computed


def checked_profile(
    setting: object, what: str, covariates: Covariates, allows: Callable[[Any], Any], allowed: str
) -> Profile:
    """A number, a number for each discrete value, a Curve or a function, in a form to trace."""
    if isinstance(setting, Curve):
        intercept = numbers(setting.intercept, f"{what}.intercept")
        if intercept.ndim:
            raise JaxlinkError(f"{what}.intercept must be one number.")
        linear = padded(setting.linear, f"{what}.linear", covariates.width)
        return Curve(intercept, linear, padded(setting.quadratic, f"{what}.quadratic", len(linear)))
    if callable(setting):
        return Computed(setting)
    values = numbers(setting, what)
    levels = len(covariates.values) if isinstance(covariates, Discrete) else None
    if values.shape not in ((), (levels,)):
        raise JaxlinkError(
            f"{what} must be one number, a Curve, a function of x, or with Discrete covariates "
            f"one number for each value; got {values.size} numbers."
        )
    if not np.all(allows(values)):
        raise JaxlinkError(f"{what} must be {allowed}, not {values.tolist()}.")
    return values


def profile_at(
    profile: Profile, covariates: Array, level: Array | None, mean: Callable[[Array], Array]
) -> Array:
    """The setting for every link. `mean` takes a Curve from its link scale."""
    if isinstance(profile, Curve):
        return mean(
            profile.intercept + profile.linear @ covariates + profile.quadratic @ covariates**2
        )
    if isinstance(profile, Computed):
        return map_rows(lambda x: jnp.asarray(profile.function(x), float).reshape(()), covariates)
    values = jnp.asarray(profile, float)
    return values[level] if values.ndim else jnp.broadcast_to(values, covariates.shape[1:])


def padded(coefficients: Any, what: str, width: int) -> np.ndarray:
    values = numbers(coefficients, what).reshape(-1)
    if len(values) > width:
        raise JaxlinkError(f"{what} has {len(values)} numbers, but there are {width} covariates.")
    return np.pad(values, (0, width - len(values)))
