"""The facts above a summary and the notes beneath it, whatever was estimated."""

from collections.abc import Iterator

import numpy as np

from jaxlink.correction.augmented.remarks import costly_correction
from jaxlink.correction.estimator import Outcome
from jaxlink.engine.psi.solution import ChiSquareTest
from jaxlink.fitting.prepare import Prepared
from jaxlink.fitting.records import remarks as records
from jaxlink.model.sample import Sample


def facts(prepared: Prepared, outcome: Outcome | None = None) -> list[tuple[str, str]]:
    """With no outcome, only how many links there are."""
    sample = prepared.sample.only_subgroup()
    links, has_records = sample.only_links(), sample.has_candidates or not sample.linked.all()
    found = [
        *prepared.rows.facts(),
        *([("Records", f"{records.record_count(sample):,}")] if has_records else []),
        ("Links used", f"{links.count():,}"),
    ]
    if outcome is None:
        return found
    dropped = f"{sample.dropped:,}" + (" (missing values)" if sample.dropped else "")
    reviewed = sample.count(sample.reviewed)
    found += [
        ("Rows dropped" if has_records else "Links dropped", dropped),
        *sample.model.facts_on(links),
        ("Links reviewed", f"{reviewed:,} ({reviewed / max(links.count(), 1):.1%})"),
    ]
    if (rate := false_link_rate(sample, outcome)) is not None:
        source = "estimated from the review" if reviewed else "in the model"
        found.append(("False-link rate", f"{rate:.1%}, {source}"))
    return found


def false_link_rate(sample: Sample, outcome: Outcome) -> float | None:
    links = sample.only_links()
    if links.count(links.reviewed):
        weights = links.weights * links.review_weight
        unseen = links.weights.sum() - links.review_pool().weights.sum()
        return float(np.clip(weights @ (1 - links.matched) / (weights.sum() + unseen), 0, 1))
    rate = outcome.known.mismatch_rate
    if rate is None and outcome.match_prob is not None:
        rate = 1 - np.average(outcome.match_prob, weights=links.weights)
    return None if rate is None else float(rate)


def notes(
    prepared: Prepared,
    outcome: Outcome,
    test: ChiSquareTest | None = None,
    degrees: float | None = None,
) -> Iterator[str]:
    method, sample = prepared.method, prepared.sample
    yield from (*prepared.notes, *sample.choices, *method.notes_on(sample, outcome))
    yield from costly_correction(sample, outcome)
    yield from records.notes(sample, outcome)
    yield from sample.model.notes_on(sample.only_links(), outcome.details)
    if (dispersion := outcome.known.dispersion) is not None:
        yield f"Dispersion: {dispersion:.4g}."
    if test and (rival := method.rival_on(sample)):
        yield f"Test of {rival.test}: {test.in_words()}."
    if "cluster" in sample.labels and (method.is_correction or degrees):
        yield f"The standard errors allow for {len(sample.labels['cluster']):,} clusters."
    if len(strata := sample.labels.get("sampling_strata", ())) > 1:
        yield f"The standard errors allow for {len(strata):,} sampling strata."
    if degrees is not None:
        yield f"They are the jackknife's, and the limits use t on {degrees:.3g} degrees of freedom."
