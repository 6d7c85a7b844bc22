"""Times to an event, as curves and Cox's regression both read them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.inputs import Input, Kind
from jaxlink.model.counts import RowCounts
from jaxlink.model.evidence import Evidence, survival_evidence
from jaxlink.model.links import Links
from jaxlink.model.partial_likelihood import RiskSets, centre_of
from jaxlink.model.sample import Sample
from jaxlink.model.separation import MOST_PROGRAM_ROWS, separating_direction
from jaxlink.model.variables import Variables, group_means

# What to say of survival data: too few events, and follow-up that was left out.


_MOST_REPEATS = 20_000_000


def require_events(sample: Sample) -> None:
    if not sample.y[-1].any():
        raise JaxlinkError(
            f"There are no events in {quoted(sample.response_name)}: the status is 0 in every row "
            "used. Code an event as 1, and a censored time as 0."
        )


def require_room_for_repeats(sample: Sample) -> None:
    if sample.count() - sample.rows > _MOST_REPEATS:
        raise JaxlinkError(
            f"Efron's ties need a row for each link, and weights adds up to {sample.count():,}. "
            "Give ties='breslow', or sampling_weights if these are survey weights."
        )


def notes(sample: Sample, left_out: np.ndarray | None) -> Iterator[str]:
    time, status = sample.y[-2:]
    if sample.strata is not None:
        events = np.bincount(sample.strata, status * sample.frequency)
        if len(bare := np.flatnonzero(events == 0)):
            names = [sample.labels["strata"][code] for code in bare.tolist()]
            yield f"There is no event in {len(bare):,} of the strata: {listed(names)}."
    if left_out is None:
        return
    count, times = sample.count(left_out > 0), time[left_out > 0]
    if not count:
        return
    first, last = f"{times.min():.4g}", f"{times.max():.4g}"
    when = f"time {first}" if first == last else f"times from {first} to {last}"
    yield (
        f"The fit left out {count:,} of the {sample.count(status == 1):,} events, at {when}: too "
        "few links were then at risk to correct. That costs some precision, and adds no bias."
    )


def monotone_likelihood(x: np.ndarray, y: np.ndarray, terms: list[str]) -> tuple[str, str] | None:
    """A term, or a mix of terms, at whose extreme among those at risk every event happens."""
    order = np.argsort(-y[-2], kind="stable")
    x, time, happened = x[order], -y[-2][order], y[-1][order] == 1
    if not happened.any():
        return "There are no events", "review more links that have one."
    last_tied = np.searchsorted(time, time, "right") - 1
    for signed in (x, -x):
        is_extreme = signed >= np.maximum.accumulate(signed)[last_tied]
        if len(found := np.flatnonzero(is_extreme[happened].all(axis=0))):
            return "The likelihood is monotone", (
                f"every event falls to the highest, or every one to the lowest, value of "
                f"{listed([terms[place] for place in found])} among those at risk, as when a level "
                "has no event. No finite hazard ratio exists: drop or merge the term."
            )
    if not 0 < len(leads := _leads(x, -time, happened)) <= MOST_PROGRAM_ROWS:
        return None
    if (direction := separating_direction(leads, np.ones(len(leads), bool), True)) is None:
        return None
    involved = np.array(terms)[np.abs(direction) > 1e-6 * np.abs(direction).max()].tolist()
    return "The likelihood is monotone", (
        f"a mix of {listed(involved, 12)} ranks every event first among those at risk. No finite "
        "hazard ratios exist: drop a term, or use more data."
    )


def _leads(x: np.ndarray, time: np.ndarray, happened: np.ndarray) -> np.ndarray:
    """Each event's lead over the rows up to the next event, and so over all who are at risk."""
    order = np.lexsort((~happened, time))
    x, time, happened = x[order], time[order], happened[order]
    last_event = np.maximum.accumulate(np.where(happened, np.arange(len(x)), -1))[:-1]
    rows = np.flatnonzero(last_event >= 0)
    leads = x[last_event[rows]] - x[rows + 1]
    is_tied = happened[rows + 1] & (time[rows + 1] == time[last_event[rows]])
    return np.vstack([leads, -leads[is_tied]])


# Times to an event


