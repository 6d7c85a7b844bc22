"""`audit`: a report on the quality of the linkage, from the review alone."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Self, Unpack

import numpy as np
import pandas as pd

from jaxlink.core import describe
from jaxlink.core.checks.review import linker_scores, review_design, score_names
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.records.notes import comparable, linked_against_unlinked
from jaxlink.core.records.rules import candidate_pairs, unlinked_rows
from jaxlink.core.request import listing
from jaxlink.core.route import inferred
from jaxlink.core.score_bands import Banding, banded, given_cuts, round_cuts
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.inputs import AUDIT, LINKAGE, TRUE_LINKS, LinkageOptions, shows
from jaxlink.linkage.columns import Column, marked, option_columns
from jaxlink.linkage.described import Data, Described, Description, described, telling_columns
from jaxlink.linkage.follow_up import OF_STATES
from jaxlink.linkage.origins import brought_by
from jaxlink.linkage.rows import Rows, subgroup_notes
from jaxlink.linkage.rules import check_ranges, with_scores_filled
from jaxlink.methods.baselines import Reviewed
from jaxlink.model.sample import Sample
from jaxlink.model.tally import Tally
from jaxlink.quality.result import Audit, Precisions
from jaxlink.tables import columns

# For an audit: which pairs are links, and which records have none.


_FEWEST_SHOWN = 10  # records, at a level that nobody asked for


def accepted_pairs(rows: Rows, accepted: str | float) -> np.ndarray:
    if isinstance(accepted, str):
        values = columns.binary_column(rows.table, accepted, role="accepted").values
    elif "score" not in rows.columns:
        raise JaxlinkError("accepted is a column, or a threshold on the score: give score too.")
    else:
        values = rows.columns["score"].values >= accepted
    if not np.any(values == 1):
        raise JaxlinkError(f"No pair is accepted by {quoted(accepted)}.")
    return values == 1


def linked_and_unlinked(
    rows: Rows,
    names: list[str] | None,
    accepted: str | float | None,
    notes: list[str],
    of_the_link: Collection[str],
) -> tuple[int, pd.DataFrame | None]:
    """How many records have no link, and how those differ."""
    table, read = rows
    check_ranges(
        table.index, {n: read[n] for n in ("review", "linked", "weights", "record") if n in read}
    )
    if not (is_pair := np.broadcast_to(marked(read, "linked", True), len(table))).any():
        raise JaxlinkError("No record is linked.")
    linked = is_pair if accepted is None else is_pair & accepted_pairs(rows, accepted)
    counts, balance = rows.frequency, None
    if "record" in read:
        codes = read["record"].values
        linked, counts = np.bincount(codes, linked)[codes] > 0, counts / np.bincount(codes)[codes]
    elif accepted is not None:
        raise JaxlinkError("To compare records where the rows are candidate pairs, give record.")
    fewest = _FEWEST_SHOWN if names is None else 0
    if names is None and not linked.all() and "linked" in read:
        used = {column.source for column in rows.columns.values()} | {accepted, *of_the_link}
        names = [name for name in comparable(table, is_pair) if name not in used]
        notes.append(
            "The records' own columns are compared, without what may identify someone or what "
            f"under {fewest} records have. To choose, give covariates."
        )
    if names and not linked.all():
        names = [columns.find_column(table, name) for name in names]
        balance = linked_against_unlinked(table, names, counts * linked, counts * ~linked, fewest)
        notes.append(
            "A difference is in standard deviations. One beyond 0.1 calls for a link_model, unless "
            "the link is the outcome."
        )
    return round(counts @ ~linked), balance


# An audit's tables: precision by band, by group and by threshold, and the linker's calibration.


_BANDS = 5
_SHARES_DROPPED = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5])
_MOST_GROUPS = 100


def precisions(
    prepared: Prepared,
    sets: Mapping[str, np.ndarray] | Mapping[float, np.ndarray],
    key: str,
    alpha: float,
    *,
    as_chance: bool = False,
) -> pd.DataFrame:
    """A row for each set that has a link."""
    sample = prepared.sample
    kept = {name: inside for name, inside in sets.items() if sample.count(inside)}
    found = inferred(Precisions(list(kept.values()), as_chance), prepared).estimates
    lower, upper = found._limits(alpha)
    return pd.DataFrame(
        {
            key: list(kept),
            "links": [sample.count(inside) for inside in kept.values()],
            "reviewed": [sample.count(inside & sample.reviewed) for inside in kept.values()],
            "precision": found.values,
            "lower": lower,
            "upper": upper,
        }
    )


def banding_of(
    sample: Sample, read: dict[str, Column], bands: int | Sequence[float] | None
) -> Banding | None:
    score = sample.stated.score
    if bands is None and (strata := read.get("review_strata")):
        order = np.arange(len(strata.labels or []))
        if score is not None:
            lowest = pd.Series(score).groupby(strata.values).min().reindex(order)
            order = np.argsort(lowest.to_numpy(), kind="stable")
        names = [str((strata.labels or [])[code]) for code in order.tolist()]
        return Banding(np.argsort(order)[strata.values], names)
    if score is None:
        return None
    # Equal numbers of reviews give every band an estimate, however the review was drawn.
    worth, known = sample.frequency * sample.reviewed, ~np.isnan(score)
    worth = worth if worth[known].any() else sample.frequency
    found = banded(score[known], _BANDS if bands is None else bands, worth[known])
    codes = np.full(sample.rows, len(found.names))
    codes[known] = found.codes
    return Banding(codes, [*found.names, "(missing)"])


def by_group(prepared: Prepared, by: list[str], alpha: float) -> pd.DataFrame | None:
    table, parts = prepared.rows.table, []
    for name in (columns.find_column(table, name) for name in by):
        groups = columns.label_column(table, name)
        if len(groups.labels) > _MOST_GROUPS:
            raise JaxlinkError(
                f"{quoted(name)} has {len(groups.labels):,} values, too many to report one by one. "
                "Make a column of broader groups."
            )
        sets = {str(label): groups.codes == code for code, label in enumerate(groups.labels)}
        parts.append(precisions(prepared, sets | {"(missing)": groups.codes < 0}, "group", alpha))
        parts[-1].insert(0, "column", name)
    return pd.concat(parts, ignore_index=True) if parts else None


def stated_probabilities(rows: Rows, name: str | None, notes: list[str]) -> np.ndarray | None:
    score = rows.columns.get("score")
    named = columns.matching_columns(rows.table, "match_probability")
    if name is not None:
        values = columns.numeric_column(rows.table, name)
        if (invalid := (values < 0) | (values > 1) | np.isnan(values).all()).any():
            raise JaxlinkError(
                f"probability must be between 0 and 1, but row "
                f"{columns.row_number(rows.table.index, invalid.argmax())} of "
                f"{quoted(name)} holds {values[invalid.argmax()]:g}."
            )
        return values
    found = [(n, columns.score_column(rows.table, n)) for n in named[:1]]
    for source, values in found + ([(score.source, score.values)] if score else []):
        if not np.any((values < 0) | (values > 1)) and np.isnan(values).mean() <= 0.5:
            notes.append(f"{quoted(source)} was taken as the linker's probability (probability).")
            return values
    return None


def calibration_of(
    prepared: Prepared, stated: np.ndarray, sets: dict[str, np.ndarray], alpha: float
) -> pd.DataFrame:
    sample = prepared.sample
    sets = {name: inside & ~np.isnan(stated) for name, inside in sets.items()}
    found = precisions(prepared, sets, "band", alpha).drop(columns=["links", "reviewed"])
    shown = [sets[name] for name in found["band"]]
    said = np.array([np.average(stated[s], weights=sample.frequency[s]) for s in shown])
    found.insert(1, "linker_says", said)
    # Right probabilities miss this file's own precision by chance, however well that is known.
    chances = precisions(prepared, sets, "band", alpha, as_chance=True)
    found[["lower", "upper"]] = chances[["lower", "upper"]]
    misses = [said > found["upper"], said < found["lower"]]
    verdict = np.select(misses, ["too hopeful", "too cautious"], "within the limits")
    # With no review and no doubt, a band of safe links tests nothing.
    is_safe = [sample.safe[inside].all() for inside in shown]
    return found.assign(verdict=np.where(is_safe, "not reviewed", verdict))


def by_threshold(
    prepared: Prepared, thresholds: Sequence[float] | None, alpha: float
) -> pd.DataFrame:
    sample, score = prepared.sample, prepared.sample.stated.score
    if thresholds is None:
        known = ~np.isnan(score)
        cuts = round_cuts(score[known], _SHARES_DROPPED, sample.frequency[known])
    else:
        cuts = given_cuts(thresholds, "thresholds")
    sets = {cut: score >= cut for cut in cuts.tolist()}
    found = precisions(prepared, sets, "threshold", alpha)
    found.insert(2, "share_kept", found["links"] / sample.count())
    below = [Tally.of(sample, ~sets[cut]) for cut in found["threshold"]]
    lost = pd.Series([own.links * own.precision for own in below], dtype=float)
    kept = found["links"] * found["precision"]
    return found.assign(true_links_lost=lost.round().astype("Int64"), recall=kept / (kept + lost))


# `audit`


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
        warnings = list(unlinked_rows(frame, "name the column as linked (--linked)."))
    else:
        warnings = [] if "record" in given else list(candidate_pairs(frame, is_pair))
    found = Audit(0, alpha, notes, warnings, _facts=whole.facts())
    if "linked" in given or ("record" in given and accepted is not None):
        records = whole.taken(whole.in_subgroup)
        unlinked, balance = linked_and_unlinked(
            records, _names(covariates), accepted, notes, of_the_link
        )
        found = replace(found, unlinked=unlinked, balance=balance)
    if "review" not in given:
        warn(*warnings)
        return replace(found, nobs=int(whole.taken(is_pair & whole.in_subgroup).frequency.sum()))

    links = candidates = _prepared(linkage, whole)
    sample, rows = candidates.sample, candidates.rows
    _remark_on_review(candidates, notes, warnings)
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
    if banding := banding_of(sample, rows.columns, bands):
        sets = {name: banding.codes == code for code, name in enumerate(banding.names)}
        found = replace(found, bands=precisions(links, sets, "band", alpha))
    if (stated := stated_probabilities(rows, probability, notes)) is not None:
        sets = {"all": np.ones(sample.rows, bool), **sets}
        found = replace(found, calibration=calibration_of(links, stated, sets, alpha))
        if unstated := sample.count(np.isnan(stated)):
            notes.append(
                f"The check of probabilities leaves out {unstated:,} links that have none."
            )
    warn(*warnings)
    return replace(
        found,
        nobs=sample.count(),
        reviewed=sample.count(sample.reviewed),
        notes=list(dict.fromkeys(notes)),
        groups=by_group(links, _names(by) or [], alpha),
        thresholds=by_threshold(candidates, thresholds, alpha) if "score" in given else None,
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


def _remark_on_review(prepared: Prepared, notes: list[str], warnings: list[str]) -> None:
    sample, rows = prepared.sample, prepared.rows
    notes += [*prepared.notes, *describe.unsure_answers(prepared)]
    warnings += rows.warnings()
    warnings += review_design(sample.review_pool(), linker_scores(rows))
    if sample.stated.score is None:
        notes += [f"Give {quoted(n)} as score, to see thresholds." for n in score_names(rows)[:1]]
    elif unscored := sample.count(np.isnan(sample.stated.score)):
        notes.append(
            f"The score is missing for {unscored:,} of the links, which pass no threshold."
        )
