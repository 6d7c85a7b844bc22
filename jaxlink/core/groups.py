"""The groups that some columns make."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label, Names
from jaxlink.engine.psi.collapse import representatives, row_codes
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.model.glm import Family
from jaxlink.model.sample import Sample
from jaxlink.model.variables import InGroups
from jaxlink.tables import columns

MOST_ESTIMATES = 5000  # Their covariance is held whole.
MOST_DUMMIES = 20


class Groups(NamedTuple):
    """The combinations that occur, with the last column running fastest."""

    codes: np.ndarray
    keys: Sequence[tuple[Label, ...]]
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

    def dummies(self) -> list[np.ndarray]:
        return [self.codes == code for code in range(1, len(self.keys))]

    def terms(self, telling: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """For a working model. Many groups are each told apart by their mean of `telling` alone."""
        ones = np.broadcast_to(1.0, len(self.codes))
        if len(self.keys) <= MOST_DUMMIES:
            return [ones, *self.dummies()]
        totals, sizes = (np.bincount(self.codes, weights * each) for each in (telling, ones))
        return [ones, (totals / np.where(sizes > 0, sizes, 1))[self.codes]]


def with_pilot(sample: Sample) -> Sample:
    """A regression with a coefficient for each group has the pilot that the groups' means have."""
    family, x = sample.model, sample.x
    if not isinstance(family, Family) or sample.offset is not None or len(x) > MOST_DUMMIES:
        return sample
    if (codes := row_codes(x, sample.rows, len(x))) is None or codes.max() + 1 < len(x):
        return sample
    is_flag = bool(np.isin(sample.y, (0, 1)).all())
    if sample.has_intercept and (family.is_binary or not is_flag) and not sample.link_is_outcome:
        return sample
    # As with C(), the first group is the one that the first column marks, or that has no dummy.
    kinds = np.array([column[representatives(codes)] for column in x], float)
    codes = np.argsort(np.lexsort(kinds))[codes]
    groups = Groups(codes, [(code,) for code in range(len(x))], [], [])
    terms = groups.terms(np.asarray(sample.y), sample.weights)
    pilot = InGroups(is_binary=is_flag) if is_flag or sample.link_is_outcome else family
    return replace(sample.with_values(pilot_x=terms), pilot_family=pilot)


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
            notes.append(columns.merged_note(table[name], own))
        require_room(len(keys))
    return Groups(codes, keys, names, notes)


def require_room(estimates: int) -> None:
    if estimates > MOST_ESTIMATES:
        raise JaxlinkError(
            f"That makes {estimates:,} groups, and the limit is {MOST_ESTIMATES:,}. Use fewer "
            "columns or bands, and cut a measurement into categories first."
        )
