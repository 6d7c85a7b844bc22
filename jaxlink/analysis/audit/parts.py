"""An audit's tables: precision by band, by group and by threshold, and the linker's calibration."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxlink.analysis.bands import Banding, banded, given_cuts, round_cuts
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.estimand.precision import Precision, Tally, recall_of
from jaxlink.io import columns
from jaxlink.linkage.columns import Column
from jaxlink.linkage.rows import Rows
from jaxlink.model.sample import Sample

_BANDS = 5
_SHARES_DROPPED = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5])
_MOST_GROUPS = 100


def precisions(
    sample: Sample,
    sets: Mapping[str, np.ndarray] | Mapping[float, np.ndarray],
    key: str,
    alpha: float,
) -> pd.DataFrame:
    found = [(n, *Tally.of(sample, s).precision(alpha)) for n, s in sets.items() if sample.count(s)]
    return pd.DataFrame(found, columns=[key, *Precision._fields])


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


def by_group(
    sample: Sample, table: pd.DataFrame, by: list[str], alpha: float
) -> pd.DataFrame | None:
    parts = []
    for name in (columns.find_column(table, name) for name in by):
        groups = columns.label_column(table, name)
        if len(groups.labels) > _MOST_GROUPS:
            raise JaxlinkError(
                f"{quoted(name)} has {len(groups.labels):,} values, too many to report one by one. "
                "Make a column of broader groups."
            )
        sets = {str(label): groups.codes == code for code, label in enumerate(groups.labels)}
        parts.append(precisions(sample, sets | {"(missing)": groups.codes < 0}, "group", alpha))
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
    sample: Sample, stated: np.ndarray, sets: dict[str, np.ndarray], alpha: float
) -> pd.DataFrame:
    sets = {name: inside & ~np.isnan(stated) for name, inside in sets.items()}
    found = precisions(sample, sets, "band", alpha).drop(columns=["links", "reviewed"])
    shown = [sets[name] for name in found["band"]]
    said = np.array([np.average(stated[s], weights=sample.frequency[s]) for s in shown])
    found.insert(1, "linker_says", said)
    # Right probabilities miss this file's own precision by chance, however well that is known.
    chances = [Tally.of(sample, inside, as_chance=True).precision(alpha) for inside in shown]
    found[["lower", "upper"]] = np.reshape([(each.lower, each.upper) for each in chances], (-1, 2))
    misses = [said > found["upper"], said < found["lower"]]
    verdict = np.select(misses, ["too hopeful", "too cautious"], "within the limits")
    # With no review and no doubt, a band of safe links tests nothing.
    is_safe = [sample.safe[inside].all() for inside in shown]
    return found.assign(verdict=np.where(is_safe, "not reviewed", verdict))


def by_threshold(sample: Sample, thresholds: Sequence[float] | None, alpha: float) -> pd.DataFrame:
    score = sample.stated.score
    if thresholds is None:
        known = ~np.isnan(score)
        cuts = round_cuts(score[known], _SHARES_DROPPED, sample.frequency[known])
    else:
        cuts = given_cuts(thresholds, "thresholds")
    sets = {cut: score >= cut for cut in cuts.tolist()}
    found = precisions(sample, sets, "threshold", alpha)
    split = [[Tally.of(sample, each) for each in (sets[c], ~sets[c])] for c in found["threshold"]]
    found.insert(2, "share_kept", found["links"] / sample.count())
    counts = pd.Series(
        [lost.links * lost.precision(alpha).precision for _, lost in split], dtype=float
    )
    recall = pd.Series([recall_of(kept, lost, alpha)[0] for kept, lost in split])
    return found.assign(true_links_lost=counts.round().astype("Int64"), recall=recall.astype(float))
