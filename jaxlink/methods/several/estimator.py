"""The method for rows with several links, each with its own review or its own stated rate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.equations import SampleEquations
from jaxlink.engine.factored import Factored, gram
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.engine.status import Status
from jaxlink.engine.variance import Estimate, design_outer_sum, sandwich, stacked_scores
from jaxlink.inputs import RATE_INPUTS, RECORDS
from jaxlink.methods.augmented.estimator import Augmented, fitted_with
from jaxlink.methods.augmented.noise import for_few_false_links, with_noise
from jaxlink.methods.augmented.score import standard_score
from jaxlink.methods.augmented.working_model import WorkingModel, evidence_on, working_model
from jaxlink.methods.estimator import Estimator, Fitted, fit_counted, naive_fit, refitted_pilot
from jaxlink.methods.exchanged import block_total, unmixing
from jaxlink.model.counts import Counts, Effects, Noise
from jaxlink.model.evidence import evidence_from
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.model.records import only_links, only_subgroup
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables

# How much a row counts when it needs several links to be true, and each has its own review.
#
# Let h(T) be the chance that all are true, given the decisions on a set T of them, and let Δ(S) be
# Σ (−1)^(|S| − |T|) h(T) over the subsets T of S. The count is Σ Δ(S) R(S)/p(S), where R(S) says
# that all of S were reviewed and p(S) is the chance of that. Its mean over the reviews is Σ Δ(S) =
# h(all), the product of the decisions, whatever h is otherwise. With one link it is π + (R/p)(D −
# π).


Subset = tuple[int, ...]


class Reviews(NamedTuple):
    """A row for each link."""

    seen: Sequence[Array]
    decisions: Sequence[Array]
    chances: Sequence[Array]
    draws: Sequence[int]  # Links with the same one were reviewed on the same rows.

    @property
    def subsets(self) -> list[Subset]:
        links = range(len(self.draws))
        return [own for size in range(len(links) + 1) for own in combinations(links, size)]

    def chance(self, subset: Subset) -> Array | float:
        by_draw = (
            [self.chances[k] for k in subset if self.draws[k] == draw] for draw in {*self.draws}
        )
        return prod(reduce(jnp.minimum, own) for own in by_draw if own)

    def weight(self, subset: Subset) -> Any:
        return prod(self.seen[k] for k in subset) / self.chance(subset)


class Prediction(NamedTuple):
    priors: Sequence[Array]  # that each link is true, before the row's values are seen
    ratio: Array  # how much likelier those values are if all the links are true

    def all_true(self, given: Subset = (), decisions: Any = ()) -> Array:
        others = prod(prior for k, prior in enumerate(self.priors) if k not in given)
        chance: Array = others * self.ratio / (others * self.ratio + 1 - others)
        return prod(decisions[k] for k in given) * chance

    def steps(self, subsets: list[Subset], decisions: Any) -> dict[Subset, Any]:
        known = {own: self.all_true(own, decisions) for own in subsets}
        return {
            own: sum(
                (-1) ** (len(own) - len(part)) * known[part]
                for part in subsets
                if {*part} <= {*own}
            )
            for own in subsets
        }

    def counts(self, reviews: Reviews) -> Array:
        steps = self.steps(reviews.subsets, reviews.decisions)
        return jnp.asarray(sum(step * reviews.weight(own) for own, step in steps.items()))

    def chance_of(self, state: Sequence[int]) -> Array:
        pairs = zip(self.priors, state, strict=True)
        prior = prod(own if is_true else 1 - own for own, is_true in pairs)
        total: Array = 1 + prod(self.priors) * (self.ratio - 1)
        return prior * (self.ratio if all(state) else 1) / total


def review_variance(reviews: Reviews, prediction: Prediction) -> Array:
    """Of a count about the truth, over all states of the links."""
    found = jnp.zeros_like(prediction.ratio)
    chance = {own: reviews.chance(own) for own in reviews.subsets[1:]}
    for state in product((0, 1), repeat=len(reviews.draws)):
        steps, weight = prediction.steps(reviews.subsets, state), prediction.chance_of(state)
        for one, other in product(chance, repeat=2):
            together = chance[tuple(sorted({*one, *other}))] / (chance[one] * chance[other])
            found += weight * steps[one] * steps[other] * (together - 1)
    return jnp.maximum(found, 0)


# Linear regression where several links each exchange their own columns (Kim and Chambers, 2012).
#
# A product of columns from different files has its true mean once each is unmixed in its own
# blocks. Columns from one file move together, so it is their product that is unmixed.


class Exchange(NamedTuple):
    rate: Array
    block: Array | None
    audit_size: Array | None
    columns: tuple[int, ...]  # that it brings, of the design and then the response


def unmixed_regression(
    links: Links, exchanges: Sequence[Exchange], counts: Counts | None
) -> Estimate:
    """`counts` are those of any links that were reviewed."""
    centre = weighted_mean(links.x, links.weights).at[0].set(0) * links.has_intercept
    response = links.response if links.offset is None else links.response - links.offset
    values = jnp.vstack([links.x - centre[:, None], response])
    rates = [own.rate for own in exchanges]
    inside = jnp.ones_like(response) if links.subgroup is None else links.subgroup

    def scores(beta: Array, weights: Array, rates: Sequence[Array]) -> Array:
        parts = values * jnp.append(-beta, 1)[:, None]
        unmixes = [
            unmixing(replace(links, block=own.block), weights, rate)
            for own, rate in zip(exchanges, rates, strict=True)
        ]
        unmixed, within = values, jnp.zeros_like(values)
        for own, unmix in zip(exchanges, unmixes, strict=True):
            at = np.array(own.columns)
            unmixed = unmixed.at[at].set(jax.vmap(unmix)(values[at]))
            residual = jnp.sum(parts[at], axis=0)
            within = within.at[at].set(
                jax.vmap(unmix)(values[at] * residual) - unmixed[at] * unmix(residual)
            )
        return (unmixed * (jnp.append(-beta, 1) @ unmixed) + within)[:-1] * inside

    value, held_out = (1, 1) if counts is None else (counts.value, counts.held_out)
    equations = SampleEquations(
        lambda beta: scores(beta, links.weights, rates) * value, links.weights, centre
    )
    root = find_root(equations, jnp.zeros_like(centre))

    def totals(weights: Array, rates: list[Array]) -> Array:
        return scores(root.params, weights, rates) @ (weights * held_out)

    effects = stacked_scores(lambda weights: totals(weights, rates), links.weights)
    if counts is None:
        meat = design_outer_sum(effects, links.weighting)
    else:
        spread = counts.spread(Effects(Factored(scores(root.params, links.weights, rates))))
        meat = spread._replace(seen=Factored(effects)).variance(links.weighting)
    for at, own in enumerate(exchanges):
        if own.audit_size is not None:
            by_block = block_total(jax.jacrev(totals, 1)(links.weights, rates)[at], own.block)
            share = ratio_or(links.frequency, block_total(links.frequency, own.block), 0)
            meat += gram(by_block, share * own.rate * (1 - own.rate) / own.audit_size)
    return sandwich(equations, root, links.weighting, scores=effects, meat=meat)


# The method for rows with several links


# Several links blunt the naive fit more than one does, so its evidence takes longer to sharpen.
_PILOT_ROUNDS = 4


class Link(NamedTuple):
    """What a kernel must know of one of a row's links in advance."""

    draw: int | None  # of its review, or None for a stated rate
    has_score: bool = False
    columns: tuple[int, ...] = ()
    is_audited: bool = False


