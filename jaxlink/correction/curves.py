"""Survival curves from how much each link counts, and their variances by autodiff."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.correction.augmented.variance import meat
from jaxlink.correction.estimator import Estimator
from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored
from jaxlink.engine.index import IndexEquations
from jaxlink.engine.linalg import invert
from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.errors import JaxlinkError
from jaxlink.model.cox import Cox
from jaxlink.model.links import Links
from jaxlink.model.model import Counts, Model
from jaxlink.model.partial_likelihood import PartialLikelihood
from jaxlink.model.records import model_rows
from jaxlink.model.risk_sets import RiskSets


@dataclass(frozen=True)
class Curves(Cox):
    """For the working model of Kaplan-Meier curves: one step towards each group's hazard."""

    ties: str = "breslow"
    name, takes_intercept = "survival", True
    unit_scores, steadied = Model.unit_scores, Model.steadied

    row_order = Model.row_order  # type: ignore[assignment]

    def arrange(self, links: Any) -> RiskSets:
        return super().arrange(replace(links, strata=None))

    def equations(self, links: Any, counts: Array | None) -> Equations:
        status = links.response[-1]
        residual = self.evidence(links, self.start(links), links.frequency).observed
        rows = (
            residual / weighted_mean(status, links.frequency),
            1 + 0 * status if counts is None else counts,
        )
        return IndexEquations(
            lambda eta, row: row[1] * (row[0] - eta), links.x, rows, links.weights
        )

    def no_estimate(self, *_: Any) -> None:  # type: ignore[override]
        return None


def kaplan_meier_at(method: Estimator, links: Links, strata: Array, times: Array) -> Array:
    """At each pair of a stratum and a time: the log of survival and its variance."""
    links, counts, variance_of = _counted(method, links)
    model = links.model
    assert isinstance(model, Cox)
    risk = Cox.arrange(model, links)
    status = links.response[-1]

    def terms(weights: Array) -> tuple[Array, Array, Array]:
        """Each row's share of the step in log survival and in Greenwood's sum; 1 where all died.

        That is NaN where corrected counts make more die than are at risk.
        """
        events = weights * status
        ended, at_risk = risk.tied(events), risk.at_risk(weights)
        is_end = (ended > 0) & (at_risk - ended <= 1e-9 * ended)
        is_step = (ended != 0) & (at_risk > 0) & ~is_end
        hazard = ratio_or(is_step * ended, at_risk, 0)
        steps = ratio_or(events, ended, 0) * jnp.log1p(-hazard)
        greenwood = is_step * ratio_or(events, at_risk * (at_risk - ended), 0)
        is_beyond = is_end & (ended - at_risk > 1e-9 * ended)
        return steps, greenwood, jnp.where(is_beyond, jnp.nan, is_end)

    steps, pull = jax.vjp(lambda weights: terms(weights)[0], links.weights * counts.value)
    _, greenwood, is_end = terms(links.weights * counts.value)
    design = (
        links.sampling_weight,
        links.weighting.cluster,
        links.missed_rate,
        links.link_predictors,
    )
    is_plain = not method.is_correction and all(part is None for part in design)

    def one(passed: Array) -> Array:
        variance = greenwood @ passed if is_plain else variance_of(pull(passed)[0])
        ends = jnp.sum(jnp.where(passed > 0, is_end, 0))
        return jnp.array([jnp.where(ends == 0, steps @ passed, -jnp.inf * ends), variance])

    return _at_each(one, links, model.is_steady(risk, links, counts, 1), strata, times)


def cox_hazard_at(
    method: Estimator,
    links: Links,
    beta: Array,
    x: Array,
    offset: Array,
    strata: Array,
    times: Array,
) -> Array:
    """The same from a Cox fit, for new covariates, which have a row for each pair."""
    links, counts, variance_of = _counted(method, links)
    model = links.model
    assert isinstance(model, Cox)
    whole = PartialLikelihood(links, counts.value)
    fitted = PartialLikelihood(model.steadied(links, counts, beta)[0], counts.value)
    on_beta = -invert(fitted.evaluate(beta).jacobian) @ fitted.unit_scores(beta)
    risk, centre = links.arrangement, weighted_mean(links.x, links.frequency)
    if links.offset is not None:
        offset -= weighted_mean(links.offset, links.frequency)

    def hazards(weights: Array, beta: Array) -> Array:
        ratios = jnp.exp(beta @ whole.x + whole.offset)
        return whole.events.hazards(weights, ratios)

    steps, pull = jax.vjp(hazards, links.weights * counts.value, beta)

    def one(passed: Array, x: Array, offset: Array) -> Array:
        baseline, ratio = steps @ passed, jnp.exp(beta @ (x - centre) + offset)
        by_weight, by_beta = pull(passed)
        effects = by_weight + (by_beta + baseline * (x - centre)) @ on_beta
        return jnp.array([-ratio * baseline, ratio**2 * variance_of(effects)])

    return _at_each(one, links, model.is_steady(risk, links, counts, 1), strata, times, x, offset)


def _counted(method: Estimator, links: Links) -> tuple[Links, Counts, Callable[[Array], Array]]:
    """The model's rows, how much they count, and the variance of a total of their effects."""
    if (counts := method.counts(links)) is None:
        raise JaxlinkError(
            f"{method.label} gives no survival curves. Choose augmented, reviewed or naive."
        )
    rows = model_rows(links, counts.value)
    return (
        rows.links,
        rows.noisy_counts(counts),
        lambda unit: meat(links, counts, rows.effects(Factored(unit[None])))[0, 0],
    )


def _at_each(
    one: Callable[..., Array],
    links: Links,
    is_steady: Array,
    strata: Array,
    times: Array,
    *more: Array,
) -> Array:
    """NaN after the last time at which a stratum's risk set is steady, unless all have died."""
    time, own = links.response[-2], 0 if links.strata is None else links.strata

    def at(point: tuple[Array, ...]) -> Array:
        stratum, until, *rest = point
        inside = (own == stratum) & (links.frequency > 0)
        found = one((inside & (time <= until)).astype(time.dtype), *rest)
        is_known = jnp.any(inside & is_steady & (time >= until)) | (found[0] == -jnp.inf)
        return jnp.where(is_known, found, jnp.nan)

    return lax.map(at, (strata, times, *more)).T
