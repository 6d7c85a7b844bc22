"""Maximum likelihood for a mixture of true and false links, with or without a review."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import Likelihood
from jaxlink.engine.index import IndexEquations, column_centres
from jaxlink.engine.linalg import inflation, invert
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.engine.status import Status
from jaxlink.engine.variance import sandwich
from jaxlink.linkage.baselines import naive
from jaxlink.linkage.estimator import Estimator, Fitted, solve_links
from jaxlink.linkage.false_responses import log_marginal, tilted_marginal
from jaxlink.linkage.links import Links, moments

# With a review, this keeps the nuisance estimates finite where no link of some kind was false.
_RIDGE = 1e-3
# Scores more collinear than this lie on a ridge of the likelihood, up to rounding.
_MOST_INFLATION = 1e8
_MAX_STEPS = 200


class _Prior(NamedTuple):
    """logit λ of every link, and its coefficients in the user's units, given the free ones."""

    log_odds: Callable[[Array], Array]
    coefficients: Callable[[Array], Array]
    start: Array


@dataclass(frozen=True)
class Mixture(Estimator):
    """Sharpest when its model of the linkage errors holds, and biased when it does not.

    logit λ is linear in the terms of `prior_model`. By default those are the covariates when
    there is a review, and none when there is not. `use_review=False` leaves a review aside.
    """

    prior_model: str | None = None
    use_review: bool = True
    accepts: ClassVar[frozenset[str]] = Estimator.accepts | {"prior_model", "safe", "mismatch_rate"}

    @property
    def label(self) -> str:
        return self.name + ":no-review" * (not self.use_review)

    @property
    def needs_review(self) -> bool:
        return False

    def estimate(self, links: Links) -> Fitted:
        if not self.use_review:
            links = replace(links, review=None)
        family, weights, size = links.family, links.weights, links.x.shape[0]
        centre = column_centres(links.x)
        centred = replace(links, x=links.x - centre[:, None])
        doubtful = jnp.ones_like(weights, bool) if links.safe is None else links.safe == 0
        if links.mismatch_rate is not None:
            doubtful &= links.mismatch_rate > 0
        prior = _prior(links, doubtful)
        if links.review is None:
            marginal = log_marginal(links)
            log_false, tilts = (lambda _: marginal), 0
        else:
            log_false, tilts = tilted_marginal(links)
        splits = np.cumsum([size, family.has_dispersion, prior.start.size])

        def log_joint(params: Array) -> tuple[Array, Array, Array]:
            """log f, log λf and log (1 − λ)g."""
            beta, log_dispersion, coefficients, tilt = jnp.split(params, splits)
            dispersion = jnp.exp(jnp.sum(log_dispersion))
            log_true = family.log_density(links.response, centred.index(beta), dispersion)
            log_odds = prior.log_odds(coefficients)
            log_prior = jax.nn.log_sigmoid(log_odds)
            return log_true, log_prior + log_true, log_prior - log_odds + log_false(tilt)

        def loglik(params: Array) -> Array:
            log_true, if_true, if_false = log_joint(params)
            either = jnp.logaddexp(if_true, if_false)
            decision = jnp.where(links.matched == 1, if_true, if_false) - either
            return jnp.where(doubtful, either + _decision_weights(links) * decision, log_true)

        first = solve_links(naive, links)
        start = jnp.concatenate(
            [first.params, _log_dispersion(links, first.params), prior.start, jnp.zeros(tilts)]
        )
        penalty = (jnp.arange(start.size) >= splits[1]) * (0.0 if links.review is None else _RIDGE)
        equations = Likelihood(loglik, weights, penalty, jnp.pad(centre, (0, start.size - size)))
        root = find_root(equations, start, max_steps=_MAX_STEPS)
        whole = sandwich(equations, root, links.weighting)

        identified = root.status == Status.CONVERGED
        if links.review is None:
            outer = equations.outer_sum(root.params, weights)
            identified &= jnp.all(inflation(outer, invert(outer)) < _MOST_INFLATION)
        estimate = whole.first(size).requiring(identified, Status.NOT_IDENTIFIED)
        _, if_true, if_false = log_joint(root.params)
        free = slice(splits[1], splits[2])
        slope = jax.jacfwd(prior.coefficients)(root.params[free])
        false_share = doubtful * jax.nn.sigmoid(-prior.log_odds(root.params[free]))
        details = {
            "prior_params": prior.coefficients(root.params[free]),
            "prior_cov": slope @ whole.cov[free, free] @ slope.T,
            "mismatch_rate": weighted_mean(false_share, weights),
        }
        if links.mismatch_rate is None:
            details["level_error"] = jnp.sqrt(whole.cov[splits[1], splits[1]])
        if family.has_dispersion:
            details["dispersion"] = jnp.exp(root.params[size])
        match_prob = jnp.where(doubtful, jax.nn.sigmoid(if_true - if_false), 1)
        return Fitted(estimate.after(first.status), match_prob, details, first)


def _decision_weights(links: Links) -> Array:
    """1 on reviewed links. In an unequal review, ∝ 1/p: else its choice of links would bias λ."""
    if links.review is None or not links.unequal_review:
        return links.reviewed.astype(links.response.dtype)
    weight = links.review_weight
    return weight * (weight @ links.weights) / (weight**2 @ links.weights)


def _log_dispersion(links: Links, beta: Array) -> Array:
    if not links.family.has_dispersion:
        return jnp.zeros(0)
    return jnp.log(weighted_mean(links.residual(links.index(beta)) ** 2, links.weights))[None]


def _prior(links: Links, doubtful: Array) -> _Prior:
    weights, rate = links.weights * doubtful, links.mismatch_rate
    predictors = links.predictors
    if predictors is None:
        # A known rate is the whole model unless predictors were asked for.
        predictors = links.x[:0] if links.review is None or rate is not None else links.covariates
    mean, per_unit = moments(predictors, weights)
    z = (predictors - mean[:, None]) * per_unit[:, None]

    def in_user_units(level: Array, slopes: Array) -> Array:
        return jnp.concatenate([(level - slopes @ (mean * per_unit))[None], slopes * per_unit])

    if rate is None:
        true = links.matched @ weights
        level = jnp.log((true + 3) / (links.reviewed @ weights - true + 1))
        return _Prior(
            lambda free: free[0] + free[1:] @ z,
            lambda free: in_user_units(free[0], free[1:]),
            jnp.zeros(1 + z.shape[0]).at[0].set(level),
        )
    known = jnp.log(ratio_or(1 - rate, rate, 1))
    if not z.shape[0]:
        return _Prior(lambda _: known, lambda free: free, jnp.zeros(0))

    def level_for(slopes: Array) -> Array:
        """The intercept at which the mean of 1 − λ is the known rate."""
        equations = IndexEquations(
            lambda index, row: jax.nn.sigmoid(-index - row[0]) - row[1],
            jnp.ones_like(z[:1]),
            (slopes @ z, rate),
            weights,
        )
        return find_root(equations, weighted_mean(known, weights)[None]).params[0]

    return _Prior(
        lambda free: level_for(free) + free @ z,
        lambda free: in_user_units(level_for(free), free),
        jnp.zeros(z.shape[0]),
    )
