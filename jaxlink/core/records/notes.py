"""What a summary says of unlinked records, of their reweighting, and of candidate pairs."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.methods.estimator import Outcome
from jaxlink.model.sample import Sample
from jaxlink.model.times import TIME
from jaxlink.tables import columns
from jaxlink.tables.privacy import may_identify

# How far linked records differ from the others.


_MOST_LEVELS = 20


def standardised_difference(
    values: np.ndarray, weights: np.ndarray, others: np.ndarray, *, pooled: bool = True
) -> float:
    """The gap between two weighted means, over their pooled deviation or that of the second."""
    means = [np.average(values, weights=each) for each in (weights, others)]
    spreads = [
        np.average((values - mean) ** 2, weights=each)
        for mean, each in zip(means, (weights, others), strict=True)
    ]
    gap, deviation = means[0] - means[1], np.sqrt(np.mean(spreads if pooled else spreads[1]))
    return float(gap / deviation if deviation else gap and np.copysign(np.inf, gap))


def linked_against_unlinked(
    table: pd.DataFrame,
    names: Sequence[str],
    linked: np.ndarray,
    unlinked: np.ndarray,
    fewest: int = 0,
) -> pd.DataFrame:
    """A row for each number and each level. The two arrays say how much each row counts.

    One in which under `fewest` records differ from the rest is left out.
    """
    rows = []
    for name in names:
        for label, values in _measures(table, name):
            known = ~np.isnan(values)
            if (linked + unlinked)[known] @ (values[known] != np.median(values[known])) < fewest:
                continue
            sets = linked[known], unlinked[known]
            if not all(each.any() for each in sets):
                raise JaxlinkError(
                    f"{quoted(name)} is blank on all linked or all unlinked records, so it cannot "
                    "compare them."
                )
            means = [np.average(values[known], weights=each) for each in sets]
            rows.append((label, *means, standardised_difference(values[known], *sets)))
    return pd.DataFrame(rows, columns=["variable", "linked", "unlinked", "difference"])


def comparable(table: pd.DataFrame, linked: np.ndarray) -> list[str]:
    """The columns that both kinds of record have, and that are no identifier."""

    def is_measure(name: str) -> bool:
        series = table[name]
        if any(series[rows].isna().mean() > 0.5 for rows in (linked, ~linked) if rows.any()):
            return False
        distinct = series.astype(str).nunique()
        is_few = distinct <= _MOST_LEVELS or series.dtype.kind in "iuf"
        return distinct > 1 and is_few and not may_identify(series)

    return [name for name in table.columns.drop_duplicates(keep=False) if is_measure(name)]


def _measures(table: pd.DataFrame, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if columns.holds_numbers(table[name]):
        values = columns.numeric_column(table, name)
        blank = np.isnan(values)
        yield name, values
    else:
        groups = columns.label_column(table, name)
        if len(groups.labels) > 5 * _MOST_LEVELS:
            raise JaxlinkError(
                f"{quoted(name)} has {len(groups.labels):,} values, too many to compare."
            )
        blank = groups.codes < 0
        for code, label in enumerate(groups.labels):
            yield f"{name} = {label}", np.where(blank, np.nan, groups.codes == code)
    if blank.any():
        yield f"{name} is missing", blank.astype(float)


# What a summary says of unlinked records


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
