"""How much better a link's response fits the regression than it fits a stranger's record."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.functions import softplus
from jaxlink.engine.rows import moments, weighted_mean

# Past these log odds a response says all it can, and heavy tails would say too much.
_MOST_EVIDENCE = 10.0


class Evidence(NamedTuple):
    """A rough log f(y | x) − log g(y), in terms of the standardised, stabilised response t.

    It only shapes working models, whose errors cost efficiency or a little bias in π.
    """

    observed: Array  # t of each link
    contrast: tuple[Array, Array]  # a low and a high t, at which y − μ matters most
    high_share: Array  # the part of Var(y | x) that comes from the high one
    centre: Array  # E[t | x] on a true link
    spread: Array | None  # the standard deviation about it; None for a binary response
    binary_log_ratios: tuple[Array, Array] | None
    exact: Array | None = None  # each link's own log ratio, where t does not settle it
    predictors: Array | None = None  # more that may tell true links from false

    @property
    def own_log_ratio(self) -> Array:
        return self.log_ratio(self.observed) if self.exact is None else self.exact

    def moved_by(self, shift: Array, true_link_weights: Array) -> "Evidence":
        """For a response that is not binary, with a true link's mean moved by so much."""
        return _about(self.observed, self.centre + shift, true_link_weights)

    def log_ratio(self, t: Array) -> Array:
        if self.binary_log_ratios is not None:
            return jnp.where(t > 0, self.binary_log_ratios[1], self.binary_log_ratios[0])
        assert self.spread is not None
        ratio = (t**2 - ((t - self.centre) / self.spread) ** 2) / 2 - jnp.log(self.spread)
        return jnp.clip(ratio, -_MOST_EVIDENCE, _MOST_EVIDENCE)


def binary_evidence(y: Array, eta: Array, weights: Array) -> Evidence:
    share, mu, log_mu = weighted_mean(y, weights), jax.nn.sigmoid(eta), -softplus(-eta)
    ratios = (log_mu - eta - jnp.log1p(-share), log_mu - jnp.log(share))
    contrast = (jnp.full_like(mu, -share), jnp.full_like(mu, 1 - share))
    return Evidence(
        observed=y - share,
        contrast=contrast,
        high_share=1 - mu,
        centre=mu - share,
        spread=None,
        binary_log_ratios=ratios,
    )


def evidence_from(log_ratio: Array, predictors: Array | None) -> Evidence:
    """For a model with no one response, so that only the score can shape efficiency weights."""
    zero = jnp.zeros_like(log_ratio)
    return Evidence(
        observed=zero,
        contrast=(zero, zero),
        high_share=zero,
        centre=zero,
        spread=None,
        binary_log_ratios=(zero, zero),
        exact=log_ratio,
        predictors=predictors,
    )


def survival_evidence(
    status: Array, marginal: Array, log_ratio: Array, index: Array, overall: Array, weights: Array
) -> Evidence:
    """t is the martingale residual with no covariates, whose cumulative hazard is `marginal`.

    The contrast is a late survivor and an early event, under hazards in proportion to the marginal.
    `index` is centred within strata, and `overall` over all links.
    """
    ratio, share = jnp.exp(overall), weighted_mean(status, weights)
    late, early = 2 * share / jnp.maximum(1, 2 * share * ratio) ** 0.5, share / 4
    ratios = ((1 - ratio) * late, overall + (1 - ratio) * early)
    contrast = (-late, jnp.full_like(index, 1 - early))
    high_share = 1 / (1 + ratio * share)
    exact = jnp.clip(log_ratio, -_MOST_EVIDENCE, _MOST_EVIDENCE)
    return Evidence(
        observed=status - marginal,
        contrast=contrast,
        high_share=high_share,
        centre=share * index,
        spread=None,
        binary_log_ratios=ratios,
        exact=exact,
    )


def normal_evidence(
    observed: Array, fitted: Array, weights: Array, true_link_weights: Array
) -> Evidence:
    mean, per_unit = moments(observed, weights)
    t, fitted = (observed - mean) * per_unit, (fitted - mean) * per_unit
    return _about(t, fitted + weighted_mean(t - fitted, true_link_weights), true_link_weights)


def _about(t: Array, centre: Array, true_link_weights: Array) -> Evidence:
    spread = jnp.sqrt(weighted_mean((t - centre) ** 2, true_link_weights) + 1e-12)
    # Weighted by its square, a normal residual has a standard deviation of √3.
    reach = 3**0.5 * spread
    return Evidence(
        observed=t,
        contrast=(centre - reach, centre + reach),
        high_share=jnp.asarray(0.5),
        centre=centre,
        spread=spread,
        binary_log_ratios=None,
    )
