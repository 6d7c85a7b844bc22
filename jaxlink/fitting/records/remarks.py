"""What a summary says of unlinked records, of their reweighting, and of candidate pairs."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxlink.correction.estimator import Outcome
from jaxlink.fitting.records.balance import standardised_difference
from jaxlink.model.sample import Sample
from jaxlink.model.times import TIME

_EXTREME = 10  # times the mean weight
_UNBALANCED = 0.1  # the usual limit for a standardised difference


def record_count(sample: Sample) -> int:
    if not sample.has_candidates:
        return sample.count()
    return int(np.count_nonzero(np.bincount(sample.records.record, sample.frequency)))


def stands_for(sample: Sample, outcome: Outcome) -> np.ndarray:
    """How much of the population each row is."""
    count = outcome.known.link_count
    return sample.weights * (sample.record_share if count is None else count)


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
    if outcome.known.link_weight is None or not sample.link_terms:
        return None
    everyone = sample.weights * sample.record_share
    sets = everyone, everyone * sample.linked, stands_for(sample, outcome)
    rows = [
        [np.average(z, weights=weights) for weights in sets]
        + [standardised_difference(z, weights, everyone, pooled=False) for weights in sets[1:]]
        for z in sample.records.link_predictors
    ]
    return pd.DataFrame(rows, sample.link_terms, ["all", "linked", "weighted", "before", "after"])


def notes(sample: Sample) -> Iterator[str]:
    records = sample.records
    if sample.link_is_outcome:
        if records.missed_rate is not None:
            rows = sample.linked | ~sample.linked.any()  # A subgroup may have no link.
            rate = sample.for_every_row(records.missed_rate, 0)[rows].mean()
            yield f"The links are taken to miss {rate:.1%} of true events (missed_rate), exactly."
        else:
            yield "No event is taken as missed. To allow for some, give missed_rate."
    if sample.has_candidates and not sample.many_links:
        yield "A record has one true link at most. With no correction, its pairs share equally."


def censored_at_the_end(sample: Sample) -> tuple[Sample, list[str]]:
    """A link after the end of its record's follow-up is no event of the study."""
    records = sample.records
    if not sample.link_is_outcome or sample.many_links:
        return sample, []
    if TIME in sample.model.response:
        own, stated = sample.y[-2], records.unlinked_response[-2]
    elif records.unlinked_offset is not None:
        own, stated = sample.offset, records.unlinked_offset
    else:
        return sample, []
    is_late = sample.linked & (own > stated) & ~np.isclose(own, stated, rtol=1e-6)
    if not is_late.any():
        return sample, []
    as_linked = {
        "y": sample.y,
        "offset": None if records.unlinked_offset is None else sample.offset,
    }
    as_unlinked = {"y": records.unlinked_response, "offset": records.unlinked_offset}
    censored = jax.tree.map(partial(np.where, is_late), as_unlinked, as_linked)
    note = (
        f"{sample.count(is_late):,} links come after the end of follow-up in if_unlinked, and are "
        "censored there."
    )
    return sample.with_values(**{n: v for n, v in censored.items() if v is not None}), [note]


def warnings(sample: Sample, outcome: Outcome) -> Iterator[str]:
    weights, frequency = outcome.known.link_weight, sample.only_links().frequency
    if weights is None or (table := balance(sample, outcome)) is None:
        return
    if (most := np.max(weights) / np.average(weights, weights=frequency)) > _EXTREME:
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
