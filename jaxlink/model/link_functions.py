"""A family with another link than its usual one."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxlink.errors import JaxlinkError
from jaxlink.runtime.precision import working_precision


class _Link(NamedTuple):
    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]


_LINKS = {
    "log": _Link(jnp.log, jnp.exp),
    "identity": _Link(lambda mu: mu, lambda eta: eta),
    "probit": _Link(ndtri, lambda eta: ndtr(jnp.clip(eta, -8, 8))),
}
# For each family, its usual link first, with what exp(coefficient) is called.
_OFFERED: dict[str, dict[str, str | None]] = {
    "binomial": {"logit": "odds ratio", "log": "risk ratio", "identity": None, "probit": None},
    "gaussian": {"identity": None, "log": "mean ratio"},
    "poisson": {"log": "rate ratio", "identity": None},
    "gamma": {"log": "mean ratio", "identity": None},
}


@cache
def with_link(usual: Any, name: str) -> Any:
    offered = _OFFERED.get(usual.name, {})
    if name not in offered:
        raise JaxlinkError(f"{usual.name} has no link {name!r}. Choose from {', '.join(offered)}.")
    if name == next(iter(offered)):
        return usual
    link, mean = _LINKS[name]

    def per_unit(eta: Array) -> tuple[Array, Array, Array]:
        mu, slope = jax.jvp(mean, (eta,), (jnp.ones_like(eta),))
        # Outside the range of the mean there is no equation, so Newton's method steps back.
        return (
            mu,
            slope,
            slope / jnp.where(jnp.isfinite(usual.link(mu)), usual.variance(mu), jnp.nan),
        )

    def residual(y: Array, eta: Array) -> Array:
        mu, _, weight = per_unit(eta)
        return (y - mu) * weight

    def information(eta: np.ndarray) -> np.ndarray:
        with working_precision():
            _, slope, weight = per_unit(jnp.asarray(eta))
            return np.asarray(slope * weight)

    return replace(
        usual,
        mean=mean,
        link=link,
        residual=residual,
        information=information,
        log_density=lambda y, eta, phi: usual.log_density(y, usual.link(mean(eta)), phi),
        ratio_name=offered[name],
        usual=usual,
        link_name=name,
    )
