"""The groups that some columns make."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label, Names
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.io import columns

MOST_ESTIMATES = 5000  # Their covariance is held whole.
_MOST_DUMMIES = 10


class Groups(NamedTuple):
    """The combinations that occur, with the last column running fastest."""

    codes: np.ndarray
    keys: list[tuple[Label, ...]]
    names: list[str]
    notes: list[str]

    def labelled(self, **within: Iterable[Label]) -> pd.Index:
        """For each group, or for each combination of a group and of these labels."""
        keys = self.keys
        for labels in within.values():
            keys = [(*key, label) for key in keys for label in labels]
        require_room(len(keys))
        if not (names := [*self.names, *within]):
            return pd.Index(["all"])
        if len(names) == 1:
            return pd.Index([key[0] for key in keys], name=names[0])
        return pd.MultiIndex.from_tuples(keys, names=names)

    def covariates(self, telling: np.ndarray) -> list[np.ndarray]:
        """For a working model. Many groups are each told apart by their mean of `telling` alone."""
        frame = pd.DataFrame(self.keys).astype(str)
        dummies = pd.get_dummies(frame, drop_first=True) if self.names else frame
        if dummies.shape[1] <= _MOST_DUMMIES:
            return [column[self.codes] for column in dummies.to_numpy(float).T]
        return [
            (np.bincount(self.codes, telling) / np.maximum(np.bincount(self.codes), 1))[self.codes]
        ]


def column_names(given: Names | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def groups_of(table: pd.DataFrame, names: Sequence[str]) -> Groups:
    """No row may be blank in these columns."""
    codes, notes = np.zeros(len(table), np.intp), []
    keys: list[tuple[Label, ...]] = [()]
    names = [columns.find_column(table, name) for name in names]
    if len(set(names)) < len(names):
        raise JaxlinkError(f"A column is named twice among {listed(names)}.")
    for name in names:
        own = columns.label_column(table, name)
        require_room(size := len(own.labels))
        wider = codes * size + own.codes
        is_present = np.bincount(wider) > 0
        keys = [(*keys[at // size], own.labels[at % size]) for at in np.flatnonzero(is_present)]
        codes = (np.cumsum(is_present) - 1)[wider]
        if own.merged:
            notes.append(columns.merged_note(name, own))
        require_room(len(keys))
    return Groups(codes, keys, names, notes)


def require_room(estimates: int) -> None:
    if estimates > MOST_ESTIMATES:
        raise JaxlinkError(
            f"That makes {estimates:,} groups, and the limit is {MOST_ESTIMATES:,}. Use fewer "
            "columns or bands, and cut a measurement into categories first."
        )
