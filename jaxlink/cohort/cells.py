"""A cohort, read and laid out in cells of groups by bands."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxlink.aliases import Label
from jaxlink.cohort.outside_tables import Reference
from jaxlink.cohort.person_time import Lexis, PersonTime
from jaxlink.cohort.ratios import Ratios, ratios
from jaxlink.core.causes import find_outcomes
from jaxlink.core.clusters import Degrees
from jaxlink.core.counted import Clue, counted
from jaxlink.core.groups import groups_of
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import listing
from jaxlink.core.result import labels_of
from jaxlink.core.route import Estimand, Found, analyse
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.inputs import Input, Kind
from jaxlink.linkage.columns import option_columns
from jaxlink.linkage.described import Described
from jaxlink.linkage.episodes import (
    SCALE_NAMES,
    Bands,
    band_names,
    kept_to,
    needed_columns,
    origins,
)
from jaxlink.linkage.follow_up import NO_EVENT
from jaxlink.methods.baselines import Naive
from jaxlink.methods.estimator import NO_OUTCOME, Estimator
from jaxlink.model.times import STATUS, TIME

_OUTCOME = Input(Kind.GROUP, "outcome")
_ROUNDING = 1e-9  # of the share of the follow-up that lies in no band
_NO_LINK = "Nobody in the subgroup has a link, so there is no false one to correct for."
_LIMITS = (
    "Limits were based on the gamma distribution, and are Poisson's exact ones for a plain count."
)


class Cohort(NamedTuple):
    prepared: Prepared
    lexis: Lexis
    of_cause: str

    @property
    def in_words(self) -> str:
        names = [*self.lexis.groups.names, *(SCALE_NAMES[scale] for scale in self.lexis.bands)]
        return f", by {' and '.join(names)}" if names else ""

    def ratios(
        self, kind: type[Ratios], title: str, what: str, table: PersonTime, **pooling: Any
    ) -> Ratios:
        """`pooling` has the `weights` and the `index` of estimates that are sums over cells."""
        groups, bands = self.lexis.groups, self.lexis.bands
        labels = {f"{scale}_band": band_names(edges, scale) for scale, edges in bands.items()}
        how = {"index": groups.labelled(**labels)} | pooling
        scale = next((s for s in reversed([*bands]) if f"{s}_band" in how["index"].names), "")

        left_out = kept_to(bands) if table.outside > _ROUNDING else ""
        words = " ".join(filter(None, [what, left_out, _LIMITS]))
        shown = {"title": title + self.of_cause, "scale": scale}
        shown["middles"] = _middles(bands[scale]) if scale else ()  # type: ignore[assignment]
        estimand = _Ratios(kind, table, pooling=how, shown=shown, clue=self._clue(), in_words=words)
        return analyse(estimand, self.prepared, stacklevel=5)

    def _clue(self) -> Clue:
        """A link is the likelier to be true, the higher its record's risk."""
        sample, table = self.prepared.sample, self.prepared.rows.table
        ages = origins(table, ["age"]) if "entry_age" in table else []
        known = [np.nan_to_num(each, nan=np.nanmean(each)) for each in ages]
        return Clue.of_times(sample.y, self.lexis.groups)._replace(more=known)


