"""What a summary says of unlinked records, of their reweighting, and of candidate pairs."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxlink.correction.estimator import Outcome
from jaxlink.fitting.records.balance import standardised_difference
from jaxlink.model.cox import Cox
from jaxlink.model.sample import Sample

_EXTREME = 10  # times the mean weight
_UNBALANCED = 0.1  # the usual limit for a standardised difference


def record_count(sample: Sample) -> int:
    if not sample.has_candidates:
        return sample.count()
    return int(np.count_nonzero(np.bincount(sample.records.record, sample.frequency)))


def stands_for(sample: Sample, outcome: Outcome) -> np.ndarray:
    """How much of the population each row is."""
    weight, count = outcome.known.link_weight, outcome.known.link_count
    if weight is not None and count is not None:
        return sample.weights * weight * count
    return sample.weights * sample.record_share


def given_rivals(sample: Sample, probs: np.ndarray, decided: np.ndarray) -> np.ndarray:
    """Where only one of a record's pairs can be true, the others share what its review leaves."""
    if (record := sample.records.record) is None or sample.many_links:
        return probs
    before, after = (
        1 - np.bincount(record, np.where(sample.reviewed, each, 0))[record]
        for each in (probs, decided)
    )
    return np.clip(probs * after / np.maximum(before, 1e-12), 0, 1)


def balance(sample: Sample, outcome: Outcome) -> pd.DataFrame | None:
    if outcome.known.link_weight is None:
        return None
    everyone = sample.weights * sample.record_share
    sets = everyone, everyone * sample.linked, stands_for(sample, outcome)
    rows = [
        [np.average(z, weights=weights) for weights in sets]
        + [standardised_difference(z, weights, everyone, pooled=False) for weights in sets[1:]]
        for z in sample.records.link_predictors
    ]
    return pd.DataFrame(rows, sample.link_terms, ["all", "linked", "weighted", "before", "after"])


def notes(sample: Sample, outcome: Outcome) -> Iterator[str]:
    records = sample.records
    if sample.link_is_outcome:
        yield "The link is the outcome: a record with no true link counts as an unlinked one."
        if records.missed_rate is not None:
            rate = sample.for_every_row(records.missed_rate, 0)[sample.linked].mean()
            yield f"The links are taken to miss {rate:.1%} of true events (missed_rate), exactly."
        else:
            yield "No event is taken as missed. To allow for some, give missed_rate."
    weights = outcome.known.link_weight
    if weights is not None and (table := balance(sample, outcome)) is not None:
        weights = weights[sample.linked]
        yield (
            f"The links are weighted by {weights.min():.3g} to {weights.max():.3g} to stand for "
            "all records, and the standard errors allow for estimating that."
        )
        moves = (f"{row.Index} {row.before:z.3f} to {row.after:z.3f}" for row in table.itertuples())
        yield f"Standardised differences from all records, before and after: {', '.join(moves)}."
    if sample.has_candidates:
        yield (
            "A record may have several true links, and the standard errors allow for that."
            if sample.many_links
            else "A record has one true link at most. With no correction, its pairs share equally."
        )


def links_after_follow_up(sample: Sample) -> Iterator[str]:
    """A link may end a record's follow-up early, but hardly lengthens it."""
    records = sample.records
    if not sample.link_is_outcome or sample.many_links:
        return
    if isinstance(sample.model, Cox):
        what, own, stated = "time", sample.y[-2], records.unlinked_response[-2]
    elif records.unlinked_offset is not None:
        what, own, stated = "offset", sample.offset, records.unlinked_offset
    else:
        return
    is_late = sample.linked & (own > stated) & ~np.isclose(own, stated, rtol=1e-6)
    if is_late.any():
        yield (
            f"In {sample.count(is_late):,} links, first in row "
            f"{sample.positions[is_late.argmax()] + 1}, the {what} is above that of if_unlinked. "
            "Counting events after follow-up has ended biases the estimates: give those links the "
            "values of if_unlinked, or correct the end of follow-up. Deleting their rows would "
            "lose the records too."
        )


def warnings(sample: Sample, outcome: Outcome) -> Iterator[str]:
    weights, frequency = outcome.known.link_weight, sample.only_links().frequency
    if weights is None or (table := balance(sample, outcome)) is None:
        return
    if (most := weights.max() / np.average(weights, weights=frequency)) > _EXTREME:
        worth = (frequency @ weights) ** 2 / (frequency @ weights**2)
        yield (
            f"The weights are extreme: row {sample.positions[weights.argmax()] + 1} counts "
            f"{most:.3g} times the mean, and the {frequency.sum():,.0f} links are worth about "
            f"{worth:,.0f}. The intervals may be too narrow. Simplify link_model, or leave out the "
            "kinds of record that are seldom linked."
        )
    if (left := table["after"].abs()).max() > _UNBALANCED:
        yield (
            f"The weighted links still differ from all records in {left.idxmax()}, by "
            f"{left.max():.2f} standard deviations. Let link_model bend in it."
        )
