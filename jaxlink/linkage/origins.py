"""Which of a table's columns a link brings, and which are the record's own."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.linkage.columns import Columns, marked
from jaxlink.tables import columns
from jaxlink.tables.cells import name_key
from jaxlink.tables.originals import BROUGHT

_SCORE = re.compile(r"((match|link(age)?) ?(weight|prob(ability)?|score)|score|posterior)( link)?")
_OF_THE_PAIR = re.compile(r"(gamma|bf|tf|review|to review|is best|is match|band|match key)\b.*")
_OF_THE_LINK = ("review", "review_prob", "score", "safe", "linked", "match_prob")  # options
_FEW = 20  # records, which may be alike by chance
_GLANCE = 5000  # rows, which are enough to show that one column is made from another
_SMOOTH = 0.005  # the share of a column's variance that the one which it is made from may leave


def brought_by(table: pd.DataFrame, options: Mapping[str, Any]) -> set[str]:
    """What one link's `brings` names."""
    given = options.get("brings", ())
    if isinstance(given, str):
        given = [given] if columns.matching_columns(table, given) else given.split(",")
    if not all(isinstance(name, str) for name in np.atleast_1d(np.array(given, object))):
        raise JaxlinkError("brings names the columns that the link brings, as in ['cost'].")
    return {columns.find_column(table, name.strip()) for name in given}


def is_named_as_a_score(name: str) -> bool:
    return bool(_SCORE.fullmatch(name_key(name)))


def is_named_for_the_pair(name: str) -> bool:
    """As the columns of a linker, a review or a plan are."""
    return is_named_as_a_score(name) or bool(_OF_THE_PAIR.fullmatch(name_key(name)))


@dataclass(frozen=True, eq=False)
class Origins:
    table: pd.DataFrame
    options: Mapping[str, Any]
    read: Columns  # those options' values

    @cached_property
    def _stated(self) -> set[str]:
        links = [self.options, *self.options.get("also", ())]
        return set().union(*(brought_by(self.table, own) for own in links))

    @cached_property
    def _remembered(self) -> Mapping[str, bool]:
        """What `join` noted, unless the user has said otherwise."""
        noted = self.table.attrs.get(BROUGHT, {})
        is_overruled = "brings" in self.options and any(
            is_brought != (name in self._stated) and not is_named_for_the_pair(name)
            for name, is_brought in noted.items()
            if name in self.table
        )
        return {} if is_overruled else noted

    @cached_property
    def of_the_link(self) -> set[str]:
        """The columns of the review, the score and the like."""
        sources = [self.read[name].source for name in _OF_THE_LINK if name in self.read]
        further = [own.get(name) for own in self.options.get("also", ()) for name in _OF_THE_LINK]
        named = ", ".join([*sources, *(name for name in further if isinstance(name, str))])
        return {*named.split(", ")} & {*self.table}

    @property
    def are_stated(self) -> bool:
        return "brings" in self.options or bool(self._remembered)

    def is_brought(self, name: str, sources: Collection[str] = ()) -> bool | None:
        """None if nothing says. `sources` are columns that it may have been made from."""
        if name in self._stated | self.of_the_link or self._follows_the_link(name):
            return True
        if name in self._remembered:
            return self._remembered[name]
        if self.is_made_from(name, {*sources, *self._brought, *self.of_the_link}):
            return True
        is_complete = all("brings" in own for own in (self.options, *self.options.get("also", ())))
        if (is_complete and not self._remembered) or self._is_of_the_record(name):
            return False
        return None

    @property
    def _brought(self) -> set[str]:
        return self._stated | {
            n for n, is_so in self._remembered.items() if is_so and n in self.table
        }

    @cached_property
    def _unlinked(self) -> np.ndarray:
        return np.broadcast_to(~marked(self.read, "linked", True), len(self.table))

    def is_known_when_unlinked(self, name: str) -> bool:
        """Then no link can have brought it, unless it was filled in."""
        return self._unlinked.sum() > _FEW and self.table[name][self._unlinked].nunique() > 1

    def _follows_the_link(self, name: str) -> bool:
        """Whether it is blank wherever there is no link, or differs among a record's candidates."""
        blank = columns.missing_cells(self.table, name) if self._unlinked.any() else None
        if blank is not None and blank[self._unlinked].all():
            return True
        return "record" in self.read and self._values_by_record(name).max() > 1

    def _is_of_the_record(self, name: str) -> bool:
        if "record" not in self.read:
            return False
        with_rivals = np.sum(np.bincount(self.read["record"].values + 1) > 1)
        return bool(
            with_rivals > 5 * _FEW and self.table[name].value_counts(normalize=True).max() < 0.9
        )

    def _values_by_record(self, name: str) -> pd.Series:
        return self.table[name].groupby(self.read["record"].values).nunique()

    def is_made_from(self, name: str, sources: Collection[str]) -> bool:
        """Whether it changes smoothly along one of them, as a logarithm or a band does."""
        if (own := self._ranked(name)) is None:
            return False
        for source in {*sources} - {name}:
            if (along := self._ranked(source)) is None:
                continue
            known = ~np.isnan(own + along)
            steps = np.diff(own[known][np.argsort(along[known], kind="stable")])
            if known.sum() > 10 * _FEW and steps @ steps < _SMOOTH * 2 * known.sum() * np.var(
                own[known]
            ):
                return True
        return False

    @cached_property
    def _glance(self) -> pd.DataFrame:
        """In a random order, so that ties along one column say nothing of another."""
        rows = np.random.default_rng(0).permutation(len(self.table))[:_GLANCE]
        return self.table.iloc[rows]

    def _ranked(self, name: str) -> np.ndarray | None:
        with suppress(JaxlinkError):
            if columns.holds_numbers(self._glance[name]):
                return pd.Series(columns.numeric_column(self._glance, name)).rank().to_numpy()
            codes = columns.label_column(self._glance, name).codes
            return np.where(codes < 0, np.nan, codes)
        return None
