"""A linkage merged with the keywords of one call."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxlink.aliases import Source
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.inputs import (
    FIT,
    INPUTS,
    LINKAGE,
    POPULATION_SIZE,
    RATE_INPUTS,
    Takes,
    population_named,
    require_compatible,
)
from jaxlink.linkage.columns import aligned, option_columns
from jaxlink.linkage.episodes import Bands
from jaxlink.linkage.file import storable
from jaxlink.linkage.follow_up import FollowedUp
from jaxlink.linkage.further import further_links
from jaxlink.linkage.if_unlinked import stated_pairs
from jaxlink.linkage.joined import SUGGESTION
from jaxlink.linkage.survey import read_margins
from jaxlink.linkage.waves import CHANCE, PLANNED
from jaxlink.tables.columns import matching_columns, numeric_column
from jaxlink.tables.read.table import load_table

CHANCES = {"review_prob", "review_strata"}  # two ways to say one thing
_NEVER_SET_ASIDE = ("where", "weights")  # Without them, other rows would be counted.


class Description:
    """What a `Linkage` holds."""

    _source: pd.DataFrame
    _options: dict[str, Any]
    _follow_up: FollowedUp | None
    _bands: Bands
    _is_planned_for: bool  # so that its results hold each link's effects, as no others may
    _index: pd.Index  # of the table, as it was when the options were given


Data: TypeAlias = Description | Source  # a linkage or a table


class Described(NamedTuple):
    """A table and its options, as one call sees them."""

    table: pd.DataFrame  # with its rows numbered from 0
    index: pd.Index  # type: ignore[assignment]  # of the caller's own table
    options: dict[str, Any]
    from_linkage: frozenset[str]  # the options that were no keywords, and so may go unused
    unused: tuple[str, ...] = ()
    follow_up: FollowedUp | None = None
    bands: Bands = MappingProxyType({})  # of a cohort that was split
    is_planned_for: bool = False
    remembered: Mapping[str, Any] = MappingProxyType({})  # the options that `join` found
    guesses: tuple[str, ...] = ()  # notes on options that were taken from the table

    def without(self, names: Iterable[str]) -> "Described":
        """With those of these options that came from a linkage set aside, and what needs them."""
        return self.setting_aside(self.from_linkage & {*names})

    def setting_aside(self, names: Iterable[str]) -> "Described":
        """The same for keywords too."""
        gone = self.options.keys() & {*names}
        may_follow = self.from_linkage if gone <= self.from_linkage else self.options.keys()
        gone |= {name for name in may_follow & self.options.keys() if INPUTS[name].needs in gone}
        options = {name: value for name, value in self.options.items() if name not in gone}
        return self._replace(options=options, unused=(*self.unused, *sorted(gone)))

    def by_review_first(self) -> "Described":
        """A review is used, whatever rate is stated beside it."""
        return self.setting_aside(RATE_INPUTS) if "review" in self.options else self

    def reading_notes(self) -> list[str]:
        return [note for note in self.table.attrs["notes"] if not note.startswith(SUGGESTION)]

    def notes(self) -> list[str]:
        note = f"This analysis has no use for the linkage's {', '.join(self.unused)}."
        of_dates = [*self.follow_up.notes[1:], *self.follow_up.warnings] if self.follow_up else []
        return [*self.guesses, *of_dates, *([note] if self.unused else [])]


def described(table: Data, keywords: Mapping[str, Any], takes: Takes) -> Described:
    """From a table or a linkage, and the keywords of a call."""
    own = table._options if isinstance(table, Description) else {}
    source = table._source if isinstance(table, Description) else table
    if isinstance(table, Description):
        _require_same_rows(table)
    given = {name: _as_held(name, value, source) for name, value in takes.given(keywords).items()}
    displaced = CHANCES if given.keys() & CHANCES else ()
    kept = {name: value for name, value in own.items() if name not in {*given, *displaced}}
    frame, options = load_table(source), kept | given
    if "where" in own and "where" in given:
        options["where"] = _both(frame, own["where"], given["where"])
    index = source.index if isinstance(source, pd.DataFrame) else frame.index
    ordered = {name: options[name] for name in INPUTS if name in options}
    remembered = getattr(source, "attrs", {}).get("linkage", {})
    found = Described(frame, index, ordered, frozenset(kept), remembered=remembered)
    if isinstance(table, Description):
        found = found._replace(
            follow_up=table._follow_up, bands=table._bands, is_planned_for=table._is_planned_for
        )
    if found.bands and takes not in (LINKAGE, FIT):
        raise JaxlinkError(
            f"{takes.function} takes each person's whole follow-up, and only fit takes episodes. "
            "Give it the cohort as it was before split."
        )
    for name in _NEVER_SET_ASIDE:
        if name in kept and (reason := takes.reason_against(name)):
            raise takes.refusal(name, reason)
    found = found.without(name for name in kept if takes.reason_against(name))
    # follow_up may yet say which rows are links, and a list's pairs are all links.
    may_lack_linked = takes in (LINKAGE, POPULATION_SIZE) and "if_unlinked" not in found.options
    require_compatible(found.options.keys() | ({"linked"} if may_lack_linked else set()))
    if "stands_for" in found.options:
        population_named(found.options["stands_for"])
    return found if takes is LINKAGE else _with_the_tables_chances(found)


def _with_the_tables_chances(linkage: Described) -> Described:
    """A review that was drawn with the chances in the table's own column is analysed with them."""
    table, options = linkage.table, linkage.options
    if "review" not in options or "review_prob" in options:
        return linkage
    if not (found := matching_columns(table, CHANCE)) or table[found[0]].isna().all():
        return linkage
    if "review_strata" in options:
        if PLANNED not in table or _are_even_within_strata(table, options):
            return linkage
        linkage = linkage.setting_aside(["review_strata"])
    return linkage._replace(
        options=linkage.options | {"review_prob": found[0]},
        from_linkage=linkage.from_linkage | {"review_prob"},
        guesses=(f"{quoted(found[0])} was taken as each link's chance of review (review_prob).",),
    )