@dataclass(frozen=True)
class SeveralLinks(Estimator):
    """It stands in for augmented, reviewed or chambers, and goes by that name."""

    role: str = "augmented"
    each: tuple[Link, ...] = ()
    prior_model: str | None = None
    stands_for: str = RECORDS
    accepts = Augmented.accepts | {*RATE_INPUTS, "also"}
    rests_on = "it takes each of a row's links by its own review or its own rate"
    gathers_review = True
    model_kind, needs_review, weighs_by_design = Variables, False, True

    @property
    def name(self) -> str:
        return self.role

    @property
    def uses_strangers(self) -> bool:  # type: ignore[override]
        return self.role == "chambers"

    @property
    def levels(self) -> bool:
        return self.role == "augmented" and self.stands_for == RECORDS

    def standing_for(self, population: str) -> Self:
        return replace(self, stands_for=population)

    def with_settings(self, model: Variables, given: set[str], **settings: Any) -> "SeveralLinks":
        return replace(self, prior_model=settings.get("prior_model"))

    def review_use(self, sample: Sample) -> Literal["links"] | None:
        return "links" if sample.has_review else None

    def counts(self, links: Links) -> Counts | None:
        if self.role == "chambers":
            return None
        if self.role == "reviewed":
            reviews = self._reviews(links)[0]
            return Counts(
                prod(reviews.decisions) * reviews.weight(reviews.subsets[-1]), links.weighting
            )
        return self._joint(links)[0]

    def estimate(self, links: Links) -> Fitted:
        if self.role == "reviewed":
            return fit_counted(links, self.counts(links))  # type: ignore[arg-type]
        if self.role == "augmented":
            joint, pilot = self._joint(links)
            start = pilot if links.pilot_family is None else None
            return fitted_with(links, joint, start, levels=self.levels)[0]
        has_review = any(link.draw is not None for link in self.each)
        counts = self._joint(only_subgroup(links))[0] if has_review else None
        exchanges = [
            _exchange(links, at, link) for at, link in enumerate(self.each) if link.columns
        ]
        return Fitted(unmixed_regression(links, exchanges, counts), naive=naive_fit(links))

    def failure_in_words(self, status: Status) -> str:
        words = super().failure_in_words(status)
        if len({link.draw for link in self.each} - {None}) < 2:
            return words
        return (
            f"{words} With separate reviews, the few rows that are in both count heavily. "
            "Reviewing the same rows for every link avoids that."
        )

    def _reviews(self, links: Links) -> tuple[Reviews, list[Links]]:
        """And the links as each review sees them."""
        each = [
            _of_link(links, at, link) for at, link in enumerate(self.each) if link.draw is not None
        ]
        is_safe = [False if own.safe is None else own.safe == 1 for own in each]
        columns = (
            (
                1.0 * (own.reviewed | safe),
                own.matched + safe,
                jnp.where(own.review_prob > 0, own.review_prob, 1),
            )
            for own, safe in zip(each, is_safe, strict=True)
        )
        draws = [link.draw for link in self.each if link.draw is not None]
        return Reviews._make([*zip(*columns, strict=True), draws]), each

    def _joint(self, links: Links) -> tuple[Counts, Array | None]:
        """The counts, and any pilot estimate that their evidence comes from."""
        links = links.for_pilot()
        reviews, each = self._reviews(links)
        models = [_by_its_score(own) for own in each]
        priors = [model.match_prob for model in models]

        def refit(_: int, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            ratio = jnp.exp(evidence_on(links, *carry).own_log_ratio)
            counts = Prediction(priors, ratio).all_true()
            return refitted_pilot(links, counts, carry[0]), links.frequency * counts

        naive = naive_fit(links).params if isinstance(links.model, Model) else None
        pilot = naive, only_links(links).frequency * prod(priors)
        if links.model.informs_links and links.unlinked_response is None:
            pilot = lax.fori_loop(0, _PILOT_ROUNDS, refit, pilot)
        evidence = evidence_on(links, *pilot)
        prediction = Prediction(priors, jnp.exp(evidence.own_log_ratio))
        unseen = prediction._replace(priors=[model.held_out for model in models])

        pi, variance = prediction.all_true(), review_variance(reviews, prediction)
        share = for_few_false_links(only_links(replace(each[0], safe=None)), pi)
        noise = Noise(pi, variance, unseen.counts(reviews), share * variance)
        status = jnp.max(jnp.stack([own.status for own in models]))
        counts = with_noise(links, prediction.counts(reviews), noise)
        return replace(counts, status=status), pilot[0]


def _by_its_score(links: Links) -> WorkingModel:
    """One link's model, without the response, which speaks only of all the links together."""
    score = None if links.score is None else standard_score(links.score, links.doubtful)
    return working_model(links, evidence_from(jnp.zeros_like(links.frequency), None), score)


def _of_link(links: Links, at: int, link: Link) -> Links:
    if not at:
        return links
    score = links.further_score[at - 1] if link.has_score else None
    review, chance = links.further_review[at - 1], links.further_review_prob[at - 1]
    return replace(
        links, review=review, review_prob=chance, score=score, safe=None, reviewer_accuracy=None
    )


def _exchange(links: Links, at: int, link: Link) -> Exchange:
    if not at:
        return Exchange(links.mismatch_rate, links.block, links.audit_size, link.columns)
    audit_size = links.further_audit_size[at - 1] if link.is_audited else None
    block = links.further_block[at - 1].astype(int)
    return Exchange(links.further_mismatch_rate[at - 1], block, audit_size, link.columns)
