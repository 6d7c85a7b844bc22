"""The parts of a scenario: its rates, review and score, survival times and omitted terms."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.rows import map_rows
from jaxlink.errors import JaxlinkError
from jaxlink.runtime.random import normal, uniform
from jaxlink.simulation.scenario.covariates import Covariates, Discrete, numbers

# Settings of a scenario that may depend on x: a match rate, a review rate, a false link's mean.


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


# A linker's score, and a review that takes fixed numbers of links from bands of it.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Score:
    """For a scenario: a linker's score, which is normal with a variance of 1.

    Args:
        separation: Its mean on a true link. That on a false one is 0.
        relatives: The share of the false links that score as true ones do.
        slopes: How much a true link's mean score rises for each unit of each covariate.

    Examples:
        >>> scenario = jl.Scenario(score=jl.Score(separation=3, relatives=0.2))
    """

    separation: Any = 2.5
    relatives: Any = 0.0
    slopes: Any = None

    def checked(self, covariates: Covariates | None = None) -> "Score":
        separation = numbers(self.separation, "score.separation")
        relatives = numbers(self.relatives, "score.relatives")
        if separation.ndim or relatives.ndim or not 0 <= relatives <= 1:
            raise JaxlinkError("score needs one separation, and a share of relatives from 0 to 1.")
        if self.slopes is None:
            return Score(separation, relatives)
        width = np.size(self.slopes) if covariates is None else covariates.width
        return Score(separation, relatives, padded(self.slopes, "score.slopes", width))

    def draw(self, key: Array, matched: Array, covariates: Array | None = None) -> Array:
        if self.slopes is not None and covariates is None:
            raise JaxlinkError("A score with slopes is drawn from the covariates: give them too.")
        for_noise, for_relatives = jax.random.split(key)
        looks_true = matched | (uniform(for_relatives, matched.shape) < self.relatives)
        mean = self.separation + (0 if self.slopes is None else self.slopes @ covariates)
        return mean * looks_true + normal(for_noise, matched.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Bands:
    """For a scenario: a review of fixed size, from bands of the score.

    Args:
        reviews: A total, which is shared equally, or a number for each band. A band with 0 is
            accepted unseen, and its links are marked `safe`.
        cuts: The scores that part the bands. With none, the review is a simple random sample.

    Examples:
        >>> scenario = jl.Scenario(score=jl.Score(), review_rate=jl.Bands(300, (0.5, 1.5)))
    """

    reviews: Any
    cuts: Any = ()

    def checked(self) -> "Bands":
        cuts = numbers(self.cuts, "review_rate.cuts").reshape(-1)
        reviews, count = numbers(self.reviews, "review_rate.reviews"), len(cuts) + 1
        if np.any(np.diff(cuts) <= 0):
            raise JaxlinkError("review_rate.cuts must rise.")
        is_whole = np.all((reviews >= 0) & (reviews % 1 == 0))
        if reviews.shape not in ((), (count,)) or not is_whole or reviews.sum() < count:
            raise JaxlinkError(
                f"review_rate.reviews must be a whole number of at least {count}, or {count} whole "
                "numbers, one for each band."
            )
        return Bands(reviews if reviews.ndim else (reviews + np.arange(count)) // count, cuts)

    def draw(self, score: Array, is_link: Array | None = None) -> tuple[Array, Array]:
        """Which links are reviewed, and each one's chance. Rows are in random order already."""
        # With no cut at all the band would be a constant, which XLA takes seconds to fold.
        band = jnp.sum(score[None, :] >= jnp.append(self.cuts, jnp.inf)[:, None], axis=0)
        inside = band[None, :] == jnp.arange(len(self.reviews))[:, None]
        inside = inside if is_link is None else inside & is_link[None, :]
        place = jnp.cumsum(inside, axis=1, dtype=jnp.int32)
        reviewed = jnp.any(inside & (place <= self.reviews[:, None]), axis=0)
        return reviewed, jnp.minimum(self.reviews / jnp.maximum(place[:, -1], 1), 1)[band]


# How survival times are drawn.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FollowUp:
    """For a scenario of Cox's regression: how the times are drawn.

    Args:
        hazard: The cumulative hazard at x = 0 is this times t to the power `shape`.
        shape: Above 1, the hazard rises with time.
        censoring: Censoring is uniform up to this time.

    Examples:
        >>> scenario = jl.Scenario(family="cox", beta=(0.7,), follow_up=jl.FollowUp(hazard=0.2))
    """

    hazard: Any = 1.0
    shape: Any = 1.5
    censoring: Any = 2.5

    def checked(self) -> "FollowUp":
        values = [numbers(getattr(self, f.name), f"follow_up.{f.name}") for f in fields(self)]
        if any(value.ndim or value <= 0 for value in values):
            raise JaxlinkError("follow_up needs a hazard, a shape and a censoring time above 0.")
        return FollowUp(*values)

    def draw(self, key: Array, ratios: Array) -> Array:
        """The times and the statuses, for these hazard ratios."""
        event, end = self.event_and_end(key, ratios)
        return jnp.stack([jnp.minimum(event, end), event < end])

    def event_and_end(self, key: Array, ratios: Array) -> tuple[Array, Array]:
        chances = jax.random.uniform(key, (2, len(ratios)), jnp.float32).astype(ratios.dtype)
        event = (-jnp.log1p(-chances[0]) / (self.hazard * ratios)) ** (1 / self.shape)
        return event, self.censoring * chances[1]


# Terms of the truth that a scenario's formula leaves out.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Omitted:
    """For a scenario: terms that a true link's index has, and the fitted formula lacks.

    Args:
        squares: A coefficient for each covariate's square. Those left off the end are zero.
        interaction: That of x₁x₂.

    Examples:
        >>> scenario = jl.Scenario(omitted=jl.Omitted(squares=[-0.25]))
    """

    squares: Any = ()
    interaction: Any = 0.0

    def checked(self, covariates: Covariates) -> "Omitted":
        interaction = numbers(self.interaction, "omitted.interaction")
        if interaction.ndim or (interaction and covariates.width < 2):
            raise JaxlinkError("omitted.interaction must be one number, and needs two covariates.")
        return Omitted(padded(self.squares, "omitted.squares", covariates.width), interaction)

    def at(self, covariates: Array | np.ndarray) -> Any:
        return self.squares @ covariates**2 + self.interaction * covariates[:2].prod(axis=0)