_ENTRY = Input(Kind.NUMBER, "entry", "a time of at least 0", lambda t: (t >= 0) & (t < np.inf))
TIME = replace(_ENTRY, help="time")
STATUS = Input(Kind.FLAG, "status", "a status of 0 or 1", lambda d: (d == 0) | (d == 1))
# A risk set is steady while its size is this many standard deviations of the review's noise.
_STEADY = 4.0
# A long file in whole days has few distinct times, and gets a kernel that makes room for no more.
_LONG_FILE, _ROWS_PER_TIME = 20_000, 16


@dataclass(frozen=True)
class EventTimes(Variables):
    has_entry: bool = False
    has_few_times: bool = False

    name, written_as = "survival", "Surv"
    options: ClassVar = frozenset({"strata"})

    @property
    def response(self) -> tuple[Input, ...]:  # type: ignore[override]
        return ((_ENTRY,) if self.has_entry else ()) + (TIME, STATUS)

    def with_options(self, parts: int, **_: Any) -> Self:
        return replace(self, has_entry=parts == 3)

    def entry(self, links: Links) -> Array | None:
        return links.response[0] if self.has_entry else None

    def broken_response(self, parts: Any) -> Iterator[tuple[str, Any, Any]]:
        if self.has_entry:
            yield "must have a time later than its entry", parts[1], parts[1] <= parts[0]

    def arrange(self, links: Links) -> RiskSets:
        entry = links.response[0] if self.has_entry else None
        places = len(links.frequency) // (_ROWS_PER_TIME if self.has_few_times else 1)
        return RiskSets.of(links.response[-2], entry, links.strata, links.order, places=places)

    def row_order(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        order = np.argsort(arrays["y"][-2])
        strata = arrays.get("strata")
        return order if strata is None else order[np.argsort(strata[order], kind="stable")]

    def sized_for(self, arrays: Mapping[str, np.ndarray]) -> Self:
        if len(order := arrays.get("order", ())) < _LONG_FILE:
            return self
        is_new = np.diff(arrays["y"][-2][order]) != 0
        if "strata" in arrays:
            is_new |= np.diff(arrays["strata"][order]) != 0
        return replace(self, has_few_times=int(is_new.sum()) < len(order) // _ROWS_PER_TIME)

    def is_steady(
        self, risk: RiskSets, links: Links, counts: RowCounts, ratios: Array | int
    ) -> Array:
        """For each link, whether the risk set at its time outweighs the review's noise in it."""
        size = links.weights * ratios
        noise = ratio_or(size**2, links.frequency, 0) * counts.noise
        parts = (size * counts.value, size * counts.expected, noise)
        found, expected, variance = map(risk.at_risk, parts)
        return (found > expected / 2) & (expected**2 >= _STEADY**2 * variance)

    def evidence(self, links: Links, beta: Any, true_link_weights: Array) -> Evidence:
        """From one step towards each group's hazard."""
        alike = hazard_evidence(links, jnp.zeros_like(links.frequency), links.frequency)
        residual = ratio_or(alike.observed, weighted_mean(links.response[-1], links.frequency), 0)
        index = group_means(links, residual, true_link_weights)
        return hazard_evidence(links, index, true_link_weights)

    def require_usable(self, sample: Sample) -> None:
        require_events(sample)

    def facts_on(self, sample: Sample) -> list[tuple[str, str]]:
        label = "Events in the pairs" if sample.has_candidates else "Events"
        return [(label, f"{sample.count(sample.y[-1] == 1):,}")]


def hazard_evidence(links: Links, index: Array, true_link_weights: Array) -> Evidence:
    """Cox's likelihood against that of Nelson and Aalen, which ignores the covariates."""
    risk, status = links.arrangement, links.response[-1]
    overall = index - weighted_mean(index, links.frequency)
    index -= centre_of(index, links, links.strata)
    frequency, ratios = links.frequency, jnp.exp(index)
    trusted = jnp.maximum(true_link_weights, 1e-6 * frequency)
    jumps = ratio_or(frequency * status, risk.at_risk(frequency), 0)
    # Scaled by the mean ratio at risk, a true link's baseline needs no estimate of its own.
    relative = ratio_or(risk.at_risk(trusted), risk.at_risk(trusted * ratios), 1)
    relative = jnp.where(relative > 0, relative, 1)
    marginal, baseline = (risk.while_at_risk(jumps * scale) for scale in (1, relative))
    if_event = jnp.log(ratios * relative)
    log_ratio = status * if_event - ratios * baseline + marginal
    return survival_evidence(status, marginal, log_ratio, index, overall, weights=links.frequency)
