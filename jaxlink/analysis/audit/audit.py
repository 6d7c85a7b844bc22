"""`audit`: a report on the quality of the linkage, from the review alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.analysis.audit.records import accepted_pairs, without_unlinked
from jaxlink.analysis.audit.result import Audit
from jaxlink.analysis.bands import Banding, banded, given_cuts, round_cuts
from jaxlink.analysis.checks.review import linker_scores, review_design, score_names
from jaxlink.analysis.checks.unsure import Decided, Remarks, if_unsure_were_decided
from jaxlink.analysis.prepare import Rows
from jaxlink.analysis.read import Column, option_columns, read_options
from jaxlink.analysis.records.overlooked import candidate_pairs, unlinked_rows
from jaxlink.analysis.stated import (
    check_ranges,
    checked_arrays,
    false_safe_links,
    review_notes,
    with_scores_filled,
)
from jaxlink.correction.precision import Precision, precision_of, recall_of
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.inputs import AuditOptions, shows
from jaxlink.io import columns
from jaxlink.io.read.table import load_table
from jaxlink.model.glm import BINOMIAL
from jaxlink.model.sample import Sample

_BANDS = 5
_SHARES_DROPPED = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5])
_MOST_GROUPS = 100


@shows(AuditOptions)
def audit(
    table: Any,
    *,
    by: str | Sequence[str] = (),
    bands: int | Sequence[float] | None = None,
    thresholds: Sequence[float] | None = None,
    probability: str | None = None,
    accepted: str | float | None = None,
    covariates: str | Sequence[str] | None = None,
    record: str | None = None,
    alpha: float = 0.05,
    **options: Unpack[AuditOptions],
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
        record: With `linked`, whose candidate each row is, so that a record counts once.
        alpha: One less the level of the intervals.
    """
    normal_quantile(alpha)
    given = read_options(options, AuditOptions, "audit", table)
    if not given.keys() & {"review", "linked"}:
        raise JaxlinkError("audit needs a clerical review: give review (--review).")
    if "linked" not in given and (covariates is not None or record is not None):
        raise JaxlinkError(
            "covariates and record compare linked with unlinked records: give linked."
        )
    if "review" not in given and (by or probability or accepted is not None or "score" in given):
        raise JaxlinkError("Precision and recall need a clerical review: give review (--review).")
    if "score" not in given and (bands is not None or thresholds is not None):
        raise JaxlinkError("Bands and thresholds are of the linker's score: give score (--score).")
    frame = load_table(table)
    rows = Rows(frame, option_columns(frame, given), 0, {}, list(frame.attrs["notes"]))
    unlinked = balance = recall = None
    if "linked" not in given:
        doubts = list(unlinked_rows(frame, "name the column as linked (--linked)."))
    else:
        doubts = [] if record else list(candidate_pairs(frame, rows.columns["linked"].values == 1))
        rows, unlinked, balance = without_unlinked(rows, _names(covariates), record, accepted)
    if "review" not in given:
        links = int(
            np.sum(rows.columns["weights"].values) if "weights" in given else len(rows.table)
        )
        warn(*doubts)
        return Audit(links, alpha, rows.notes, doubts, unlinked=unlinked, balance=balance)
    sample, read, frame = _sample(rows), rows.columns, rows.table
    notes = [*rows.notes, *(note for column in read.values() for note in column.notes)]
    notes += review_notes(read, safe_unseen=True)
    unsure = _if_unsure_were_decided(sample, read)
    notes, doubts = notes + unsure.notes, doubts + unsure.warnings
    doubts += [*(w for column in read.values() for w in column.warnings), *false_safe_links(read)]
    doubts += review_design(sample.review_pool(), linker_scores(rows))
    if "score" not in read:
        notes += [f"Give {quoted(n)} as score, to see thresholds." for n in score_names(rows)[:1]]
    elif unscored := sample.count(np.isnan(read["score"].values)):
        notes.append(
            f"The score is missing for {unscored:,} of the links, which pass no threshold."
        )

    candidates = sample
    if accepted is not None:
        is_link = accepted_pairs(rows, accepted)
        recall, sample = recall_of(sample, is_link, alpha), sample.among(is_link)
        notes.append("Recall counts only the true links that are among these candidate pairs.")
        if not candidates.reviewed[~is_link & ~sample.safe].any() and not is_link.all():
            raise JaxlinkError("Recall needs a review of the pairs that were not accepted too.")
    banding, by_band, calibration = _banding(sample, read, bands), None, None
    stated = _probabilities(rows, probability, notes)
    if banding is not None:
        sets = {name: banding.codes == code for code, name in enumerate(banding.names)}
        by_band = _precisions(sample, sets, "band", alpha)
    if stated is not None:
        sets = {"all": np.ones(sample.rows, bool), **(sets if banding else {})}
        calibration = _calibration(sample, stated, sets, alpha)
        if unstated := sample.count(np.isnan(stated)):
            notes.append(
                f"The check of probabilities leaves out {unstated:,} links that have none."
            )
    whole, answers = precision_of(sample, np.ones(sample.rows, bool), alpha), read["review"].answers
    warn(*doubts)
    return Audit(
        precision=whole.precision,
        precision_interval=(whole.lower, whole.upper),
        nobs=whole.links,
        reviewed=whole.reviewed,
        bands=by_band,
        groups=_groups(sample, frame, _names(by) or [], alpha),
        calibration=calibration,
        thresholds=_thresholds(candidates, thresholds, alpha) if "score" in read else None,
        agreement=answers.agreement(sample.frequency) if answers else None,
        recall=recall and recall[0],
        recall_interval=recall and recall[1:],
        unlinked=unlinked,
        balance=balance,
        alpha=alpha,
        notes=notes,
        warnings=doubts,
    )


