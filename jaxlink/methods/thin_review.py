"""A review that is too thin for a method that rests on it."""

from collections.abc import Iterator

import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.model.sample import Sample

FEWEST_REVIEWS = 50
TOO_THIN = "The review is too thin to support the intervals"
_REVIEWS_PER_TERM, _REVIEWS_PER_TERM_WITH_SCORE = 10, 4
_FEWEST_TRUE, _SCARCE = 5, 0.125  # in a cell of the review: a number, and a share
_SURE_ENOUGH = 0.6  # a cell's mean π, at which the score shows its true links without a review


def require_decisions(method: str, sample: Sample) -> None:
    if not sample.has_review:
        return
    if not sample.count(sample.reviewed):
        raise JaxlinkError(
            f"No link was reviewed: the review column is blank in every row used. {method} "
            "needs decisions in it. Without any, leave the column out and use mixture or chambers."
        )
    if not sample.count(sample.review.decision > 0):
        raise JaxlinkError(
            "No reviewed link is true. Check the coding: 1 is a true link, 0 a false one, and a "
            "link that was not reviewed is blank."
        )


def cautions(sample: Sample, fewest_false: int = 5, terms: int = 0) -> Iterator[str]:
    sample = sample.review_pool()
    reviewed = sample.count(sample.reviewed)
    seen = np.flatnonzero(sample.reviewed)
    false = int(np.ceil(sample.frequency[seen] @ (1 - sample.review.decision[seen]) - 1e-9))
    is_like_all = not (sample.unequal_review or sample.safe.any() or sample.has_candidates)
    if false > reviewed / 2 and is_like_all:
        yield (
            f"The review says that {false / reviewed:.0%} of links are false. Check its coding: "
            "1 is a true link, and a link that was not reviewed must be blank, not 0."
        )
    if reviewed == sample.count():
        if not false:
            yield "Every link was reviewed and none is false, so there is nothing to correct."
        return
    terms = terms or len(sample.terms)
    per_term = (
        _REVIEWS_PER_TERM_WITH_SCORE if sample.stated.score is not None else _REVIEWS_PER_TERM
    )
    if reviewed < max(FEWEST_REVIEWS, per_term * terms):
        yield f"{TOO_THIN}: only {reviewed} links were reviewed, for {terms} coefficients."
    if not false:
        yield f"{TOO_THIN}: it found no false link, so it cannot show what false links do."
    elif false < fewest_false:
        yield f"{TOO_THIN}: it found only {false} false link(s). They may be too narrow."


def scarce_true_links(sample: Sample, match_prob: np.ndarray | None) -> Iterator[str]:
    """Levels of dummies in which the review saw one response on hardly any link but false ones."""
    if sample.link_is_outcome:
        return
    if not sample.model.is_binary or (seen := sample.reviewed | sample.safe).all():
        return
    seen = np.flatnonzero(seen)
    y, weights = sample.y[seen], sample.frequency[seen]
    is_true, findings = sample.review.decision[seen] != 0, {}
    for name, column in zip(sample.terms, sample.x, strict=True):
        if not np.isin(values := column[seen], (0, 1)).all():
            continue
        cell = (2 * values + y).astype(int)
        total, true = np.bincount(cell, weights), np.bincount(cell, weights * is_true)
        for at in np.flatnonzero((true < _FEWEST_TRUE) & (true < _SCARCE * total)):
            if sample.stated.score is not None and match_prob is not None:
                inside = sample.frequency * (2 * column + sample.y == at)
                if np.average(match_prob, weights=inside) > _SURE_ENOUGH:
                    continue
            which = f"with {quoted(name)} = {at // 2} and a response of {at % 2}"
            found = f"only {true[at]:.0f} of the {total[at]:.0f} reviewed links {which} were true"
            findings[name] = found if true[at] else f"every reviewed link {which} was false"
    if findings:
        first, *others = findings
        also = f", as do those of {listed(others, len(others))}" if others else ""
        yield f"{TOO_THIN}: {findings[first]}. That coefficient rests on extrapolation{also}."
