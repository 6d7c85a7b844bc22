"""The outcomes that a user names: one or several, as labels or as a file's stored codes."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import pandas as pd

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.linkage.described import Described
from jaxlink.tables.categories import find_levels, label_key
from jaxlink.tables.columns import matching_columns
from jaxlink.tables.labelled import as_held

_ALIKE = 0.8  # by difflib's measure, a word and a slip in typing it


class Named(NamedTuple):
    places: list[int]  # among the labels, of those that occur
    absent: list[Label]

    @property
    def notes(self) -> list[str]:
        return [f"No outcome is {listed(self.absent)}."] if self.absent else []


def cause_column(linkage: Described, outcome: str = "outcome") -> str:
    """The column that these outcomes came from, which has any value labels."""
    is_made = linkage.follow_up and outcome == "outcome"
    return linkage.follow_up.arguments.get("cause", outcome) if is_made else outcome  # type: ignore[union-attr]


def as_outcomes(given: Any, linkage: Described, outcome: str = "outcome") -> list[Label]:
    """As a list, in the form that the column holds."""
    wanted = list(given) if pd.api.types.is_list_like(given) else [given]
    names = matching_columns(linkage.table, cause_column(linkage, outcome))
    return as_held(linkage.table, names[0], wanted) if names else wanted


def find_outcomes(wanted: Sequence[Label], labels: Sequence[Label]) -> Named:
    """A list of codes may hold some that never occur. A word that nearly does is refused."""
    places = find_levels(wanted, labels)
    absent = [each for each, place in zip(wanted, places, strict=True) if place < 0]
    others = {label_key(own): own for at, own in enumerate(labels) if at not in places}
    for word in (key for key in map(label_key, absent) if not any(map(str.isdigit, key))):
        if near := get_close_matches(word, others, 1, _ALIKE):
            raise JaxlinkError(
                f"No outcome is {quoted(word)}, but some are {quoted(others[near[0]])}. Spell it "
                "so, or leave it out."
            )
    return Named(sorted({*places} - {-1}), absent)
