"""`audit`: a report on the quality of the linkage, from the review alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.analysis.bands import Banding, banded, given_cuts, round_cuts
from jaxlink.analysis.checks.review import linker_scores, review_design, score_names
from jaxlink.analysis.checks.unsure import if_unsure_were_decided
from jaxlink.analysis.prepare import Rows
from jaxlink.analysis.read import Column, option_columns, read_options
from jaxlink.analysis.stated import check_ranges, checked_arrays, false_safe_links, review_notes
from jaxlink.correction.precision import Precision, precision_of
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.inputs import AuditOptions, shows
from jaxlink.io import columns
from jaxlink.io.answers import Agreement
from jaxlink.io.read.table import load_table
from jaxlink.io.write.render import Table
from jaxlink.model.glm import BINOMIAL
from jaxlink.model.sample import Sample

_BANDS = 5
_SHARES_DROPPED = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5])
_MOST_GROUPS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """Precision is the share of the links that are true.

    A table is None where its input was not given. `agreement` has `links`, `disagree` and `kappa`.
    """

    precision: float
    precision_interval: tuple[float, float]
    nobs: int
    reviewed: int
    bands: pd.DataFrame | None
    groups: pd.DataFrame | None
    calibration: pd.DataFrame | None
    thresholds: pd.DataFrame | None
    agreement: Agreement | None
    alpha: float
    notes: list[str]
    warnings: list[str]

    def tables(self) -> list[Table]:
        """For a report: the overall figures, and then each table."""
        level, (lower, upper) = f"{100 * (1 - self.alpha):g}%", self.precision_interval
        facts = [
            ("Links", f"{self.nobs:,}"),
            ("Links reviewed", f"{self.reviewed:,}"),
            ("Precision", f"{self.precision:.2%} ({level} limits {lower:.2%} to {upper:.2%})"),
            ("False links", f"about {self.nobs * (1 - self.precision):,.0f}"),
        ]
        remarks = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        titled = {
            "Precision by band": self.bands,
            "Precision by group": self.groups,
            "The linker's probabilities against the review": self.calibration,
            "With a higher threshold": self.thresholds,
        }
        if (higher := self.thresholds) is not None:
            in_words = higher["threshold"].map("{:.10g}".format)
            titled["With a higher threshold"] = higher.assign(threshold=in_words)
        names = {"lower": f"{level} lower", "upper": f"{level} upper"}
        return [Table("Linkage quality", facts, pd.DataFrame(), remarks)] + [
            Table(title, [], frame.rename(columns=lambda c: names.get(c, c.replace("_", " "))))
            for title, frame in titled.items()
            if frame is not None
        ]

    def render(self, format: str = "text") -> str:
        return "\n\n".join(table.render(format) for table in self.tables())

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them."""

        def plain(value: Any) -> Any:
            if isinstance(value, pd.DataFrame):
                return value.astype(object).where(value.notna(), None).to_dict("records")
            return value._asdict() if isinstance(value, Agreement) else value

        return {name: plain(value) for name, value in vars(self).items()}

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return self.render("html")


