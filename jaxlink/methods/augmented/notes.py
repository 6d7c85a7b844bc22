"""What a summary says of `augmented`: what its weights assume, and what correcting costs."""

from collections.abc import Iterator

import numpy as np

from jaxlink.engine.psi.solution import ChiSquareTest, gap_test
from jaxlink.escaping import listed
from jaxlink.methods.augmented.score import Scale
from jaxlink.methods.estimator import Outcome
from jaxlink.model.sample import Sample

SAFE_FALSE_RATE = 0.01
# Every fit with a score is tested, so a level of 0.01 would warn on one sound fit in a hundred.
SCORE_TEST_LEVEL = 0.002
EFFICIENT = (
    "The efficient weights assume that the formula is exactly true. If it is not, the estimates "
    "are biased, and the default method is not."
)
# The error of a corrected estimate must be this many times the naive one's to be worth a remark.
_COSTLY = 1.2
_SCALES = {
    Scale.PERCENTAGE: "lies between 0 and 100, so it was read as a percentage, and as log odds",
    Scale.PER_THOUSAND: "lies between 0 and 1,000, so it was read as a chance, and as log odds",
    Scale.ODDS: "is positive and very skewed, as odds are, so its logarithm was used",
}


def score_test(outcome: Outcome) -> ChiSquareTest | None:
    found = outcome.known.tilted_gap
    return None if found is None else gap_test(found[0], found[1:])


def leans_on_score(outcome: Outcome) -> bool:
    """Whether sure links counted for more, so that the estimates rest on the score's assumption."""
    known = outcome.known
    return known.tilted_gap is not None and (known.trust is None or bool(known.trust > 0))


def notes(sample: Sample, outcome: Outcome) -> Iterator[str]:
    if words := _SCALES.get(Scale(int(outcome.known.score_scale or Scale.PLAIN))):
        yield f"The score {words}. To have it used as it is, subtract its mean."
    if leans_on_score(outcome):
        test = score_test(outcome)
        found = f"Test of that: {test.in_words()}." if test else "These data cannot test that."
        yield f"The weights assume that the regression is the same {_across(sample)}. {found}"
    elif outcome.known.tilted_gap is not None:
        yield (
            "Counting sure links for more would gain little here, so the estimates do not assume "
            f"that the regression is the same {_across(sample)}."
        )
    if sample.stated.score is not None and sample.unequal_review:
        chances = sample.review.chance[sample.linked & ~sample.safe]
        if np.isnan(chances).any():
            yield "Give review_prob for the unreviewed links too, and the score will gain more."
    if (if_safe_false := outcome.known.if_safe_false) is not None and sample.safe.any():
        rates = sample.for_every_row(sample.stated.safe_false_rate, SAFE_FALSE_RATE)
        yield (
            f"If {100 * rates[sample.safe].mean():.3g}% of the safe links were false "
            f"(safe_false_rate), with strangers' responses, the coefficients would be: "
            f"{sample.by_term(if_safe_false)}."
        )


def costly_correction(sample: Sample, outcome: Outcome) -> Iterator[str]:
    """The terms for which the review's noise probably outweighs the bias that it removes."""
    if outcome.naive is None or (by_model := outcome.known.by_model) is None:
        return
    (naive, naive_cov), error = outcome.naive, np.sqrt(np.diag(outcome.cov))
    bias = np.abs(naive - by_model)
    if outcome.match_prob is not None:
        # That is noisy. Strangers shrink a slope by about the share of false links,
        # so expect that much unless the review rules it out.
        false_share = 1 - np.average(outcome.match_prob, weights=sample.only_links().weights)
        shrinking = false_share * outcome.params
        is_credible = np.abs(outcome.params - naive - shrinking) < 2 * error
        bias = np.maximum(bias, is_credible * np.abs(shrinking))
    naive_error = np.sqrt(bias**2 + np.diag(naive_cov))
    # The working model may be wrong, so the review itself must show no clear bias either.
    is_costly = (error > _COSTLY * naive_error) & (np.abs(naive - outcome.params) < 2 * error)
    terms = [term for term, costly in zip(sample.terms, is_costly, strict=True) if costly]
    if terms := [term for term in terms if term != "Intercept" or len(sample.terms) == 1]:
        way_out = "more reviews" if sample.stated.score is not None else "more reviews or a score"
        yield (
            f"For {listed(terms, len(terms))}, correcting probably costs more than it gains: the "
            "review adds more noise than the bias that it removes. The naive estimate is likely to "
            f"be nearer the truth, though only the corrected interval allows for that bias. With "
            f"{way_out} the correction would be more precise."
        )


def warnings(sample: Sample, outcome: Outcome) -> Iterator[str]:
    test = score_test(outcome) if leans_on_score(outcome) else None
    if test and test.pvalue < SCORE_TEST_LEVEL:
        yield (
            f"The regression is not the same {_across(sample)} (p = {test.pvalue:.2g}), so the "
            "estimates lean towards the surest links. Add the terms that explain the difference, "
            "or use the default method, which does not assume this."
        )


def _across(sample: Sample) -> str:
    if sample.stated.score is not None:
        return "among true links at every score"
    return "among safe links and other true links"
