"""Generalised linear models, by default with their usual links: logit, identity, log and log."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxlink.engine.equations import Equations
from jaxlink.engine.functions import softplus
from jaxlink.engine.index import IndexEquations
from jaxlink.engine.newton import Root
from jaxlink.engine.rows import weighted_mean
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import Input, Kind
from jaxlink.model.evidence import Evidence, binary_evidence
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.model.sample import Sample
from jaxlink.model.separation import separation
from jaxlink.runtime.precision import working_precision
from jaxlink.runtime.random import normal, uniform

# A family with another link than its usual one.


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


# Generalised linear models


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Family(Model):
    name: str
    support: str
    allows: Callable[[Any], Any]  # for NumPy and JAX arrays alike
    mean: Callable[[Array], Array]
    link: Callable[[Array], Array]
    variance: Callable[[Array], Array]  # before the dispersion
    # The quasi-score in the index: y − μ, scaled so that the equations are the likelihood's.
    residual: Callable[[Array, Array], Array]
    log_density: Callable[[Array, Array, Array], Array]
    draw: Callable[[Array, Array, Array], Array]  # from a key, the means and the dispersion
    stabilise: Callable[[Array], Array]  # to roughly normal, with constant variance
    information: Callable[[np.ndarray], np.ndarray] = np.ones_like
    ratio_name: str | None = None
    has_dispersion: bool = False
    is_binary: bool = False
    has_runaway_mean: bool = False
    usual: "Family | None" = None  # the same with its usual link, if this has another
    link_name: str = ""
    options: ClassVar = frozenset({"link"})

    def with_options(self, parts: int, link: str | None = None, **_: object) -> "Family":
        return self if link is None else with_link(self.usual or self, str(link).lower())

    @property
    def response(self) -> tuple[Input, ...]:  # type: ignore[override]
        return (Input(Kind.FLAG if self.is_binary else Kind.NUMBER, "", self.support, self.allows),)

    def equations(self, links: Links, counts: Array | None) -> IndexEquations:
        equations = index_equations(lambda eta, link: link.residual(eta), links, counts)
        equations.has_one_root = self.usual is None
        return equations

    def start(self, links: Links) -> Array:
        """The fit with no covariates, which puts the search on the scale of the response."""
        if not links.has_intercept:
            return super().start(links)
        level = self.link(weighted_mean(links.response, links.weights))
        if links.offset is not None:
            level -= weighted_mean(links.offset, links.weights)
        return super().start(links).at[0].set(jnp.where(jnp.isfinite(level), level, 0))

    def observed_and_fitted(self, links: Links, beta: Array) -> tuple[Array, Array]:
        return self.stabilise(links.response), self.stabilise(self.mean(links.index(beta)))

    def evidence(self, links: Links, beta: Any, true_link_weights: Array) -> Evidence:
        if self.is_binary:
            log_odds = links.index(beta)
            if self.usual is not None:
                log_odds = self.usual.link(jnp.clip(self.mean(log_odds), 1e-6, 1 - 1e-6))
            return binary_evidence(links.response, log_odds, links.frequency)
        return super().evidence(links, beta, true_link_weights)

    def leverage(self, links: Links, equations: Equations, root: Root) -> Array:
        assert isinstance(equations, IndexEquations)
        index = links.index(equations.bases(len(root.params))[0] @ root.params)
        mean, slope = jax.jvp(self.mean, (index,), (jnp.ones_like(index),))
        information = slope * (self.residual(mean + 1, index) - self.residual(mean, index))
        sampling = 1 if links.sampling_weight is None else links.sampling_weight
        return sampling * information * equations.design.quadratic(-root.inverse)

    def no_estimate(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> tuple[str, str] | None:
        return None if self.has_dispersion else separation(x, y, names, self.is_binary)

    def facts_on(self, sample: Sample) -> list[tuple[str, str]]:
        return [("Link", self.link_name)] if self.link_name else []

    def failure_in_words(self) -> str:
        if self.link_name not in ("log", "identity") or self.name == "gaussian":
            return ""
        return (
            f" With the {self.link_name} link, some fitted mean may be leaving its range. "
            "The poisson family gives ratios, and the gaussian differences, with no such limit."
        )

    def __reduce__(self) -> str | tuple[object, ...]:
        # Unpickling gives the same object, so compiled kernels are found again.
        return (with_link, (self.usual, self.link_name)) if self.usual else self.name.upper()


def index_equations(
    h: Callable[[Array, Links], Array], links: Links, multiplier: Array | None = None
) -> IndexEquations:
    """The engine's form of Σ multiplier · x · h(x'β + offset, link)."""

    def term(index: Array, row: tuple[Links, Array | None]) -> Array:
        link, factor = row
        value = h(index if link.offset is None else index + link.offset, link)
        return value if factor is None else factor * value

    return IndexEquations(term, links.x, (links, multiplier), links.weights)


def _gamma_log_density(y: Array, eta: Array, dispersion: Array) -> Array:
    shape, ratio = 1 / dispersion, y * jnp.exp(-eta)
    return shape * (jnp.log(shape * y) - eta - ratio) - jnp.log(y) - lax.lgamma(shape)


BINOMIAL = Family(
    name="binomial",
    support="0 or 1",
    allows=lambda y: (y == 0) | (y == 1),
    mean=jax.nn.sigmoid,
    link=lambda mu: jnp.log(mu) - jnp.log1p(-mu),
    variance=lambda mu: mu * (1 - mu),
    residual=lambda y, eta: y - jax.nn.sigmoid(eta),
    log_density=lambda y, eta, _: y * eta - softplus(eta),
    draw=lambda key, mu, _: (uniform(key, mu.shape) < mu).astype(mu.dtype),
    information=lambda eta: 1 - np.tanh(eta / 2) ** 2,
    stabilise=lambda y: y,
    ratio_name="odds ratio",
    is_binary=True,
)
GAUSSIAN = Family(
    name="gaussian",
    support="a finite number",
    allows=lambda y: abs(y) < np.inf,
    mean=lambda eta: eta,
    link=lambda mu: mu,
    variance=jnp.ones_like,
    residual=lambda y, eta: y - eta,
    log_density=lambda y, eta, phi: -((y - eta) ** 2 / phi + jnp.log(2 * jnp.pi * phi)) / 2,
    draw=lambda key, mu, phi: mu + jnp.sqrt(phi) * normal(key, mu.shape),
    stabilise=lambda y: y,
    has_dispersion=True,
)
POISSON = Family(
    name="poisson",
    support="a whole number of at least 0",
    allows=lambda y: (y >= 0) & (y < np.inf) & (y == y.round()),
    mean=jnp.exp,
    link=jnp.log,
    variance=lambda mu: mu,
    residual=lambda y, eta: y - jnp.exp(eta),
    log_density=lambda y, eta, _: y * eta - jnp.exp(eta) - lax.lgamma(y + 1),
    draw=lambda key, mu, _: jax.random.poisson(key, mu, dtype=jnp.int32).astype(mu.dtype),
    stabilise=lambda y: jnp.sqrt(y + 0.375),
    information=np.exp,
    ratio_name="rate ratio",
    has_runaway_mean=True,
)
GAMMA = Family(
    name="gamma",
    support="a positive number",
    allows=lambda y: (y > 0) & (y < np.inf),
    mean=jnp.exp,
    link=jnp.log,
    variance=lambda mu: mu**2,
    residual=lambda y, eta: y * jnp.exp(-eta) - 1,
    log_density=_gamma_log_density,
    draw=lambda key, mu, phi: mu * phi * jax.random.gamma(key, 1 / phi, mu.shape, mu.dtype),
    stabilise=jnp.log,
    ratio_name="mean ratio",
    has_dispersion=True,
)
FAMILIES = tuple(family.name for family in (BINOMIAL, GAUSSIAN, POISSON, GAMMA))
