"""The facts above a summary and the notes beneath it, whatever was estimated."""

from collections.abc import Iterator

import numpy as np

from jaxlink.core.prepare import Prepared
from jaxlink.core.records import notes as record_notes
from jaxlink.escaping import listed
from jaxlink.inputs import RECORDS
from jaxlink.linkage.review import unsure_note
from jaxlink.methods.augmented.notes import costly_correction
from jaxlink.methods.estimator import Estimator, Outcome
from jaxlink.model.tally import Tally


def facts(prepared: Prepared, outcome: Outcome | None = None) -> list[tuple[str, str]]:
    """With no outcome, only how many links there are."""
    sample = prepared.sample.only_subgroup()
    links, has_records = sample.only_links(), sample.has_candidates or not sample.linked.all()
    found = [
        *prepared.rows.facts(),
        *([("Records", f"{record_notes.record_count(sample):,}")] if has_records else []),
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
    if (rate := false_link_rate(prepared, outcome)) is not None:
        source = "estimated from the review" if reviewed else "in the model"
        found.append(("False-link rate", f"{rate:.1%}, {source}"))
    return found


def false_link_rate(prepared: Prepared, outcome: Outcome) -> float | None:
    """The default's is that of `audit`. The paper's methods weight every reviewed link by 1/p."""
    links = prepared.sample.only_subgroup().only_links()
    if links.count(links.reviewed):
        if prepared.method.levels:
            weighted = links.with_values(weights=links.weights, review_prob=links.review_prob)
            return 1 - Tally.of(weighted).precision
        weights = links.weights * links.review_weight
        unseen = links.weights.sum() - links.review_pool().weights.sum()
        return float(np.clip(weights @ (1 - links.matched) / (weights.sum() + unseen), 0, 1))
    rate = outcome.known.mismatch_rate
    if rate is None and outcome.match_prob is not None:
        rate = 1 - np.average(outcome.match_prob, weights=links.weights)
    return None if rate is None else float(rate)


def method_in_a_title(method: Estimator) -> str:
    return method.name if method.is_correction else f"{method.name}, not corrected for false links"


def stands_for_records(prepared: Prepared) -> bool:
    """Whether the records with no true link count too, or are stood for by those like them."""
    method, sample = prepared.method, prepared.sample
    if sample.link_is_outcome or sample.link_terms:
        return True
    is_scaled = method.levels or (sample.model.stands_for_all and prepared.stands_for == RECORDS)
    return is_scaled and not sample.many_links


def whom(prepared: Prepared) -> Iterator[str]:
    """Whom the estimates stand for."""
    method, sample = prepared.method, prepared.sample
    if not stands_for_records(prepared):
        if method.review_use(sample) == "links":
            yield "The estimates stand for the true links."
        elif method.is_correction:
            yield "The estimates stand for the linked records, if the method's assumptions hold."
        return
    who = f"all {record_notes.record_count(sample):,} records"
    who += " of the subgroup" if "where" in prepared.rows.columns else ""
    who += " that have every value" if sample.dropped else ""
    if sample.subgroup_is_brought:
        who = "the records that are truly in the subgroup"
    elif "sampling_weights" in prepared.rows.columns:
        size = sample.scale * np.sum(sample.weights * sample.record_share)
        who = f"the population of {size:,.0f} that {who} represent"
    if sample.link_is_outcome:
        yield f"The estimates stand for {who}. One with no true link counts as an unlinked one."
        return
    terms = [*sample.link_terms, *prepared.added]
    terms = list(dict.fromkeys([*prepared.own, *terms] if method.levels else terms))
    alike = f"those like it in {listed(terms, 8)}" if terms else "those of its group, if any"
    alike = "the others alike" if method.levels and not terms else alike
    yield f"The estimates stand for {who}. A record with a true link stands for {alike}."


def notes(prepared: Prepared, outcome: Outcome) -> Iterator[str]:
    method, sample = prepared.method, prepared.sample
    yield from (*prepared.notes, *sample.choices, *method.notes_on(sample, outcome))
    yield from costly_correction(sample, outcome)
    yield from record_notes.notes(sample)
    yield from sample.model.notes_on(sample.only_links(), outcome.details)
    if (dispersion := outcome.known.dispersion) is not None:
        yield f"Dispersion: {dispersion:.4g}."


def unsure_answers(prepared: Prepared) -> Iterator[str]:
    if unsure := prepared.unsure_answers:
        yield unsure_note(unsure, prepared.rows.columns["unsure"].values)
