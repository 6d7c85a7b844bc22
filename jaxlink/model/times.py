"""Times to an event, as curves and Cox's regression both read them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.inputs import Input, Kind
from jaxlink.model import survival_data
from jaxlink.model.counts import RowCounts
from jaxlink.model.evidence import Evidence, survival_evidence
from jaxlink.model.links import Links
from jaxlink.model.partial_likelihood import centre_of
from jaxlink.model.risk_sets import RiskSets
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables, group_means

_ENTRY = Input(Kind.NUMBER, "entry", "a time of at least 0", lambda t: (t >= 0) & (t < np.inf))
TIME = replace(_ENTRY, help="time")
STATUS = Input(Kind.FLAG, "status", "a status of 0 or 1", lambda d: (d == 0) | (d == 1))
# A risk set is steady while its size is this many standard deviations of the review's noise.
_STEADY = 4.0
# A long file in whole days has few distinct times, and gets a kernel that makes room for no more.
_LONG_FILE, _ROWS_PER_TIME = 20_000, 16


@dataclass(frozen=True)
class Times(Variables):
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
        survival_data.require_events(sample)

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
    return survival_evidence(status, marginal, log_ratio, index, overall, links.frequency)
