"""Cox's regression, with delayed entry, strata, and Efron's or Breslow's ties."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.blocks import sum_blocks
from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored, gram
from jaxlink.engine.head_start import Shortcut
from jaxlink.engine.newton import Evaluation
from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import Input, Kind
from jaxlink.model import survival_data
from jaxlink.model.evidence import Evidence, survival_evidence
from jaxlink.model.model import Counts, Model
from jaxlink.model.risk_sets import Events, RiskSets

_TIES = ("efron", "breslow")
_ENTRY = Input(Kind.NUMBER, "entry", "a time of at least 0", lambda t: (t >= 0) & (t < np.inf))
_TIME = replace(_ENTRY, help="time")
_STATUS = Input(Kind.FLAG, "status", "a status of 0 or 1", lambda d: (d == 0) | (d == 1))
# A risk set is steady while its size is this many standard deviations of the review's noise.
_STEADY = 4.0
_FEWEST_TERMS_FOR_SHORTCUT = 6  # with fewer, a Jacobian costs little more than a total


class PartialLikelihood(Equations):
    """The score equations. A link's score is their derivative in its weight, risk sets included."""

    def __init__(self, links: Any, counts: Array | None) -> None:
        order = links.arrangement.order
        self.weights, self.counts = links.weights, 1 if counts is None else counts
        self.counted = (self.weights * self.counts)[order]
        self.events = links.model.events(links, self.counted)
        centre = weighted_mean(links.x, links.frequency)
        self.x = lax.map(lambda pair: pair[0][order] - pair[1], (links.x, centre))
        ones = jnp.ones_like(self.counted)
        self.mean_squares = sum_blocks(lambda x, w: x**2 @ w, self.x, ones) / len(order)
        # A missing time would only be sorted last, where it must fail the fit.
        self.offset = jnp.sum(0 * links.response)
        if links.offset is not None:
            self.offset += (links.offset - weighted_mean(links.offset, links.frequency))[order]

    def loglik(self, index: Array, weights: Array) -> Array:
        at_risk = self.events.at_risk(weights * jnp.exp(index))
        return jnp.sum(self.events.happened * weights * index) + self._of_sums(at_risk, weights)

    def _of_sums(self, at_risk: Array, weights: Array) -> Array:
        return -jnp.sum(self.events.weights(weights) * jnp.log(at_risk))

    def _residuals(self, params: Array) -> Array:
        return jax.grad(self.loglik)(params @ self.x + self.offset, self.counted)

    def evaluate(self, params: Array) -> Evaluation:
        ratios, residuals = (
            self.counted * jnp.exp(params @ self.x + self.offset),
            self._residuals(params),
        )
        at_risk, summed = jax.linearize(self.events.at_risk, ratios)
        slopes = jax.grad(lambda sums: self._of_sums(sums, self.counted))
        curvatures = jax.jvp(slopes, (at_risk,), (jnp.ones_like(at_risk),))[1]
        # The likelihood bends in each row's ratio and in each risk set's sum, and nowhere else.
        by_sums = gram(lax.map(lambda column: summed(ratios * column), self.x), curvatures)
        jacobian = by_sums + gram(self.x, residuals - self.events.happened * self.counted)
        # Far up a monotone likelihood the score rounds to zero, which must not pass for a root.
        events = jnp.sum(jnp.abs(self.counted * self.events.happened))
        least = jnp.finfo(params.dtype).eps ** 0.6 * events * self.mean_squares
        jacobian = jnp.where(jnp.all(jnp.abs(jnp.diag(jacobian)) > least), jacobian, 0)
        spread = sum_blocks(lambda x, sizes: jnp.abs(x) @ sizes, self.x, jnp.abs(residuals))
        return Evaluation(self.x @ residuals, jacobian, spread)

    def shortcut(self) -> Shortcut | None:
        if len(self.x) < _FEWEST_TERMS_FOR_SHORTCUT:
            return None

        def total(params: Array) -> Array:
            return self.x @ self._residuals(params)

        return Shortcut(self.evaluate, 2e-8, total, self.mean_squares**-0.5)

    def unit_scores(self, params: Array) -> Array:
        def by_weight(index: Array) -> Array:
            return jax.grad(self.loglik, 1)(index, self.counted)

        along = jax.linearize(by_weight, params @ self.x + self.offset)[1]
        # One column at a time, so that no more than that of the tangents is ever stored.
        return self.events.risk.restored(lax.map(along, self.x))

    def factored_scores(self, params: Array) -> Factored:
        return Factored(self.unit_scores(params)).times(self.counts * jnp.ones_like(self.weights))

    def scores(self, params: Array) -> Array:
        return self.factored_scores(params).dense()


