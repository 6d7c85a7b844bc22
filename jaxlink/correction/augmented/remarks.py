"""What a summary says of the assumptions that a score and safe links add to `augmented`."""

from collections.abc import Iterator

import numpy as np

from jaxlink.correction.estimator import Outcome
from jaxlink.engine.psi.solution import ChiSquareTest, gap_test
from jaxlink.model.sample import Sample

SAFE_FALSE_RATE = 0.01
# Every fit with a score is tested, so a level of 0.01 would warn on one sound fit in a hundred.
SCORE_TEST_LEVEL = 0.002


def score_test(outcome: Outcome) -> ChiSquareTest | None:
    found = outcome.details.get("tilted_gap")
    return None if found is None else gap_test(found[0], found[1:])


def notes(sample: Sample, outcome: Outcome) -> Iterator[str]:
    if "tilted_gap" in outcome.details:
        test = score_test(outcome)
        found = f"Test of that: {test.in_words()}." if test else "These data cannot test that."
        yield f"The weights assume that the regression is the same {_across(sample)}. {found}"
    if "score" in sample.arrays and sample.unequal_review:
        chances = sample.arrays["review_prob"][sample.linked & ~sample.safe]
        if np.isnan(chances).any():
            yield "Give review_prob for the unreviewed links too, and the score will gain more."
    if "if_safe_false" in outcome.details and sample.safe.any():
        rates = np.broadcast_to(sample.arrays.get("safe_false_rate", SAFE_FALSE_RATE), sample.rows)
        yield (
            f"If {100 * rates[sample.safe].mean():.3g}% of the safe links were false "
            f"(safe_false_rate), with strangers' responses, the coefficients would be: "
            f"{sample.by_term(outcome.details['if_safe_false'])}."
        )


def warnings(sample: Sample, outcome: Outcome) -> Iterator[str]:
    if (test := score_test(outcome)) and test.pvalue < SCORE_TEST_LEVEL:
        yield (
            f"The regression is not the same {_across(sample)} (p = {test.pvalue:.2g}), so the "
            "estimates lean towards the surest links. Add the terms that explain the difference, "
            "or use method augmented:unweighted, which does not assume this."
        )


def _across(sample: Sample) -> str:
    if "score" in sample.arrays:
        return "among true links at every score"
    return "among safe links and other true links"