@shows(AuditOptions)
def audit(
    table: Any,
    *,
    by: str | Sequence[str] = (),
    bands: int | Sequence[float] | None = None,
    thresholds: Sequence[float] | None = None,
    probability: str | None = None,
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
        alpha: One less the level of the intervals.
    """
    normal_quantile(alpha)
    given = read_options(options, AuditOptions, "audit", table)
    if "review" not in given:
        raise JaxlinkError("audit needs a clerical review: give review (--review).")
    if "score" not in given and (bands is not None or thresholds is not None):
        raise JaxlinkError("Bands and thresholds are of the linker's score: give score (--score).")
    frame = load_table(table)
    rows = Rows(frame, option_columns(frame, given), 0, {}, list(frame.attrs["notes"]))
    sample, read = _sample(rows), rows.columns
    notes = [*rows.notes, *(note for column in read.values() for note in column.notes)]
    notes += review_notes(read, safe_unseen=True)
    notes += if_unsure_were_decided(sample, read, _precision_in_words)
    doubts = [*(w for column in read.values() for w in column.warnings), *false_safe_links(read)]
    doubts += review_design(sample.review_pool(), linker_scores(rows))
    if "score" not in read:
        notes += [f"Give {quoted(n)} as score, to see thresholds." for n in score_names(rows)[:1]]

    banding, by_band, calibration = _banding(sample, read, bands), None, None
    stated = _probabilities(rows, probability, notes)
    if banding is not None:
        sets = {name: banding.codes == code for code, name in enumerate(banding.names)}
        by_band = _precisions(sample, sets, "band", alpha)
    if stated is not None:
        sets = {"all": np.ones(sample.rows, bool), **(sets if banding else {})}
        calibration = _calibration(sample, stated, sets, alpha)
    whole, answers = precision_of(sample, np.ones(sample.rows, bool), alpha), read["review"].answers
    warn(*doubts)
    return Audit(
        precision=whole.precision,
        precision_interval=(whole.lower, whole.upper),
        nobs=whole.links,
        reviewed=whole.reviewed,
        bands=by_band,
        groups=_groups(sample, frame, [by] if isinstance(by, str) else list(by or ()), alpha),
        calibration=calibration,
        thresholds=_thresholds(sample, thresholds, alpha) if "score" in read else None,
        agreement=answers.agreement(sample.frequency) if answers else None,
        alpha=alpha,
        notes=notes,
        warnings=doubts,
    )


def _sample(rows: Rows) -> Sample:
    if not len(rows.table):
        raise JaxlinkError("The table has no rows.")
    check_ranges(rows.table, rows.columns)
    arrays, labels = checked_arrays(rows.columns, safe_unseen=True)
    if any(np.ptp(part) for part in arrays.get("reviewer_accuracy", [])):
        raise JaxlinkError("audit takes one sensitivity and one specificity for the whole review.")
    sample = Sample(model=BINOMIAL, arrays=arrays, positions=rows.table.index, labels=labels)
    if not sample.count(sample.reviewed):
        raise JaxlinkError("No link was reviewed: the review column is blank in every row.")
    return sample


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
    return banded(score, _BANDS if bands is None else bands, sample.frequency * sample.reviewed)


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
        if (invalid := ~((values >= 0) & (values <= 1))).any():
            raise JaxlinkError(
                f"probability must be between 0 and 1, but row {invalid.argmax() + 1} of "
                f"{quoted(name)} holds {values[invalid.argmax()]:g}."
            )
        return values
    found = [(n, columns.score_column(rows.table, n)) for n in named[:1]]
    for source, values in found + ([(score.source, score.values)] if score else []):
        if np.all((values >= 0) & (values <= 1)):
            notes.append(f"{quoted(source)} was taken as the linker's probability (probability).")
            return values
    return None


def _calibration(
    sample: Sample, stated: np.ndarray, sets: dict[str, np.ndarray], alpha: float
) -> pd.DataFrame:
    found = _precisions(sample, sets, "band", alpha).drop(columns=["links", "reviewed"])
    said = np.array([np.average(stated, weights=sample.frequency * sets[n]) for n in found["band"]])
    found.insert(1, "linker_says", said)
    misses = [said > found["upper"], said < found["lower"]]
    verdict = np.select(misses, ["too hopeful", "too cautious"], "within the limits")
    # With no review and no doubt, a band of safe links tests nothing.
    is_safe = [sample.safe[sets[name]].all() for name in found["band"]]
    return found.assign(verdict=np.where(is_safe, "not reviewed", verdict))


def _thresholds(sample: Sample, thresholds: Any, alpha: float) -> pd.DataFrame:
    score = sample.arrays["score"]
    if thresholds is None:
        cuts = round_cuts(score, _SHARES_DROPPED, sample.frequency)
    else:
        cuts = given_cuts(thresholds, "thresholds")
    sets = {cut: score >= cut for cut in cuts.tolist()}
    found = _precisions(sample, sets, "threshold", alpha)
    lost = [precision_of(sample, ~sets[cut], alpha) for cut in found["threshold"]]
    found.insert(2, "share_kept", found["links"] / sample.count())
    counts = pd.Series([each.links * each.precision for each in lost], dtype=float)
    return found.assign(true_links_lost=counts.round().astype("Int64"))


def _precision_in_words(sample: Sample) -> str:
    return f"a precision of {precision_of(sample, np.ones(sample.rows, bool), 0.05).precision:.2%}"
