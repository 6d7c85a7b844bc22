"""An audit's tables: precision by band, by group and by threshold, and the linker's calibration."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxlink.analysis.bands import Banding, banded, given_cuts, round_cuts
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.estimand.precision import Precisions
from jaxlink.estimand.route import inferred
from jaxlink.fitting.prepare import Prepared
from jaxlink.io import columns
from jaxlink.linkage.columns import Column
from jaxlink.linkage.rows import Rows
from jaxlink.model.sample import Sample
from jaxlink.model.tally import Tally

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
