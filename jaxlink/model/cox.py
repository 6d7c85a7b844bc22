"""Cox's regression, with delayed entry, strata, and Efron's or Breslow's ties."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored
from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import Input, Kind
from jaxlink.model import survival_data
from jaxlink.model.counts import RowCounts
from jaxlink.model.evidence import Evidence, survival_evidence
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.model.partial_likelihood import PartialLikelihood, centre_of
from jaxlink.model.risk_sets import Events, RiskSets
from jaxlink.model.sample import Sample

_TIES = ("efron", "breslow")
_ENTRY = Input(Kind.NUMBER, "entry", "a time of at least 0", lambda t: (t >= 0) & (t < np.inf))
TIME = replace(_ENTRY, help="time")
STATUS = Input(Kind.FLAG, "status", "a status of 0 or 1", lambda d: (d == 0) | (d == 1))
# A risk set is steady while its size is this many standard deviations of the review's noise.
_STEADY = 4.0
# A long file in whole days has few distinct times, and gets a kernel that makes room for no more.
_LONG_FILE, _ROWS_PER_TIME = 20_000, 16


@dataclass(frozen=True)
class Cox(Model):
    ties: str = "efron"
    has_entry: bool = False
    has_few_times: bool = False
    name, written_as, ratio_name = "cox", "Surv", "hazard ratio"
    options: ClassVar = frozenset({"ties", "strata"})
    takes_intercept = False
    mean = staticmethod(jnp.exp)

    @property
    def response(self) -> tuple[Input, ...]:  # type: ignore[override]
        return ((_ENTRY,) if self.has_entry else ()) + (TIME, STATUS)

    @property
    def takes_frequencies(self) -> bool:  # type: ignore[override]
        return self.ties == "breslow"

    @property
    def in_words(self) -> str:
        entry = " and delayed entry" if self.has_entry else ""
        return f"Cox's regression, with {self.ties.capitalize()}'s method for ties{entry},"

    def with_options(self, parts: int, ties: str | None = None, **_: object) -> "Cox":
        if (ties := str(ties or self.ties).lower()) not in _TIES:
            raise JaxlinkError(f"Unknown ties {ties!r}. Choose from {', '.join(_TIES)}.")
        return replace(self, ties=ties, has_entry=parts == 3)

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

    def sized_for(self, arrays: Mapping[str, np.ndarray]) -> "Cox":
        if len(order := arrays.get("order", ())) < _LONG_FILE:
            return self
        is_new = np.diff(arrays["y"][-2][order]) != 0
        if "strata" in arrays:
            is_new |= np.diff(arrays["strata"][order]) != 0
        return replace(self, has_few_times=int(is_new.sum()) < len(order) // _ROWS_PER_TIME)

    def events(self, links: Links, weights: Array) -> Events:
        happened = (links.response[-1] == 1) & (weights != 0)
        return Events.of(links.arrangement, happened, efron=self.ties == "efron")

    def equations(self, links: Links, counts: Array | None) -> Equations:
        return PartialLikelihood(links, counts)

    def unit_scores(self, links: Links, counts: Array | None, params: Array) -> Factored:
        return Factored(PartialLikelihood(links, counts).unit_scores(params))

    def is_steady(
        self, risk: RiskSets, links: Links, counts: RowCounts, ratios: Array | int
    ) -> Array:
        """For each link, whether the risk set at its time outweighs the review's noise in it."""
        size = links.weights * ratios
        noise = ratio_or(size**2, links.frequency, 0) * counts.noise
        parts = (size * counts.value, size * counts.expected, noise)
        found, expected, variance = map(risk.at_risk, parts)
        return (found > expected / 2) & (expected**2 >= _STEADY**2 * variance)

    def steadied(
        self, links: Links, counts: RowCounts, beta: Array
    ) -> tuple[Links, dict[str, Array]]:
        """Leave out the events whose risk sets are unsteady. That depends on time alone."""
        index = links.index(beta)
        ratios = jnp.exp(index - centre_of(index, links, links.strata))
        return self.without_events(links, ~self.is_steady(links.arrangement, links, counts, ratios))

    def without_events(self, links: Links, where: Array) -> tuple[Links, dict[str, Array]]:
        left_out = where * links.response[-1]
        response = links.response.at[-1].add(-left_out)
        return replace(links, response=response), {"left_out": left_out}

    def observed_and_fitted(self, links: Links, beta: Array) -> tuple[Array, Array]:
        return links.response[-1], links.index(beta)

    def evidence(self, links: Links, beta: Array, true_link_weights: Array) -> Evidence:
        """Cox's likelihood against that of Nelson and Aalen, which ignores the covariates."""
        risk, (status, index) = links.arrangement, self.observed_and_fitted(links, beta)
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

    def no_estimate(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> tuple[str, str] | None:
        return survival_data.monotone_likelihood(x, y, names[1:])

    def failure_in_words(self) -> str:
        return " Or the likelihood may be monotone: some terms may rank every event first."

    def require_usable(self, sample: Sample) -> None:
        survival_data.require_events(sample)
        if not self.takes_frequencies:
            survival_data.require_room_for_repeats(sample)

    def facts_on(self, sample: Sample) -> list[tuple[str, str]]:
        label = "Events in the pairs" if sample.has_candidates else "Events"
        return [(label, f"{sample.count(sample.y[-1] == 1):,}")]

    def notes_on(self, sample: Sample, details: Mapping[str, np.ndarray]) -> Iterator[str]:
        yield from survival_data.notes(sample, details.get("left_out"))


COX = Cox()
