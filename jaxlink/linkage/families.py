"""Response families, each with its usual link: logit, identity, log and log."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.errors import JaxlinkError


@dataclass(frozen=True)
class Family:
    name: str
    support: str = field(repr=False)
    allows: Callable[[Any], Any] = field(repr=False)  # for NumPy and JAX arrays alike
    mean: Callable[[Array], Array] = field(repr=False)
    link: Callable[[Array], Array] = field(repr=False)
    variance: Callable[[Array], Array] = field(repr=False)  # before the dispersion
    # The quasi-score in the index: y − μ, scaled so that the equations are the likelihood's.
    residual: Callable[[Array, Array], Array] = field(repr=False)
    log_density: Callable[[Array, Array, Array], Array] = field(repr=False)
    # A transform that makes the response roughly normal with constant variance.
    stabilise: Callable[[Array], Array] = field(repr=False)
    # How much a row says about its index, up to the dispersion. For NumPy arrays.
    information: Callable[[Any], Any] = field(repr=False)
    has_dispersion: bool = field(repr=False)

    @property
    def is_binary(self) -> bool:
        return self.name == "binomial"

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickling gives the same object, so compiled kernels are found again.
        return family_named, (self.name,)


def _logit(mean: Array) -> Array:
    return jnp.log(mean) - jnp.log1p(-mean)


def _gamma_log_density(y: Array, eta: Array, dispersion: Array) -> Array:
    shape, ratio = 1 / dispersion, y * jnp.exp(-eta)
    return shape * (jnp.log(shape * y) - eta - ratio) - jnp.log(y) - lax.lgamma(shape)


BINOMIAL = Family(
    name="binomial",
    support="0 or 1",
    allows=lambda y: (y == 0) | (y == 1),
    mean=jax.nn.sigmoid,
    link=_logit,
    variance=lambda mu: mu * (1 - mu),
    residual=lambda y, eta: y - jax.nn.sigmoid(eta),
    log_density=lambda y, eta, _: y * eta - jax.nn.softplus(eta),
    stabilise=lambda y: y,
    information=lambda eta: 1 - np.tanh(eta / 2) ** 2,
    has_dispersion=False,
)
GAUSSIAN = Family(
    name="gaussian",
    support="a finite number",
    allows=lambda y: abs(y) < float("inf"),
    mean=lambda eta: eta,
    link=lambda mean: mean,
    variance=jnp.ones_like,
    residual=lambda y, eta: y - eta,
    log_density=lambda y, eta, phi: -((y - eta) ** 2 / phi + jnp.log(2 * jnp.pi * phi)) / 2,
    stabilise=lambda y: y,
    information=np.ones_like,
    has_dispersion=True,
)
POISSON = Family(
    name="poisson",
    support="a whole number of at least 0",
    allows=lambda y: (y >= 0) & (y < float("inf")) & (y == y.round()),
    mean=jnp.exp,
    link=jnp.log,
    variance=lambda mu: mu,
    residual=lambda y, eta: y - jnp.exp(eta),
    log_density=lambda y, eta, _: y * eta - jnp.exp(eta) - lax.lgamma(y + 1),
    stabilise=lambda y: jnp.sqrt(y + 0.375),
    information=np.exp,
    has_dispersion=False,
)
GAMMA = Family(
    name="gamma",
    support="a positive number",
    allows=lambda y: (y > 0) & (y < float("inf")),
    mean=jnp.exp,
    link=jnp.log,
    variance=lambda mu: mu**2,
    residual=lambda y, eta: y * jnp.exp(-eta) - 1,
    log_density=_gamma_log_density,
    stabilise=jnp.log,
    information=np.ones_like,
    has_dispersion=True,
)
FAMILIES = {family.name: family for family in (BINOMIAL, GAUSSIAN, POISSON, GAMMA)}


def family_named(name: str) -> Family:
    if not isinstance(name, str) or name.lower() not in FAMILIES:
        raise JaxlinkError(f"Unknown family {name!r}. Choose from {', '.join(FAMILIES)}.")
    return FAMILIES[name.lower()]
