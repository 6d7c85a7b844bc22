"""A paragraph for a paper's methods, from what an analysis really did."""

from collections.abc import Iterator

import numpy as np

from jaxlink import __version__
from jaxlink.core.describe import false_link_rate
from jaxlink.core.prepare import Prepared
from jaxlink.core.records.notes import record_count
from jaxlink.linkage.parts import Values
from jaxlink.methods.estimator import Outcome
from jaxlink.methods.in_words import PAPER, what_it_assumes, what_it_does
from jaxlink.model.sample import Sample

CITATION = f"The analysis used jaxlink {__version__}, which implements and extends {PAPER}."


def methods_text(prepared: Prepared, outcome: Outcome, what: str) -> str:
    """`what` is a sentence or two on the estimand and its limits."""
    method, sample = prepared.method, prepared.sample.only_subgroup()
    assumed = [*what_it_assumes(method, sample, outcome), *_of_records(prepared, sample)]
    sentences = [
        links_and_review(prepared, outcome),
        *(sample.choices if "further_review" in sample.arrays else ()),
        what,
        what_it_does(method),
        *_errors(prepared, sample),
        f"This assumes that {_joined(assumed)}.",
        CITATION,
    ]
    return " ".join(filter(None, sentences))


def links_and_review(prepared: Prepared, outcome: Outcome) -> str:
    sample = prepared.sample.only_subgroup()
    review = _review(prepared, sample, outcome) if prepared.method.review_use(sample) else ()
    return " ".join(filter(None, [*_links(prepared, sample), prepared.follow_up, *review]))


def _links(prepared: Prepared, sample: Sample) -> Iterator[str]:
    links, records = sample.count(sample.linked), record_count(sample)
    where = prepared.rows.columns.get("where")
    within = f" in the subgroup {where.source}" if where else ""
    if sample.has_candidates:
        yield f"The analysis included {records:,} records{within}, with {links:,} candidate links."
    elif records > links:
        yield f"The analysis included {records:,} records{within}, of which {links:,} were linked."
    else:
        yield f"The analysis included {links:,} links{within}."
    if sample.dropped:
        rows = "Candidate links and unlinked records" if sample.has_candidates else "Rows"
        yield f"{rows} with a missing value ({sample.dropped:,}) were left out."


def _review(prepared: Prepared, sample: Sample, outcome: Outcome) -> Iterator[str]:
    columns, seen = prepared.rows.columns, sample.reviewed
    design = (
        "with known, unequal probabilities" if sample.unequal_review else "with equal probabilities"
    )
    if "review_strata" in columns:
        design = f"within {len(np.unique(columns['review_strata'].values[seen]))} strata"
    which = f"{sample.count(seen):,} links, sampled {design},"
    if _is_whole(sample):
        which = f"all {sample.count(seen):,} links"
    rate = false_link_rate(prepared, outcome)
    yield (
        f"A clerical review of {which} found "
        f"{sample.count(seen & (sample.review.decision == 0)):,} to be false. The estimated share "
        f"of false links was {rate:.1%}."
    )
    if (answers := columns["review"].answers) and len(answers.values) > 1:
        yield f"A link counted by the mean answer of up to {len(answers.values)} reviewers."
    if answers and (unsure := sample.count(answers.any_unsure & seen)):
        yield f"Unsure answers ({unsure:,}) counted as {columns['unsure'].values:g} of a true link."
    if (accuracy := sample.review.accuracy) is not None:
        rates = "a sensitivity of {:.3g} and a specificity of {:.3g}".format(
            *map(np.mean, accuracy)
        )
        yield f"The decisions were corrected for {rates}."


def _is_whole(sample: Sample) -> bool:
    return sample.count(sample.reviewed) == sample.count(sample.linked)


def _errors(prepared: Prepared, sample: Sample) -> Iterator[str]:
    method, stated, records = prepared.method, sample.stated, sample.records
    if stated.mismatch_rate is not None:
        yield f"The rate of false links was taken to be {_rate(stated.mismatch_rate, sample)}."
    if stated.score is not None:
        yield "The linker's score was used to predict which links were true."
    if sample.safe.any() and method.is_correction:
        yield f"Links marked as safe ({sample.count(sample.safe):,}) were taken as true."
    if sample.has_candidates and not (method.is_correction or sample.many_links):
        yield "A record's candidate links counted equally."
    if sample.link_is_outcome:
        link = "true link" if method.is_correction else "link"
        yield f"A record with no {link} was given the outcome of an unlinked one."
    if records.missed_rate is not None:
        yield "Each link was weighted up to stand for the events that the linkage missed."
    if method.levels and not (sample.link_is_outcome or sample.many_links):
        terms = list(dict.fromkeys([*prepared.own, *sample.link_terms, *prepared.added]))
        alike = f" in {_joined(terms)}" if terms else " in number"
        yield f"Those weights were calibrated, so that the true links matched all records{alike}."
    elif sample.link_terms:
        yield (
            "Links were weighted by the inverse of their record's probability of a true link, from "
            f"a logistic regression on {_joined(sample.link_terms)}."
        )
    if sample.weighting.sampling is not None:
        is_raked = sample.survey is not None and sample.survey.on_margins is not None
        yield f"Sampling weights were {'raked to known margins' if is_raked else 'applied'}."
    is_sampled = method.review_use(sample) == "links" and not _is_whole(sample)
    allowed = ["the sampling of the review"] if is_sampled else []
    if "cluster" in sample.labels:
        allowed.append(f"{len(sample.labels['cluster']):,} clusters")
    strata = len(sample.labels.get("sampling_strata", ()))
    if strata > 1:
        allowed.append(f"{strata:,} sampling strata")
    if allowed:
        yield f"The standard errors allow for {_joined(allowed)}."


def _of_records(prepared: Prepared, sample: Sample) -> Iterator[str]:
    if (missed := sample.records.missed_rate) is not None:
        yield f"the share of true events that the linkage missed was {_rate(missed, sample)}"
    elif sample.link_is_outcome:
        yield "the linkage missed no true event"
    elif sample.link_terms or (prepared.method.levels and not sample.many_links):
        yield "having a true link was unrelated to what it brings, given any such terms"
    else:
        yield "records went unlinked at random"


def _rate(given: Values, sample: Sample) -> str:
    rates = sample.for_every_row(given, 0)[sample.frequency > 0]
    if np.ptp(rates) < 1e-9:
        return f"{rates[0]:.1%}"
    return f"between {rates.min():.1%} and {rates.max():.1%}, as it varied between records"


def _joined(parts: list[str]) -> str:
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)
