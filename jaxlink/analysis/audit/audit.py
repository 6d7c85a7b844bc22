"""`audit`: a report on the quality of the linkage, from the review alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self, Unpack

import numpy as np

from jaxlink.analysis.audit import parts
from jaxlink.analysis.audit.records import accepted_pairs, linked_and_unlinked
from jaxlink.analysis.audit.result import Audit
from jaxlink.correction.baselines import Reviewed
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.estimand.precision import Precisions
from jaxlink.estimand.route import inferred
from jaxlink.fitting import describe
from jaxlink.fitting.checks.review import linker_scores, review_design, score_names
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.records.overlooked import candidate_pairs, unlinked_rows
from jaxlink.fitting.request import listing
from jaxlink.inputs import AUDIT, LINKAGE, TRUE_LINKS, LinkageOptions, shows
from jaxlink.linkage.columns import marked, option_columns
from jaxlink.linkage.described import Data, Described, Description, described, telling_columns
from jaxlink.linkage.follow_up import OF_STATES
from jaxlink.linkage.origins import brought_by
from jaxlink.linkage.rows import Rows, subgroup_notes
from jaxlink.linkage.rules import check_ranges
from jaxlink.linkage.scores import with_scores_filled
from jaxlink.model.sample import Sample


@shows(AUDIT)
def audit(
    table: Data,
    *,
    by: str | Sequence[str] = (),
    bands: int | Sequence[float] | None = None,
    thresholds: Sequence[float] | None = None,
    probability: str | None = None,
    accepted: str | float | None = None,
    covariates: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    **options: Unpack[LinkageOptions],
) -> Audit:
    """Report how many links are true: overall, by score and by group.

    Args:
        table: As for `fit`.
        by: Columns whose groups are reported, one column at a time.
        bands: How many bands of the score, or their cuts. By default the review's strata, or five.
        thresholds: Scores below which links might be dropped.
        probability: The linker's probability that a link is true. By default `match_probability`,
            or else a score that lies between 0 and 1.
        accepted: Where the rows are candidate pairs, a column that marks the links, or their lowest
            score. Precision is then that of the links, and recall is estimated.
        covariates: With `linked`, the columns to compare. By default those that all records have.
        alpha: One less the level of the intervals.
        **options: [Options of a linkage](options.md): those of the review, and `score`, `linked`,
            `record`, `weights` and `where`.

    Returns:
        The precision, any recall, and a table for each of the parts above.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> found = jl.audit(links, by="smoker")
        >>> found.nobs, len(found.bands), list(found.groups["group"])
        (5000, 5, ['0', '1'])
    """
    normal_quantile(alpha)
    linkage = described(table, options, AUDIT)
    of_the_link = _of_the_link(
        described(table, {}, LINKAGE) if isinstance(table, Description) else linkage
    )
    linkage = linkage if "review" in linkage.options else linkage.without(["score", "safe"])
    given, frame = linkage.options, linkage.table
    if not given.keys() & {"review", "linked"}:
        raise JaxlinkError("audit needs a clerical review: give review (--review).")
    if "linked" not in given and covariates is not None:
        raise JaxlinkError("covariates compare linked with unlinked records: give linked.")
    if "review" not in given and (by or probability or accepted is not None or "score" in given):
        raise JaxlinkError("Precision and recall need a clerical review: give review (--review).")
    if "score" not in given and (bands is not None or thresholds is not None):
        raise JaxlinkError("Bands and thresholds are of the linker's score: give score (--score).")
    whole = Rows(frame, option_columns(frame, given))
    notes = [*linkage.reading_notes(), *subgroup_notes(whole), *whole.notes(), *linkage.notes()]
    is_pair = np.broadcast_to(marked(whole.columns, "linked", True), len(frame))
    if "linked" not in given:
        doubts = list(unlinked_rows(frame, "name the column as linked (--linked)."))
    else:
        doubts = [] if "record" in given else list(candidate_pairs(frame, is_pair))
    found = Audit(0, alpha, notes, doubts, _facts=whole.facts())
    if "linked" in given or ("record" in given and accepted is not None):
        records = whole.taken(whole.in_subgroup)
        unlinked, balance = linked_and_unlinked(
            records, _names(covariates), accepted, notes, of_the_link
        )
        found = replace(found, unlinked=unlinked, balance=balance)
    if "review" not in given:
        warn(*doubts)
        return replace(found, nobs=int(whole.taken(is_pair & whole.in_subgroup).frequency.sum()))

    links = candidates = _prepared(linkage, whole)
    sample, rows = candidates.sample, candidates.rows
    _remark_on_review(candidates, notes, doubts)
    sides = [np.ones(sample.rows, bool)]
    if accepted is not None:
        is_link = accepted_pairs(rows, accepted)
        if not sample.reviewed[~is_link & ~sample.safe].any() and not is_link.all():
            raise JaxlinkError("Recall needs a review of the pairs that were not accepted too.")
        links, sides = candidates._replace(sample=sample.among(is_link)), [is_link, ~is_link]
        notes.append("Recall counts only the true links that are among these candidate pairs.")
    shares = inferred(Precisions(sides), candidates).estimates
    found = found._with_shares(shares, [sample.count(side) for side in sides])

    sample, answers = links.sample, rows.columns["review"].answers
    sets: dict[str, np.ndarray] = {}
    if banding := parts.banding_of(sample, rows.columns, bands):
        sets = {name: banding.codes == code for code, name in enumerate(banding.names)}
        found = replace(found, bands=parts.precisions(links, sets, "band", alpha))
    if (stated := parts.stated_probabilities(rows, probability, notes)) is not None:
        sets = {"all": np.ones(sample.rows, bool), **sets}
        found = replace(found, calibration=parts.calibration_of(links, stated, sets, alpha))
        if unstated := sample.count(np.isnan(stated)):
            notes.append(
                f"The check of probabilities leaves out {unstated:,} links that have none."
            )
    warn(*doubts)
    return replace(
        found,
        nobs=sample.count(),
        reviewed=sample.count(sample.reviewed),
        notes=list(dict.fromkeys(notes)),
        groups=parts.by_group(links, _names(by) or [], alpha),
        thresholds=parts.by_threshold(candidates, thresholds, alpha) if "score" in given else None,
        agreement=answers.agreement(sample.frequency) if answers else None,
    )


def _of_the_link(linkage: Described) -> set[str]:
    """The columns that a link brings or that are made from it, which are no baseline."""
    has_follow_up = linkage.follow_up or "time_to_end" in linkage.table
    made = (*OF_STATES, "time_to_end", "age_at_end") if has_follow_up else ()
    return {*made, *telling_columns(linkage), *brought_by(linkage.table, linkage.options)}


def _names(given: str | Sequence[str] | None) -> list[str] | None:
    return [given] if isinstance(given, str) else None if given is None else list(given)


class _AnyReview(Reviewed):
    """A review that finds no true link still measures the precision."""

    def settled_on(self, sample: Sample) -> tuple[Self, Sample]:
        if any(np.ptp(part) for part in sample.review.accuracy or ()):
            raise JaxlinkError(
                "audit takes one sensitivity and one specificity for the whole review."
            )
        if not sample.count(sample.reviewed):
            raise JaxlinkError("No link was reviewed: the review column is blank in every row.")
        # Fixed now, so that it stays the same for any part of the links.
        return self, sample.with_values(review_prob=sample.review_prob)


def _prepared(linkage: Described, whole: Rows) -> Prepared:
    """Each pair counts by itself, whatever its record. A blank score stays blank."""
    options = {n: value for n, value in linkage.options.items() if n not in ("record", "score")}
    pairs = linkage._replace(options=options | {"stands_for": TRUE_LINKS})
    prepared = prepare(listing(pairs, []), _AnyReview())
    if "score" not in whole.columns:
        return prepared
    sample, rows = prepared.sample, prepared.rows
    score = whole.columns["score"].at(sample.positions.to_numpy())
    check_ranges(sample.positions, with_scores_filled({"score": score}))
    rows = rows._replace(columns=rows.columns | {"score": score})
    return prepared._replace(sample=sample.with_values(score=score.values), rows=rows)


def _remark_on_review(prepared: Prepared, notes: list[str], doubts: list[str]) -> None:
    sample, rows = prepared.sample, prepared.rows
    notes += [*prepared.notes, *describe.unsure_answers(prepared)]
    doubts += rows.warnings()
    doubts += review_design(sample.review_pool(), linker_scores(rows))
    if sample.stated.score is None:
        notes += [f"Give {quoted(n)} as score, to see thresholds." for n in score_names(rows)[:1]]
    elif unscored := sample.count(np.isnan(sample.stated.score)):
        notes.append(
            f"The score is missing for {unscored:,} of the links, which pass no threshold."
        )
