"""The method for rows with several links, each with its own review or its own stated rate."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxlink.correction.augmented.candidates import evidence_on, working_model
from jaxlink.correction.augmented.estimator import Augmented, fitted_with
from jaxlink.correction.augmented.noise import for_few_false_links, with_noise
from jaxlink.correction.augmented.score import standard_score
from jaxlink.correction.augmented.working_model import WorkingModel
from jaxlink.correction.estimator import (
    Estimator,
    Fitted,
    fit_counted,
    naive_fit,
    refitted_pilot,
)
from jaxlink.correction.several.counts import Prediction, Reviews, review_variance
from jaxlink.correction.several.unmixed import Exchange, unmixed_regression
from jaxlink.engine.status import Status
from jaxlink.inputs import RATE_INPUTS, RECORDS
from jaxlink.model.counts import Counts, Noise
from jaxlink.model.evidence import evidence_from
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.model.records import only_links, only_subgroup
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables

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
