"""The rows of a linkage that one analysis uses, checked, and as the arrays that a kernel takes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError
from jaxlink.linkage.columns import Column, frequency_of, marked
from jaxlink.linkage.review import with_chances
from jaxlink.linkage.rules import check_ranges

_DESIGN = ("review", "review_strata", "safe", "linked", "weights")
# The options that change what is estimated, and that a formula does not show.
_SHOWN = {
    "where": "Subgroup",
    "offset": "Offset",
    "weights": "Frequencies",
    "sampling_weights": "Sampling weights",
}


class Rows(NamedTuple):
    table: pd.DataFrame  # its index holds each row's position in the whole table
    columns: dict[str, Column]

    def taken(self, is_kept: np.ndarray) -> "Rows":
        if is_kept.all():
            return self
        kept = np.flatnonzero(is_kept)
        return Rows(self.table.iloc[kept], {n: c.at(kept) for n, c in self.columns.items()})

    @property
    def frequency(self) -> np.ndarray:
        return frequency_of(self.columns, len(self.table))

    @property
    def in_subgroup(self) -> np.ndarray:
        return np.broadcast_to(marked(self.columns, "where", True), len(self.table))

    @property
    def mean_sampling_weight(self) -> float:
        if (given := self.columns.get("sampling_weights")) is None:
            return 1.0
        return float(np.average(given.values, weights=self.frequency))

    def with_chances(self, *, safe_unseen: bool) -> "Rows":
        """With each link's chance of review worked out from these rows, where the design says."""
        columns = dict(self.columns)
        if strata := columns.get("review_strata"):
            # An unlinked record is in no review, so any stratum will do for it.
            codes = np.where(marked(columns, "linked", True), strata.values, strata.values.max())
            columns["review_strata"] = strata._replace(values=codes)
        if columns.keys() & {"review_strata", "where"}:
            check_ranges(self.table.index, {n: c for n, c in columns.items() if n in _DESIGN})
        return self._replace(columns=with_chances(columns, safe_unseen=safe_unseen))

    def facts(self) -> list[tuple[str, str]]:
        return [(label, self.columns[n].source) for n, label in _SHOWN.items() if n in self.columns]

    def notes(self) -> Iterator[str]:
        return (note for column in self.columns.values() for note in column.notes)

    def warnings(self) -> Iterator[str]:
        return (warning for column in self.columns.values() for warning in column.warnings)

    def as_arrays(self, *, safe_unseen: bool) -> tuple[dict[str, Any], dict[str, list[Label]]]:
        """The values by option, and each group's labels.

        With `safe_unseen`, safe links lose any decision and any chance of review.
        """
        columns, labels = self.columns, {}
        arrays = {n: c.values for n, c in columns.items() if n not in ("unsure", "review_strata")}
        if self.in_subgroup.all():
            arrays.pop("where", None)
        if (sampling := arrays.get("sampling_weights")) is not None:
            if not sampling.any():
                raise JaxlinkError("Every row has a weight of zero.")
            # With a mean of 1, their scale cannot reach a bandwidth or a penalty.
            arrays["sampling_weights"] = sampling / self.mean_sampling_weight
        for name in arrays:
            if (own := columns[name].labels) is not None:
                present, arrays[name] = np.unique(arrays[name], return_inverse=True)
                labels[name] = [own[code] for code in present]
        if "cluster" in labels and len(labels["cluster"]) < 2:
            raise JaxlinkError("A clustered variance needs at least two clusters.")
        if accuracy := arrays.get("reviewer_accuracy"):
            arrays["reviewer_accuracy"] = [np.full(len(self.table), part) for part in accuracy]
        if safe_unseen and "review" in arrays and (safe := marked(columns, "safe", False)).any():
            for name in (n for n in ("review", "review_prob") if np.ndim(arrays.get(n, 0))):
                arrays[name] = np.where(safe, np.nan, arrays[name])
        return arrays, labels


def subgroup_notes(whole: Rows) -> Sequence[str]:
    """Refuse a subgroup with no rows, and say what became of those that it cannot place."""
    if (where := whole.columns.get("where")) is None:
        return ()
    if not whole.in_subgroup.any():
        raise JaxlinkError(f"No row is in the subgroup {where.source!r}.")
    if blank := int(np.isnan(where.values).sum()):
        return [f"{blank:,} rows lack a value that the subgroup needs, and are outside it."]
    return ()