def _names(given: str | Sequence[str] | None) -> list[str] | None:
    return [given] if isinstance(given, str) else None if given is None else list(given)


def _sample(rows: Rows) -> Sample:
    if not len(rows.table):
        raise JaxlinkError("The table has no rows.")
    # Only the check takes a stand-in for a blank score. A report keeps such links apart.
    check_ranges(rows.table, with_scores_filled(rows.columns))
    arrays, labels = checked_arrays(rows.columns, safe_unseen=True)
    if any(np.ptp(part) for part in arrays.get("reviewer_accuracy", [])):
        raise JaxlinkError("audit takes one sensitivity and one specificity for the whole review.")
    sample = Sample(model=BINOMIAL, arrays=arrays, positions=rows.table.index, labels=labels)
    if not sample.count(sample.reviewed):
        raise JaxlinkError("No link was reviewed: the review column is blank in every row.")
    # Fixed now, so that it stays the same for any part of the links.
    return replace(sample, arrays={"review_prob": sample.review_prob, **arrays})


def _precisions(
    sample: Sample, sets: dict[Any, np.ndarray], key: str, alpha: float
) -> pd.DataFrame:
    found = [(n, *precision_of(sample, s, alpha)) for n, s in sets.items() if sample.count(s)]
    return pd.DataFrame(found, columns=[key, *Precision._fields])


def _banding(sample: Sample, read: dict[str, Column], bands: Any) -> Banding | None:
    score = sample.arrays.get("score")
    if bands is None and (strata := read.get("review_strata")):
        order = np.arange(len(strata.labels or []))
        if score is not None:
            lowest = pd.Series(score).groupby(strata.values).min().reindex(order)
            order = np.argsort(lowest.to_numpy(), kind="stable")
        names = [str((strata.labels or [])[code]) for code in order]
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


def _groups(sample: Sample, table: pd.DataFrame, by: list[str], alpha: float) -> Any:
    parts = []
    for name in (columns.find_column(table, name) for name in by):
        groups = columns.label_column(table, name)
        if len(groups.labels) > _MOST_GROUPS:
            raise JaxlinkError(
                f"{quoted(name)} has {len(groups.labels):,} values, too many to report one by one. "
                "Make a column of broader groups."
            )
        sets = {str(label): groups.codes == code for code, label in enumerate(groups.labels)}
        parts.append(_precisions(sample, sets | {"(missing)": groups.codes < 0}, "group", alpha))
        parts[-1].insert(0, "column", name)
    return pd.concat(parts, ignore_index=True) if parts else None


def _probabilities(rows: Rows, name: str | None, notes: list[str]) -> np.ndarray | None:
    score, named = (
        rows.columns.get("score"),
        columns.matching_columns(rows.table, "match_probability"),
    )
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


def _calibration(
    sample: Sample, stated: np.ndarray, sets: dict[str, np.ndarray], alpha: float
) -> pd.DataFrame:
    sets = {name: inside & ~np.isnan(stated) for name, inside in sets.items()}
    found = _precisions(sample, sets, "band", alpha).drop(columns=["links", "reviewed"])
    shown = [sets[name] for name in found["band"]]
    said = np.array([np.average(stated[s], weights=sample.frequency[s]) for s in shown])
    found.insert(1, "linker_says", said)
    # Right probabilities miss this file's own precision by chance, however well that is known.
    chances = [precision_of(sample, inside, alpha, as_chance=True) for inside in shown]
    found[["lower", "upper"]] = np.reshape([(each.lower, each.upper) for each in chances], (-1, 2))
    misses = [said > found["upper"], said < found["lower"]]
    verdict = np.select(misses, ["too hopeful", "too cautious"], "within the limits")
    # With no review and no doubt, a band of safe links tests nothing.
    is_safe = [sample.safe[inside].all() for inside in shown]
    return found.assign(verdict=np.where(is_safe, "not reviewed", verdict))


def _thresholds(sample: Sample, thresholds: Any, alpha: float) -> pd.DataFrame:
    score = sample.arrays["score"]
    if thresholds is None:
        known = ~np.isnan(score)
        cuts = round_cuts(score[known], _SHARES_DROPPED, sample.frequency[known])
    else:
        cuts = given_cuts(thresholds, "thresholds")
    sets = {cut: score >= cut for cut in cuts.tolist()}
    found = _precisions(sample, sets, "threshold", alpha)
    lost = [precision_of(sample, ~sets[cut], alpha) for cut in found["threshold"]]
    found.insert(2, "share_kept", found["links"] / sample.count())
    counts = pd.Series([each.links * each.precision for each in lost], dtype=float)
    recall = pd.Series([recall_of(sample, sets[cut], alpha)[0] for cut in found["threshold"]])
    return found.assign(true_links_lost=counts.round().astype("Int64"), recall=recall.astype(float))


def _if_unsure_were_decided(sample: Sample, read: dict[str, Column]) -> Remarks:
    everyone = np.ones(sample.rows, bool)

    def refitted(decided: Sample) -> Decided:
        precision = precision_of(decided, everyone, 0.05).precision
        return Decided(precision, f"a precision of {precision:.2%}")

    *_, precision, lower, upper = precision_of(sample, everyone, 0.05)
    error = (upper - lower) / (2 * normal_quantile(0.05))
    return if_unsure_were_decided(sample, read, refitted, precision, error, ["precision"])
