"""The completed tables, each built from the draws when it is first asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.aliases import Selection
from jaxlink.correction.imputation.responses import Draw
from jaxlink.errors import JaxlinkError
from jaxlink.io.columns import find_column
from jaxlink.io.originals import ByColumn, kept_originals, published


@dataclass(frozen=True, eq=False, repr=False)
class CompletedTables(Sequence[pd.DataFrame]):
    table: pd.DataFrame  # the whole one, with its rows numbered from 0
    labels: pd.Index | None  # of those rows, as the caller had them
    positions: np.ndarray  # of the sample's rows in it
    order: np.ndarray  # the first row of each row's record
    as_they_are: np.ndarray  # those of the records that no draw concerns, whose response is blank
    draws: list[Draw]
    response: list[str]  # the columns that are drawn afresh
    if_unlinked: dict[str, pd.Series]  # a column's own values, and then those with no true link
    status: str  # the column that says which links were drawn true
    answers: np.ndarray  # the review's, for the rows that no draw concerns
    linked: np.ndarray
    is_drawable: np.ndarray  # whether a row has the covariates that a drawn response needs
    analysed: list[str]  # the columns of the formula and of the design
    _given: dict[int, pd.DataFrame] = field(default_factory=dict)  # so that a user's edits last

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, at: int | slice) -> Any:
        if isinstance(at, slice):
            return [self[each] for each in range(len(self))[at]]
        at = range(len(self))[at]
        return self._given.setdefault(at, self._at(at))

    def __setitem__(self, at: int, table: pd.DataFrame) -> None:
        self._given[range(len(self))[at]] = table

    def _at(self, at: int) -> pd.DataFrame:
        return self._given[at] if at in self._given else published(self._built(self.draws[at]))

    def __repr__(self) -> str:
        return f"{len(self)} imputed tables"

    def _built(self, draw: Draw) -> pd.DataFrame:
        rows, status = self._rows(draw), np.full(len(self.table), np.nan)
        status[self.positions] = draw.is_true
        names = dict.fromkeys([*self.if_unlinked, *self.response])
        changed = {name: self._column(name, draw, status == 0, rows) for name in names}
        status[self.positions[~self.linked]] = np.nan
        status[self.as_they_are] = self.answers[self.as_they_are]
        found = self.table.iloc[rows].assign(**changed | {self.status: status[rows]})
        # The status is 1 or 0, whatever codes and labels the review had.
        found.attrs = {
            kind: ByColumn(each for each in own.items() if each[0] != self.status)
            for kind, own in kept_originals(self.table).items()
        }
        if self.labels is None:
            return found.reset_index(drop=True)
        return found.set_axis(self.labels[rows])

    def _column(self, name: str, draw: Draw, is_false: np.ndarray, rows: Selection) -> Any:
        count, pool = len(self.table), self.if_unlinked.get(name, self.table[name]).array
        found, redrawn = pool[:count].copy(), self.positions[draw.redrawn]
        if name in self.if_unlinked:
            found[is_false] = pool[count:][is_false]
        if name in self.response and (draw.donors is not None or draw.values is not None):
            new: Any = draw.values if draw.donors is None else pool[self.positions[draw.donors]]
            is_drawable = self.is_drawable[redrawn]
            found[redrawn[is_drawable]] = new[is_drawable]
        if name in self.response and len(self.as_they_are):
            # Booleans with blanks would become objects, which other software takes for labels.
            own = pd.Series(found, dtype=float if found.dtype.name == "bool" else None)
            found = own.drop(self.as_they_are).reindex(range(count)).array
        return found[rows]

    def _rows(self, draw: Draw) -> Selection:
        drawn = self.positions if draw.kept is None else self.positions[draw.kept]
        if len(drawn) + len(self.as_they_are) == len(self.table) and self.labels is not None:
            return slice(None)
        rows = np.append(drawn, self.as_they_are)
        # Row i is the same record in every table, so records keep the order of their first rows.
        return rows[np.argsort(self.order[rows], kind="stable")]

    def for_writing(self, columns: Sequence[str] | None) -> Iterator[pd.DataFrame]:
        """By default, with the columns of the analysis and any that the user has added."""
        if columns is not None and not columns:
            raise JaxlinkError("columns names none. Leave it out to write the analysis's.")
        layout: tuple[pd.Index, list[str]] | None = None
        for at in range(len(self)):
            table = self._at(at)
            added = [name for name in table if name not in (*self.table, self.status)]
            wanted = [name for name in table if name in (*self.analysed, *added)]
            table = table[list(dict.fromkeys(find_column(table, n) for n in columns or wanted))]
            rows, names = layout = layout or (table.index, list(table))
            if not table.index.equals(rows) or list(table) != names:
                raise JaxlinkError(
                    f"Table {at + 1} has other rows or columns than the first, or another order. "
                    "Change all alike."
                )
            yield table
