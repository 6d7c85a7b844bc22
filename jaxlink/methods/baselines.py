"""The two estimators that need no model of the linkage: use every link, or only reviewed ones."""

from collections.abc import Iterator
from dataclasses import dataclass

from jaxlink.inputs import RECORD_INPUTS
from jaxlink.methods import thin_review
from jaxlink.methods.estimator import Estimator, Fitted, Outcome, fit_counted, naive_fit
from jaxlink.model.counts import Counts
from jaxlink.model.links import Links
from jaxlink.model.records import face_value
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables


@dataclass(frozen=True)
class Naive(Estimator):
    """The ordinary regression with robust errors. False links bias it."""

    accepts = Estimator.accepts | RECORD_INPUTS
    model_kind = Variables
    rests_on = "it takes every link as true"
    is_correction = False
    needs_review = False
    weighs_by_design = True

    def estimate(self, links: Links) -> Fitted:
        if links.missed_rate is None and links.link_predictors is None:
            return Fitted(naive_fit(links))
        return fit_counted(links, self.counts(links))

    def counts(self, links: Links) -> Counts:
        return Counts(face_value(links), links.weighting)


@dataclass(frozen=True)
class Reviewed(Estimator):
    """Reviewed true links alone, each standing for 1/p links: always consistent, and wasteful."""

    accepts = Estimator.accepts | {"safe"}
    rests_on = "it rests on the reviewed links alone"
    weighs_by_design = True

    def counts(self, links: Links) -> Counts:
        safe = 0 if links.safe is None else links.safe
        return Counts(links.review_weight * links.matched + safe, links.weighting)

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        yield from thin_review.cautions(sample, fewest_false=0)
        if sample.model.is_binary and not (sample.reviewed.all() or sample.link_is_outcome):
            true, y = (sample.review.decision > 0) | sample.safe, sample.y
            rarer = min(sample.count(true & (y == 1)), sample.count(true & (y == 0)))
            if rarer < 5 * len(sample.terms):
                lack = f"only {rarer} reviewed true links have the rarer response"
                yield f"{thin_review.TOO_THIN}: {lack}."
