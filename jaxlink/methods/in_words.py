"""Each method as a paper would describe it: what it does, and what it assumes."""

from jaxlink.methods.augmented.notes import leans_on_score
from jaxlink.methods.estimator import Estimator, Outcome
from jaxlink.model.sample import Sample

PAPER = "Tsui, Dasylva and Chu (2017, arXiv:1707.05825)"
_EXACT = "the regression model is correct"
_WHAT = {
    "augmented": "each link was weighted by its predicted probability of being true, and the error "
    "of that prediction was corrected from the review by inverse probability weighting. This "
    "augmented estimator is consistent whether or not the prediction is right",
    "reviewed": "only the links that the review found true were used, each weighted by the inverse "
    "of its probability of review",
    "chipperfield": "each link that was not reviewed was weighted by its probability of being true "
    "(Chipperfield, Bishop and Campbell, 2011)",
    "optimal": f"the optimal estimating equation of {PAPER} was solved",
    "mixture": "a mixture of true and false links was fitted by maximum likelihood",
    "chambers": "responses were taken to be exchanged between records at the rate of false links "
    "(Chambers, 2009)",
    "lahiri_larsen": "each candidate pair was weighted by the linker's probability (Lahiri and "
    "Larsen, 2005)",
}
_ASSUMES = {
    "chipperfield": [_EXACT, "the probabilities of a true link are correct"],
    "optimal": [_EXACT, "the probabilities of a true link are correct"],
    "mixture": [_EXACT, "a false link's response does not depend on the covariates"],
    "chambers": ["every link of a block is equally likely to be false"],
    "lahiri_larsen": [_EXACT, "the linker's probabilities are correct"],
}


def what_it_does(method: Estimator) -> str:
    if not method.is_correction:
        return "No correction was made for false links."
    what = _WHAT.get(method.name, f"the method {method.label} was used")
    return f"To correct for false links, {what}."


def what_it_assumes(method: Estimator, sample: Sample, outcome: Outcome) -> list[str]:
    found = list(_ASSUMES.get(method.name, []))
    if getattr(method, "efficient", False):
        found.append(_EXACT)
    if method.review_use(sample):
        found.append("the review was a probability sample of the links")
        is_right = sample.review.accuracy is None
        found.append(
            "its decisions were correct" if is_right else "the reviewers erred at those rates"
        )
    if leans_on_score(outcome):
        what = (
            "safe and other true links"
            if sample.stated.score is None
            else "true links at every score"
        )
        found.append(f"the regression is the same among {what}")
    if method.is_correction:
        return found
    has_rivals = sample.has_candidates and not sample.many_links
    return ["one of each record's candidates is true" if has_rivals else "every link is true"]
