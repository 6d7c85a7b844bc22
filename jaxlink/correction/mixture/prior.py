"""λ, the chance that a link is true before its response is seen."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.index import IndexEquations
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import moments, ratio_or, stack_rows, weighted_mean
from jaxlink.model.links import Links


class Prior(NamedTuple):
    """logit λ of every link, and its coefficients in the user's units, given the free ones."""

    log_odds: Callable[[Array], Array]
    coefficients: Callable[[Array], Array]
    start: Array
    design: Array | None = None  # where the log odds are linear in the free coefficients


def prior_for(links: Links, doubtful: Array) -> Prior:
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
        return Prior(
            lambda free: free[0] + free[1:] @ z,
            lambda free: in_user_units(free[0], free[1:]),
            jnp.zeros(1 + z.shape[0]).at[0].set(level),
            stack_rows(*filter(len, (jnp.ones_like(weights), z))),
        )
    known = jnp.log(ratio_or(1 - rate, rate, 1))
    if not z.shape[0]:
        return Prior(lambda _: known, lambda free: free, jnp.zeros(0))

    def level_for(slopes: Array) -> Array:
        """The intercept at which the mean of 1 − λ is the known rate."""
        equations = IndexEquations(
            lambda index, row: jax.nn.sigmoid(-index - row[0]) - row[1],
            jnp.ones_like(z[:1]),
            (slopes @ z, rate),
            weights,
        )
        return find_root(equations, weighted_mean(known, weights)[None]).params[0]

    return Prior(
        lambda free: level_for(free) + free @ z,
        lambda free: in_user_units(level_for(free), free),
        jnp.zeros(z.shape[0]),
    )
