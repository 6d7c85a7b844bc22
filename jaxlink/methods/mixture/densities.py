"""The densities of a response on a true link and on a false one, for each kind of model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.rows import moments, ratio_or, standardise, weighted_mean
from jaxlink.errors import JaxlinkError
from jaxlink.model.glm import GAUSSIAN, Family
from jaxlink.model.links import Links

# g, the distribution of the response on a false link, for the mixture.


# Past this many links the kernel density is computed at as many knots, and interpolated.
_EXACT_KERNEL_ROWS = 8192


def log_marginal(links: Links) -> Array:
    """The log density of each link's response among all linked responses."""
    y, weights = links.response, links.weights
    count, mean = jnp.sum(weights), weighted_mean(y, weights)
    variance = (y - mean) ** 2 @ weights / (count - 1)
    if links.family.is_binary:
        return jnp.log(jnp.where(y == 1, mean, 1 - mean))
    if links.family is GAUSSIAN:
        return GAUSSIAN.log_density(y, mean, variance)
    order = jnp.argsort(y)
    ordered, running = y[order], jnp.concatenate([jnp.zeros(1), jnp.cumsum(weights[order])])
    if links.family.name == "poisson":
        below, through = (running[jnp.searchsorted(ordered, y, side=s)] for s in ("left", "right"))
        return _safe_log((through - below) / count)

    def quantile(level: float) -> Array:
        position = (count - 1) * level
        ranks = jnp.floor(position) + jnp.arange(2.0)
        low, high = ordered[jnp.searchsorted(running[1:], ranks, side="right")]
        return low + position % 1 * (high - low)

    # Silverman's rule of thumb.
    deviation, robust = jnp.sqrt(variance), (quantile(0.75) - quantile(0.25)) / 1.34
    width = 0.9 * jnp.where(robust > 0, jnp.minimum(deviation, robust), deviation) * count**-0.2

    def log_kernel_density(points: Array) -> Array:
        def at(point: Array) -> Array:
            return weighted_mean(jnp.exp(-(((point - y) / width) ** 2) / 2), weights)

        return _safe_log(lax.map(at, points) / (width * (2 * jnp.pi) ** 0.5))

    if y.shape[0] <= _EXACT_KERNEL_ROWS:
        return log_kernel_density(y)
    # Knots crowd into both tails, where neighbouring responses lie far apart.
    levels = (1 - jnp.cos(jnp.linspace(0, jnp.pi, _EXACT_KERNEL_ROWS // 2))) / 2
    knots = ordered[jnp.searchsorted(running[1:], levels * count).clip(max=y.shape[0] - 1)]
    return jnp.interp(y, knots, log_kernel_density(knots))


def tilted_marginal(links: Links, base: Array) -> tuple[Callable[[Array], Array], int]:
    """log g as a function of parameters that move the marginal's mean and spread, and their count.

    At zero it is the marginal, `base`. A binary response gets any Bernoulli, a gaussian any normal.
    """
    t = standardise(links.family.stabilise(links.response), links.weights)
    if links.family is GAUSSIAN:

        def normal(tilt: Array) -> Array:
            shift, log_scale = tilt
            return base + (t**2 - ((t - shift) * jnp.exp(-log_scale)) ** 2) / 2 - log_scale

        return normal, 2
    statistics = t[None, :] if links.family.is_binary else jnp.stack([t, (t**2 - 1) / 2])
    values, shares = statistics, links.weights / jnp.sum(links.weights)
    if links.family.is_binary:  # Two values stand for all.
        mean, per_unit = moments(links.response, links.weights)
        values, shares = (jnp.arange(2.0)[None] - mean) * per_unit, jnp.stack([1 - mean, mean])

    def tilted(tilt: Array) -> Array:
        return base + tilt @ statistics - jax.nn.logsumexp(tilt @ values, b=shares)

    return tilted, statistics.shape[0]


def _safe_log(density: Array) -> Array:
    # Only a row with no weight can have no density.
    return jnp.log(jnp.maximum(density, jnp.finfo(density.dtype).tiny))


# The densities of a response on a true link and on a false one


PIECES = 20


class Densities(NamedTuple):
    log_true: Callable[[Array, Array], Array]  # of the index and the nuisance parameters
    start: Array  # of those
    is_idle: Array  # those that no link informs
    log_false: Callable[[Array], Array]  # of the tilts away from the marginal
    tilts: int
    details: Callable[[Array], dict[str, Array]] = lambda _: {}


def densities_for(links: Links, strangers: Links, beta: Array) -> Densities:
    """`strangers` are the same rows, with weight on all whose responses a false link may bring."""
    if isinstance(links.model, Family):
        return of_family(links, strangers, beta, log_marginal(strangers))
    return _of_survival(links, strangers)


def of_family(links: Links, strangers: Links, beta: Array, marginal: Array) -> Densities:
    family, start = links.family, jnp.zeros(0)
    if family.has_dispersion:
        start = jnp.log(weighted_mean(links.residual(links.index(beta)) ** 2, links.weights))[None]
    if links.review is None:
        log_false, tilts = (lambda _: marginal), 0
    else:
        log_false, tilts = tilted_marginal(strangers, marginal)
    return Densities(
        log_true=lambda index, log_phi: family.log_density(
            links.response, index, jnp.exp(jnp.sum(log_phi))
        ),
        start=start,
        is_idle=jnp.zeros_like(start),
        log_false=log_false,
        tilts=tilts,
        details=lambda log_phi: (
            {"dispersion": jnp.exp(log_phi[0])} if family.has_dispersion else {}
        ),
    )


def _of_survival(links: Links, strangers: Links) -> Densities:
    """Hazards that are constant between quantiles of the event times, as multiples of the marginal.

    A free jump at every event would let each event's weight feed its own likelihood, and collapse.
    """
    if links.strata is not None:
        raise JaxlinkError("mixture cannot use strata(). Make it a term, or choose augmented.")
    *entry, time, status = links.response
    events = links.weights * status
    order = links.arrangement.order
    passed = jnp.searchsorted(
        jnp.cumsum(events[order]), events.sum() * np.arange(1, PIECES) / PIECES
    )
    cuts = time[order][passed][:, None]
    lower, upper = jnp.vstack([-1.0, cuts]), jnp.vstack([cuts, jnp.inf])
    ended = ((time[None] > lower) & (time[None] <= upper)) * status[None]
    since = jnp.maximum(lower, entry[0][None] if entry else 0)
    exposure = jnp.maximum(jnp.minimum(time[None], upper) - since, 0)
    marginal = ratio_or(ended @ strangers.weights, exposure @ strangers.weights, 0)
    expected = marginal[:, None] * exposure

    def log_density(index: Array | int, log_ratios: Array) -> Array:
        return (
            status * index + log_ratios @ ended - jnp.exp(index) * (jnp.exp(log_ratios) @ expected)
        )

    # With a review, a false link's hazard may differ from the marginal in level and in trend.
    trends = jnp.vander(np.linspace(-1, 1, PIECES), 2)[:, : 2 * (links.review is not None)]
    return Densities(
        log_density,
        jnp.zeros(PIECES),
        ended @ links.weights == 0,
        lambda tilt: log_density(0, trends @ tilt),
        trends.shape[1],
    )
