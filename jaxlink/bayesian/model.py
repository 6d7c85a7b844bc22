"""The posterior of the mixture, in which a record has one link or several candidates.

With o a candidate's prior odds, f the regression's density, g that of a false link's response and
a the evidence of any answer, a record's likelihood is

    Π g · (1 + Σ o a f/g) / (1 + Σ o).

With one candidate and λ = o/(1 + o), that is λf + (1 − λ)g.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.bayesian.priors import Priors
from jaxlink.engine.peak import Peak, find_peak
from jaxlink.engine.rows import own_group_total, ratio_or, standardise, weighted_mean
from jaxlink.linkage.parts import Values
from jaxlink.methods.augmented.score import standard_score
from jaxlink.methods.estimator import Estimator, naive_fit
from jaxlink.methods.mixture.densities import log_marginal, of_family
from jaxlink.methods.mixture.estimator import decision_weights
from jaxlink.methods.statuses import CERTAIN, log_total
from jaxlink.model.links import Links
from jaxlink.model.records import has_rivals, log_record_share, only_subgroup, record_share
from jaxlink.model.sample import Sample


@dataclass(frozen=True)
class Bayes(Estimator):
    """It only says what the posterior's data may hold."""

    prior_model: str | None = None
    accepts: ClassVar[frozenset[str]] = frozenset(
        {"offset", "prior_model", "score", "safe", "mismatch_rate", "audit_size", "record"}
        | {"links_per_record"}
    )
    name = "posterior"
    rests_on = "its likelihood is that of independent records, whose links bring their responses"
    needs_review, uses_strangers, weighs_by_design = False, True, True

    def review_use(self, sample: Sample) -> Literal["links"] | None:
        return "links" if sample.has_review else None


class Known(NamedTuple):
    """Of each row, from the host."""

    evidence: Values  # of any answer
    response_share: Values  # 1; or one over its record's rows, where those share one response


class Data(NamedTuple):
    strangers: Links
    known: Known
    marginal: Array  # log g before any tilt
    naive: Array
    design: Array  # of the prior log odds, standardised, with the level first and any score last
    offset: Array  # of those, from stated rates
    is_doubtful: Array
    answer_weight: Array | None
    priors: Any = None


class Parameters(NamedTuple):
    coefficients: Array
    log_dispersion: Array  # or nothing
    of_links: Array
    tilts: Array


def data_for(_: Estimator, strangers: Links, known: Known) -> tuple[Any, tuple[()]]:
    links = only_subgroup(strangers)
    is_doubtful, offset = links.doubtful > 0, jnp.zeros_like(links.frequency)
    if links.mismatch_rate is not None:
        is_doubtful &= links.mismatch_rate > 0
        offset = jnp.log(ratio_or(1 - links.mismatch_rate, links.mismatch_rate, 1))
    weights = links.frequency * is_doubtful
    offset -= weighted_mean(offset, weights)
    terms = [links.covariates, *([] if links.predictors is None else [links.predictors])]
    design = [jnp.ones_like(weights), standardise(jnp.vstack(terms), weights)]
    if links.score is not None:
        design.append(standard_score(links.score, weights))
    if has_rivals(links):  # However many candidates a record has, they share one chance.
        offset += log_record_share(links)
    # A review that was aimed by a score that we lack must be weighted, as in the mixture.
    is_aimed = links.unequal_review and links.score is None and links.record is None
    naive = naive_fit(links)
    found = Data(
        strangers=strangers,
        known=known,
        marginal=log_marginal(strangers),
        naive=naive.params,
        design=jnp.vstack(design),
        offset=offset,
        is_doubtful=is_doubtful,
        answer_weight=decision_weights(links) if is_aimed else None,
    )
    return (found, naive[:3]), ()


class _Model:
    def __init__(self, data: Data) -> None:
        self.data, self.links = data, only_subgroup(data.strangers)
        self.densities = of_family(self.links, data.strangers, data.naive, data.marginal)
        record = self.links.record if has_rivals(self.links) else None
        self.total = partial(log_total, record=record, is_row=self.links.frequency > 0)
        self.records = self.links.frequency * (1 if record is None else record_share(self.links))
        self.is_doubtful = data.is_doubtful
        if record is not None:
            is_safe = self.links.frequency * ~data.is_doubtful
            self.is_doubtful = own_group_total(is_safe, record) == 0

    def start(self) -> Parameters:
        priors: Priors = self.data.priors
        level = jnp.log(priors.false_rate[1] / priors.false_rate[0])
        of_links = priors.link_means.at[0].set(level)
        tilts = jnp.zeros(self.densities.tilts)
        return Parameters(self.data.naive, self.densities.start, of_links, tilts)

    def parts(self, position: Array) -> Parameters:
        sizes = [len(self.data.naive), len(self.densities.start), len(self.data.design)]
        return Parameters(*jnp.split(position, [sum(sizes[:at]) for at in (1, 2, 3)]))

    def log_odds(self, at: Parameters) -> tuple[Array, Array, Array]:
        """Before the response is seen, and after; and log g."""
        before = at.of_links @ self.data.design + self.data.offset
        before = jnp.where(self.data.is_doubtful, before, CERTAIN)
        log_false = self.densities.log_false(at.tilts)
        log_true = self.densities.log_true(self.links.index(at.coefficients), at.log_dispersion)
        return before, before + log_true - log_false, log_false

    def false_rate(self, before: Array) -> tuple[Array, Array]:
        """The share of doubtful records with no true link, and how it falls with the level."""
        none, weights = jnp.exp(-self.total(before)), self.records * self.is_doubtful
        return weighted_mean(none, weights), weighted_mean(none * (1 - none), weights)

    def log_density(self, at: Parameters) -> Array:
        (before, after, log_false), known = self.log_odds(at), self.data.known
        answered = self.total(after + known.evidence)
        if (weight := self.data.answer_weight) is not None:
            unanswered = self.total(after)
            answered = unanswered + weight * (answered - unanswered)
        likelihood = (answered - self.total(before)) @ self.records
        likelihood += log_false @ (self.links.frequency * known.response_share)
        return likelihood + self.data.priors.log_density(at, *self.false_rate(before))


def log_posterior(data: Data, position: Array) -> Array:
    model = _Model(data)
    return model.log_density(model.parts(position))


def peak_of(data: Data) -> Peak:
    return find_peak(partial(log_posterior, data), jnp.hstack(_Model(data).start()))


def summed_up(data: Data, positions: Array, averaged: Array) -> tuple[Array, Array]:
    """The false-link rate at every position, and each link's chance of being true over some."""
    model = _Model(data)

    def rate(position: Array) -> Array:
        return model.false_rate(model.log_odds(model.parts(position))[0])[0]

    def add(chances: Array, position: Array) -> tuple[Array, None]:
        after = model.log_odds(model.parts(position))[1]
        both = [after + data.known.evidence, after]
        return chances + jnp.stack([jnp.exp(own - model.total(own)) for own in both]), None

    chances = jax.lax.scan(add, jnp.zeros((2, len(data.offset))), positions[averaged])[0]
    return jax.lax.map(rate, positions), chances / len(averaged)
