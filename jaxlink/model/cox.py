"""Cox's regression, with delayed entry, strata, and Efron's or Breslow's ties."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored
from jaxlink.errors import JaxlinkError
from jaxlink.model import times
from jaxlink.model.counts import RowCounts
from jaxlink.model.evidence import Evidence
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.model.partial_likelihood import Events, PartialLikelihood, centre_of
from jaxlink.model.sample import Sample
from jaxlink.model.times import EventTimes, hazard_evidence

_TIES = ("efron", "breslow")


@dataclass(frozen=True)
class Cox(EventTimes, Model):
    ties: str = "efron"
    name, written_as, ratio_name = "cox", "Surv", "hazard ratio"
    options: ClassVar = frozenset({"ties", "strata"})
    takes_intercept, has_index = False, True
    mean = staticmethod(jnp.exp)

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

    def events(self, links: Links, weights: Array) -> Events:
        happened = (links.response[-1] == 1) & (weights != 0)
        return Events.of(links.arrangement, happened, efron=self.ties == "efron")

    def equations(self, links: Links, counts: Array | None) -> Equations:
        return PartialLikelihood(links, counts)

    def unit_scores(self, links: Links, counts: Array | None, params: Array) -> Factored:
        return Factored(PartialLikelihood(links, counts).unit_scores(params))

    def without_noisy_part(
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

    def evidence(self, links: Links, beta: Any, true_link_weights: Array) -> Evidence:
        return hazard_evidence(links, links.index(beta), true_link_weights)

    def no_estimate(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> tuple[str, str] | None:
        return times.monotone_likelihood(x, y, names[1:])

    def failure_in_words(self) -> str:
        return " Or the likelihood may be monotone: some terms may rank every event first."

    def require_usable(self, sample: Sample) -> None:
        times.require_events(sample)
        if not self.takes_frequencies:
            times.require_room_for_repeats(sample)

    def notes_on(self, sample: Sample, details: Mapping[str, np.ndarray]) -> Iterator[str]:
        yield from times.notes(sample, details.get("left_out"))


COX = Cox()
