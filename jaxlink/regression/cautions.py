"""Warnings for a fit that succeeded, but whose intervals or assumptions are in doubt."""

from collections.abc import Iterator

import numpy as np

from jaxlink.io.escaping import quoted
from jaxlink.linkage.chambers import Chambers
from jaxlink.linkage.estimator import Estimator
from jaxlink.linkage.mixture import Mixture
from jaxlink.regression.data import LinkedData
from jaxlink.regression.kernel import Outcome
from jaxlink.regression.review_checks import contradicted_rates, review_design
from jaxlink.regression.support import thin_support

_FEWEST_REVIEWS = 50
_REVIEWS_PER_TERM = 10
_FEWEST_FALSE_LINKS = 5
# An unpenalised model of π needs more false links than the default method does.
_FEWEST_FALSE_LINKS_FOR_MATCH_MODEL = 10
_FEWEST_CLUSTERS = 30
_VAGUEST_LOG_ODDS = 1.0


def cautions(method: Estimator, data: LinkedData, outcome: Outcome) -> Iterator[str]:
    yield from data.warnings
    by_review = _rests_on_review(method, data)
    if by_review:
        yield from _thin_review(method, data)
        yield from review_design(data)
    yield from contradicted_rates(data)
    by_review &= not isinstance(method, Chambers)
    yield from thin_support(data, outcome.params, by_review=by_review)
    clusters = len(data.labels.get("cluster", ()))
    if 0 < clusters < _FEWEST_CLUSTERS:
        yield f"With only {clusters} clusters, the intervals are likely to be too narrow."
    if isinstance(method, Chambers):
        yield from _audits(data)
    alone = isinstance(method, Mixture) and not _rests_on_review(method, data)
    if alone and outcome.details.get("level_error", 0) > _VAGUEST_LOG_ODDS:
        yield (
            "The data say little about the share of false links, so the mixture is only weakly "
            "identified. A review, safe links or a linker's score would help."
        )


def _rests_on_review(method: Estimator, data: LinkedData) -> bool:
    if isinstance(method, Chambers):
        return "mismatch_rate" not in data.arrays
    if isinstance(method, Mixture):
        return method.use_review and "review" in data.arrays
    return method.needs_review


def _thin_review(method: Estimator, data: LinkedData) -> Iterator[str]:
    reviewed, false = data.count(data.reviewed), data.count(data.arrays["review"] == 0)
    if false > reviewed / 2 and not data.unequal_review:
        yield (
            f"The review says that {false / reviewed:.0%} of links are false. Check its coding: "
            "1 is a true link, and a link that was not reviewed must be blank, not 0."
        )
    if reviewed == data.count():
        if not false:
            yield "Every link was reviewed and none is false, so there is nothing to correct."
        return
    terms, thin = len(data.design.names), "The review is too thin to support the intervals"
    if reviewed < max(_FEWEST_REVIEWS, _REVIEWS_PER_TERM * terms):
        yield f"{thin}: only {reviewed} links were reviewed, for {terms} coefficients."
    fewest = _FEWEST_FALSE_LINKS
    if hasattr(method, "match_model"):
        cells = 2 * (data.arrays["cell"].max() + 1) if "cell" in data.arrays else 0
        fewest = max(_FEWEST_FALSE_LINKS_FOR_MATCH_MODEL, 2 * cells)
    if not false:
        yield f"{thin}: it found no false link, so it cannot show what false links do."
    elif false < fewest and method.name != "reviewed":
        yield f"{thin}: it found only {false} false link(s). They may be too narrow."
    if method.name != "reviewed" and not isinstance(method, Chambers | Mixture):
        yield from (f"{thin}: {lack}" for lack in _only_false_links(data))
    if method.name == "reviewed" and data.family.is_binary:
        true, y = data.arrays["review"] == 1, data.arrays["y"]
        rarer = min(data.count(true & (y == 1)), data.count(true & (y == 0)))
        if rarer < 5 * terms:
            yield f"{thin}: only {rarer} reviewed true links have the rarer response."


def _only_false_links(data: LinkedData) -> Iterator[str]:
    """A level of a dummy in which the review saw one response only on false links."""
    if not data.family.is_binary:
        return
    seen = data.reviewed
    y, true = data.arrays["y"][seen], data.arrays["review"][seen]
    for name, column in zip(data.design.names, data.arrays["x"], strict=True):
        values = column[seen]
        if not np.isin(values, (0, 1)).all():
            continue
        cell = (2 * values + y).astype(int)
        for empty in np.flatnonzero((np.bincount(cell) > 0) & (np.bincount(cell, true) == 0)):
            yield (
                f"every reviewed link with {quoted(name)} = {empty // 2} and a response of "
                f"{empty % 2} was false. That coefficient rests on extrapolation."
            )
            return


def _audits(data: LinkedData) -> Iterator[str]:
    arrays = data.arrays
    if data.dropped:
        yield "chambers counts block sizes from the rows that were kept, and some were dropped."
    if "mismatch_rate" in arrays:
        spotless = "audit_size" in arrays and bool(np.any(arrays["mismatch_rate"] == 0))
    else:
        block = arrays.get("block")
        spotless = block is not None and not np.bincount(block, arrays["review"] == 0).all()
    if spotless:
        yield (
            "An audit found no false link in some block. Its rate is then taken as exactly 0, "
            "so the intervals may be too narrow."
        )