@dataclass(frozen=True, eq=False)
class _Ratios(Estimand):
    kind: type[Ratios]
    table: PersonTime
    pooling: dict[str, Any]
    shown: dict[str, Any]
    clue: Clue
    in_words: str

    def solve(self, prepared: Prepared) -> Found:
        rows = counted(prepared, self.clue)
        found = ratios(
            self.kind, rows, self.table, **self.pooling, with_effects=prepared.is_planned_for
        )
        notes = [*self._groups.notes, *_notes_on(found, self.table)]
        return Found(
            replace(found, notes=notes, **self.shown), NO_OUTCOME._replace(details=rows.details)
        )

    def degrees(self, design: Degrees, found: Found) -> np.ndarray:
        by_group = design.of_groups(self._groups.codes)
        return np.repeat(by_group, len(found.estimates.values) // len(by_group))

    @property
    def _groups(self) -> Any:
        return self.clue.groups


def cohort_of(
    linkage: Described,
    by: list[str],
    bands: Bands,
    cuts: Bands,
    more: list[str],
    causes: list[Label] | None,
    method: str | Estimator | None,
) -> Cohort:
    scales = list({**bands, **cuts})
    if (
        scales
        and {"start", "stop"} <= {*linkage.table}
        and any(f"{s}_band" in linkage.table for s in SCALE_NAMES)
    ):
        raise JaxlinkError(
            "These rows are episodes, which would each start again at entry. Give the cohort as it "
            "was before split."
        )
    given = [*by, *more, *needed_columns(linkage.table, scales)]
    status = ("event", STATUS) if causes is None else ("outcome", _OUTCOME)
    if _has_no_link(linkage):
        method, may_go_unused = Naive(), frozenset(linkage.options)
        linkage = linkage._replace(from_linkage=may_go_unused, guesses=(*linkage.guesses, _NO_LINK))
    prepared = prepare(listing(linkage, [("time", TIME), status], given), method, for_rates=None)
    prepared = prepared if causes is None else _of_causes(prepared, causes)
    table = prepared.rows.table
    at_entry = dict(zip(scales, origins(table, scales, bands, cuts), strict=True))
    lexis = Lexis(groups_of(table, by), bands, at_entry, cuts)
    # This refuses too many cells before any work is done.
    lexis.groups.labelled(**{scale: edges[1:] for scale, edges in bands.items()})
    return Cohort(prepared, lexis, f" of {' or '.join(map(str, causes))}" if causes else "")


def _has_no_link(linkage: Described) -> bool:
    if not {"where", "linked", "if_unlinked"} <= linkage.options.keys():
        return False
    read = option_columns(linkage.table, {n: linkage.options[n] for n in ("where", "linked")})
    return not np.any((read["where"].values == 1) & (read["linked"].values == 1))


def _of_causes(prepared: Prepared, wanted: list[Label]) -> Prepared:
    sample, (labels,) = prepared.sample, prepared.rows.columns["y"].levels
    found = find_outcomes(wanted, labels)
    if not found.places or NO_EVENT in (labels[at] for at in found.places):
        causes = [label for label in labels if label != NO_EVENT]
        refused = [NO_EVENT] if found.places else wanted
        raise JaxlinkError(
            f"No event's outcome is {listed(refused)}. The causes are {listed(causes, 12)}."
        )
    states = {"y": sample.y, "unlinked_response": sample.records.unlinked_response}
    flagged = {
        name: own and [own[0], 1.0 * np.isin(own[1], found.places)] for name, own in states.items()
    }
    prepared.notes.extend(found.notes)
    return prepared._replace(sample=sample.with_values(**flagged))


def _notes_on(found: Ratios, table: PersonTime) -> Iterator[str]:
    names = np.array(labels_of(found.values.index))
    if table.outside > _ROUNDING:
        yield (
            f"The bands leave out {100 * table.outside:.2g}% of the follow-up, and any events in "
            "it."
        )
    if (is_bare := found.values.isna()).any():
        yield (
            f"There is no estimate for {listed(names[is_bare].tolist(), 3)}, for lack of "
            "follow-up, or of expected events, in a band."
        )
    if (found.values < 0).any():
        yield "An estimate below zero is too small to tell from zero. Report its upper limit."


def beyond_the_last_bands(followed: Cohort, reference: Reference) -> Iterator[str]:
    """The last bands are open, which would hide a table that was cut short."""
    for scale, starts in reference.starts.items():
        last = np.max(followed.lexis.at_entry[scale] + followed.prepared.sample.y[0])
        last = min(last, followed.lexis.bands.get(scale, [np.inf])[-1])
        width = starts[-1] - starts[-2] if len(starts) > 1 else 1
        if last > starts[-1] + width + 0.01:
            yield f"The population's rates from {scale} {starts[-1]:g} are used up to {int(last)}."


def _middles(edges: np.ndarray) -> tuple[float, ...]:
    """For a plot. An open or very wide band at either end is drawn as wide as its neighbour."""
    widths = np.diff(edges)
    usual = np.median(widths[np.isfinite(widths)]) if np.isfinite(widths).any() else 1
    for end in (0, -1):
        widths[end] = min(widths[end], usual)
    return tuple(np.cumsum(widths) - widths / 2)