@dataclass(frozen=True)
class Cox(Model):
    ties: str = "efron"
    has_entry: bool = False
    name, written_as, ratio_name = "cox", "Surv", "hazard ratio"
    options: ClassVar = frozenset({"ties", "strata"})
    takes_intercept = False
    mean = staticmethod(jnp.exp)

    @property
    def response(self) -> tuple[Input, ...]:  # type: ignore[override]
        return (_ENTRY,) * self.has_entry + (_TIME, _STATUS)

    @property
    def takes_frequencies(self) -> bool:  # type: ignore[override]
        return self.ties == "breslow"

    def with_options(self, parts: int, ties: str | None = None, **_: Any) -> "Cox":
        if (ties := str(ties or self.ties).lower()) not in _TIES:
            raise JaxlinkError(f"Unknown ties {ties!r}. Choose from {', '.join(_TIES)}.")
        return replace(self, ties=ties, has_entry=parts == 3)

    def broken_response(self, parts: Any) -> Iterator[tuple[str, Any, Any]]:
        if self.has_entry:
            yield "must have a time later than its entry", parts[1], parts[1] <= parts[0]

    def arrange(self, links: Any) -> RiskSets:
        entry = links.response[0] if self.has_entry else None
        return RiskSets.of(links.response[-2], entry, links.strata, links.order)

    def row_order(self, arrays: Any) -> np.ndarray:
        order = np.argsort(arrays["y"][-2])
        strata = arrays.get("strata")
        return order if strata is None else order[np.argsort(strata[order], kind="stable")]

    def events(self, links: Any, sorted_weights: Array) -> Events:
        happened = (links.response[-1][links.arrangement.order] == 1) & (sorted_weights != 0)
        return Events.of(links.arrangement, happened, efron=self.ties == "efron")

    def equations(self, links: Any, counts: Array | None) -> Equations:
        return PartialLikelihood(links, counts)

    def unit_scores(self, links: Any, counts: Array | None, params: Array) -> Factored:
        return Factored(PartialLikelihood(links, counts).unit_scores(params))

    def is_steady(self, risk: RiskSets, links: Any, counts: Counts, ratios: Array | int) -> Array:
        """For each link, whether the risk set at its time outweighs the review's noise in it."""
        size = links.weights * ratios
        noise = ratio_or(size**2, links.frequency, 0) * counts.variance
        parts = (size * counts.value, size * counts.expected, noise)
        found, expected, variance = (risk.at_risk(part[risk.order]) for part in parts)
        return risk.restored((found > expected / 2) & (expected**2 >= _STEADY**2 * variance))

    def steadied(self, links: Any, counts: Counts, beta: Array) -> tuple[Any, dict[str, Array]]:
        """Leave out the events whose risk sets are unsteady. That depends on time alone."""
        index = links.index(beta)
        ratios = jnp.exp(index - weighted_mean(index, links.frequency))
        return self.without_events(links, ~self.is_steady(links.arrangement, links, counts, ratios))

    def without_events(self, links: Any, where: Array) -> tuple[Any, dict[str, Array]]:
        left_out = where * links.response[-1]
        response = links.response.at[-1].add(-left_out)
        return replace(links, response=response), {"left_out": left_out}

    def observed_and_fitted(self, links: Any, beta: Array) -> tuple[Array, Array]:
        return links.response[-1], links.index(beta)

    def evidence(self, links: Any, beta: Array, true_link_weights: Array) -> Evidence:
        """Cox's likelihood against that of Nelson and Aalen, which ignores the covariates."""
        risk, (status, index) = links.arrangement, self.observed_and_fitted(links, beta)
        index -= weighted_mean(index, links.frequency)
        frequency, ratios = links.frequency[risk.order], jnp.exp(index)[risk.order]
        trusted = jnp.maximum(true_link_weights[risk.order], 1e-6 * frequency)
        jumps = ratio_or(frequency * status[risk.order], risk.at_risk(frequency), 0)
        # Scaled by the mean ratio at risk, a true link's baseline needs no estimate of its own.
        relative = ratio_or(risk.at_risk(trusted), risk.at_risk(trusted * ratios), 1)
        relative = jnp.where(relative > 0, relative, 1)
        marginal, baseline = (risk.while_at_risk(jumps * scale) for scale in (1, relative))
        if_event = jnp.log(ratios * relative)
        log_ratio = status[risk.order] * if_event - ratios * baseline + marginal
        marginal, log_ratio = risk.restored(marginal), risk.restored(log_ratio)
        return survival_evidence(status, marginal, log_ratio, index, links.frequency)

    def no_estimate(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> tuple[str, str] | None:
        return survival_data.monotone_likelihood(x, y, names[1:])

    def require_usable(self, sample: Any) -> None:
        survival_data.require_events(sample)

    def facts_on(self, sample: Any) -> list[tuple[str, str]]:
        label = "Events in the pairs" if "record" in sample.arrays else "Events"
        return [(label, f"{sample.count(sample.arrays['y'][-1] == 1):,}")]

    def notes_on(self, sample: Any, details: Any) -> Iterator[str]:
        yield from survival_data.notes(sample, details.get("left_out"))


COX = Cox()
