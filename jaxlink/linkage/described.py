"""A linkage merged with the keywords of one call."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxlink.aliases import Source
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import (
    FIT,
    INPUTS,
    LINKAGE,
    MEAN,
    POPULATION_SIZE,
    QUANTILE,
    TOTAL,
    Takes,
    require_compatible,
)
from jaxlink.io.join.suggestion import SUGGESTION
from jaxlink.io.read.table import load_table
from jaxlink.linkage.columns import aligned, option_columns
from jaxlink.linkage.episodes import Bands
from jaxlink.linkage.file import storable
from jaxlink.linkage.follow_up import FollowUp
from jaxlink.linkage.further import further_links
from jaxlink.linkage.if_unlinked import stated_pairs
from jaxlink.linkage.margins import read_margins

_CHANCES = {"review_prob", "review_strata"}  # two ways to say one thing
_NEVER_SET_ASIDE = ("where", "weights")  # Without them, other rows would be counted.


class Description:
    """What a `Linkage` holds."""

    _source: pd.DataFrame
    _options: dict[str, Any]
    _follow_up: FollowUp | None
    _bands: Bands
    _index: pd.Index  # of the table, as it was when the options were given


Data: TypeAlias = Description | Source  # a linkage or a table


class Described(NamedTuple):
    """A table and its options, as one call sees them."""

    table: pd.DataFrame  # with its rows numbered from 0
    index: pd.Index  # type: ignore[assignment]  # of the caller's own table
    options: dict[str, Any]
    from_linkage: frozenset[str]  # the options that were no keywords, and so may go unused
    unused: tuple[str, ...] = ()
    follow_up: FollowUp | None = None
    bands: Bands = MappingProxyType({})  # of a cohort that was split

    def without(self, names: Iterable[str]) -> "Described":
        """With those of these options that came from a linkage set aside, and what needs them."""
        gone = self.from_linkage & self.options.keys() & {*names}
        gone |= {
            name for name in self.from_linkage & self.options.keys() if INPUTS[name].needs in gone
        }
        options = {name: value for name, value in self.options.items() if name not in gone}
        return self._replace(options=options, unused=(*self.unused, *sorted(gone)))

    def preferring(self, first: str, second: Iterable[str]) -> "Described":
        """With one source of knowledge of the errors: the first, unless the second is a keyword."""
        if first not in self.options:
            return self
        is_overruled = (self.options.keys() - self.from_linkage) & {*second}
        return self.without([first] if is_overruled else second)

    def reading_notes(self) -> list[str]:
        return [note for note in self.table.attrs["notes"] if not note.startswith(SUGGESTION)]

    def notes(self) -> list[str]:
        note = f"This analysis has no use for the linkage's {', '.join(self.unused)}."
        of_dates = [*self.follow_up.notes[1:], *self.follow_up.warnings] if self.follow_up else []
        return [*of_dates, *([note] if self.unused else [])]


def described(table: Data, keywords: Mapping[str, Any], takes: Takes) -> Described:
    """From a table or a linkage, and the keywords of a call."""
    own = table._options if isinstance(table, Description) else {}
    source = table._source if isinstance(table, Description) else table
    if isinstance(table, Description):
        _require_same_rows(table)
    given = {name: _as_held(name, value, source) for name, value in takes.given(keywords).items()}
    displaced = _CHANCES if given.keys() & _CHANCES else ()
    kept = {name: value for name, value in own.items() if name not in {*given, *displaced}}
    frame, options = load_table(source), kept | given
    if "where" in own and "where" in given:
        options["where"] = _both(frame, own["where"], given["where"])
    index = source.index if isinstance(source, pd.DataFrame) else frame.index
    ordered = {name: options[name] for name in INPUTS if name in options}
    found = Described(frame, index, ordered, frozenset(kept))
    if isinstance(table, Description):
        found = found._replace(follow_up=table._follow_up, bands=table._bands)
    if found.bands and takes not in (LINKAGE, FIT):
        raise JaxlinkError(
            f"{takes.function} takes each person's whole follow-up, and only fit takes episodes. "
            "Give it the cohort as it was before split."
        )
    for name in _NEVER_SET_ASIDE:
        if name in kept and (reason := takes.reason_against(name)):
            raise takes.refusal(name, reason)
    found = found.without(name for name in kept if takes.reason_against(name))
    if "linked" not in found.options and not _may_lack_linked(takes, found.options):
        found = found.without(["link_model"])  # There are no unlinked records to stand for.
    require_compatible(
        found.options.keys() | ({"linked"} if _may_lack_linked(takes, found.options) else set())
    )
    return found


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


def _may_lack_linked(takes: Takes, options: Mapping[str, object]) -> bool:
    """follow_up may yet say which rows are links, and some analyses can take every row as one."""
    return (
        takes in (LINKAGE, MEAN, TOTAL, QUANTILE, POPULATION_SIZE) and "if_unlinked" not in options
    )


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