def _are_even_within_strata(table: pd.DataFrame, options: Mapping[str, Any]) -> bool:
    strata = option_columns(table, {"review_strata": options["review_strata"]})["review_strata"]
    chances = pd.Series(numeric_column(table, CHANCE)).round(9)
    return bool(chances[chances > 0].groupby(strata.values[chances > 0]).nunique().max() <= 1)


def _require_same_rows(linkage: Description) -> None:
    """Its table may be changed in place, and an array would not follow the rows."""
    if linkage._source.index.equals(linkage._index):
        return
    if (
        held := linkage._options.keys()
        - storable(linkage._options).keys()
        - {"register", "calibrate"}
    ):
        raise JaxlinkError(
            f"The linkage's table has been sorted or cut since {min(held)} was given as an array. "
            "Make that a column of the table, or describe the linkage again."
        )


def _as_held(name: str, value: Any, source: Source) -> Any:
    if name == "calibrate":
        return read_margins(value)
    if name == "also":
        return [aligned(own, name, source) for own in further_links(value)]
    return value if name == "register" else aligned(value, name, source)


def _both(table: pd.DataFrame, *conditions: object) -> str | np.ndarray:
    if all(isinstance(each, str) for each in conditions):
        return " and ".join(f"({each})" for each in conditions)
    return np.prod(
        [option_columns(table, {"where": c})["where"].values for c in conditions], axis=0
    )


def telling_columns(linkage: Described) -> list[str]:
    """Those that would sway a reviewer: the score, the bands, earlier answers and the outcome."""
    names = [linkage.options.get(name) for name in ("score", "review", "review_strata", "safe")]
    names += [
        own.get(name) for own in linkage.options.get("also", ()) for name in ("score", "review")
    ]
    names += [name for name, _ in stated_pairs(linkage.options.get("if_unlinked", {}))]
    names += map(linkage.follow_up.arguments.get, ("event", "cause")) if linkage.follow_up else ()
    return [name for name in names if isinstance(name, str)]
