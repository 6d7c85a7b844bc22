"""Scale the counts of links so that they stand for all records, as a perfect linkage would.

Whoever has a true link is not a random part of the file. But a record's own columns z are right
whether or not its link is, so the true links can be weighted to have the same z as all records.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.factored import Factored
from jaxlink.engine.index import IndexEquations
from jaxlink.engine.linalg import invert_roughly, whitening
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import standardise, weighted_mean
from jaxlink.engine.variance import Numbers
from jaxlink.model.counts import Counts, Levelling
from jaxlink.model.links import Links
from jaxlink.model.smoother import Smoother, polynomial

# With so many reviews for each column of h, they have half their say in the scale. A scale that
# followed a small review would undo part of the correction, as any ratio of noisy totals does.
_REVIEWS_FOR_A_COLUMN = 100
_LEAST_DAMPING = 1e-9
MOST_STRATA = 12  # that count as own columns
_SURE_LOG_ODDS = 10.0


def own_basis(links: Links, more: Array | None = None) -> Factored:
    """h(z): a cubic in the records' own columns, which by default are the covariates.

    `more` are further columns, which get no powers.
    """
    columns, skipped = links.given, int(links.has_intercept)
    levels = [each for each in (links.own_levels, more) if each is not None]
    if links.own is not None:
        columns, skipped = [links.own], 0
    elif links.strata is not None:
        dummies = jax.nn.one_hot(links.strata, MOST_STRATA, dtype=links.x.dtype, axis=0)
        levels.append(dummies * (jnp.max(links.strata) < MOST_STRATA))
    if links.link_predictors is not None:
        columns.append(links.link_predictors)
    linear = jnp.concatenate(levels) if levels else None
    return polynomial(columns, links.frequency, skipped=skipped, cubic=True, levels=linear)


def levelled(links: Links, counts: Counts, share: Array) -> Counts:
    """Counts c with Σ c h(z) = Σ share · h(z), where each record's rows have a share of 1 in all.

    c is the count times a function of z. That comes from the steady counts, and as the review grows
    from the counts themselves, so that it holds whatever the working model. The little that is
    left goes on the steady counts.
    """
    weights, steady = links.weights, counts.steady_or_value
    smoother = Smoother.of(own_basis(links), steady, weights)
    basis, whiten = smoother.basis, smoother.whitening
    assert whiten is not None
    # In coordinates in which the steady counts' Σ c h h' is the identity.
    wanted = whiten @ basis.total(weights * share)
    reached = whiten @ basis.gram(weights * counts.value) @ whiten.T

    penalty = damping(jnp.sum(jnp.diag(whiten) > 0), links.frequency @ links.reviewed)
    damped = invert_roughly(reached @ reached + penalty * jnp.eye(len(whiten), dtype=whiten.dtype))
    scale = wanted + damped @ (reached @ (wanted - reached @ wanted))
    left = wanted - reached @ scale

    found = counts.scaled(smoother.at(scale @ whiten), steady * smoother.at(left @ whiten))
    return _wary(found, steady * weights).levelled(Levelling(smoother, share))


def _wary(counts: Counts, weights: Array) -> Counts:
    """Where true links are scarce, each that the review missed carries more of the variance."""
    if (noise := counts.noise) is None or counts.scale is None:
        return counts
    relative = jnp.maximum(counts.scale / weighted_mean(counts.scale, weights), 1)
    allowance = jnp.minimum(noise.allowance * relative**2, noise.variance)
    return replace(counts, noise=noise._replace(allowance=allowance))


def damping(columns: Numbers, reviews: Numbers) -> Numbers:
    """The ridge on what the review adds to the scale."""
    return (_REVIEWS_FOR_A_COLUMN * columns / (reviews + 1)) ** 2 + _LEAST_DAMPING


def reweighted(links: Links, counts: Counts, share: Array) -> Counts:
    """Each link stands for 1/P(truly linked) records, by a logistic regression of their counts."""
    ones, weights = jnp.ones_like(share), links.weights
    z = jnp.vstack([ones, standardise(links.link_predictors, links.frequency)])

    def residual(eta: Array, row: tuple[Array, Array]) -> Array:
        return row[0] - row[1] * _true_link_chance(eta)

    rows, start = (weights * counts.value, weights * share), jnp.zeros(len(z), z.dtype)
    root = find_root(IndexEquations(residual, z, rows, ones, penalty=start), start)
    chance, slope = jax.jvp(_true_link_chance, (root.params @ z,), (ones,))
    # Linearised, the fitted chances level the counts on chance · z.
    smoother = Smoother(
        Factored(z * chance[None, :]), counts.value * slope / chance**3, whitening(-root.jacobian)
    )
    found = counts.scaled(1 / chance).levelled(Levelling(smoother, share))
    return replace(found, status=jnp.maximum(counts.status, root.status))


def _true_link_chance(log_odds: Array) -> Array:
    # Corrected counts may average 1 or more in a group. Rising past 1, this still has a root.
    return jax.nn.sigmoid(log_odds) + jnp.maximum(log_odds - _SURE_LOG_ODDS, 0) ** 2 / 100
