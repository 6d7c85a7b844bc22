"""Chambers' (2009) estimators for responses exchanged at random within blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import SampleEquations
from jaxlink.engine.factored import gram
from jaxlink.engine.index import column_centres
from jaxlink.engine.linalg import invert
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.engine.status import Status
from jaxlink.engine.variance import sandwich
from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import quoted
from jaxlink.inputs import RATE_INPUTS, SURVEY_INPUTS
from jaxlink.methods import thin_review
from jaxlink.methods.estimator import Estimator, Fitted, Outcome, naive_fit
from jaxlink.methods.exchanged import (
    UnmixedCounts,
    block_total,
    exchanged_cox,
    exchanged_glm,
    require_blocks_within_strata,
    require_strangers,
)
from jaxlink.model.cox import Cox
from jaxlink.model.glm import Family
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample
from jaxlink.model.times import EventTimes
from jaxlink.model.variables import Variables

WEIGHTINGS = ("ratio", "ll", "blue")
_ONLY_UNMIXED = {
    "where",
    "register",
    "link_model",
    "stranger_mean",
    "link_predictors",
    *SURVEY_INPUTS,
}


class _Exchange:
    """The expected permutation E, applied without ever being stored."""

    def __init__(self, links: Links, rate: Array) -> None:
        self.links = links
        self.size = self.total(jnp.ones_like(links.frequency))
        # A link alone in its block has nothing to be exchanged with.
        self.rate = jnp.where(self.size > 1, rate, 0)

    def total(self, values: Array) -> Array:
        return _block_total(self.links, values)

    def mean(self, values: Array) -> Array:
        return self.total(values) / _like(jnp.maximum(self.size, 1), values)

    def expect(self, values: Array) -> Array:
        moved = self.rate * ratio_or(self.size, self.size - 1, 0)
        return values + _like(moved, values) * (self.mean(values) - values)

    def dispersion(self, mu: Array) -> Array:
        links = self.links
        if not links.family.has_dispersion:
            return jnp.ones(())
        squares = (links.response - mu) ** 2 @ links.frequency
        corrected = squares - 2 * (mu * (mu - self.expect(mu))) @ links.frequency
        corrected = jnp.where(corrected < 0, squares / 2, corrected)
        return corrected / (links.family.variance(mu) @ links.frequency)

    def variance(self, mu: Array) -> Array:
        """Of a linked response: its own, plus that of not knowing whose it is."""
        gap = mu - self.mean(mu)
        own = self.dispersion(mu) * self.expect(self.links.family.variance(mu))
        return own + self.rate * ((1 - self.rate) * gap**2 + self.mean(gap**2))


@dataclass(frozen=True)
class Chambers(Estimator):
    """Chambers's method, which needs only a rate of false links for each block.

    It takes responses to have been exchanged at random within blocks. The rates are given, or else
    estimated from the review.

    Args:
        weighting: "ratio", "ll" for Lahiri and Larsen's, or "blue" for the best linear weights.
        finite_population: Shrink the variance from an audit by the share of its block that it
            covers. Otherwise only the audit of a whole block is treated as exact.
        audit: Take the rates from the review, even in a scenario that knows them.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), mismatch_rate=0.2)
        >>> fit = jl.fit("admitted ~ smoker + age", links, method=jl.Chambers("ll"))
    """

    weighting: str = "blue"
    finite_population: bool = False
    audit: bool = False
    accepts: ClassVar[frozenset[str]] = Estimator.accepts | {
        *RATE_INPUTS,
        "weighting",
        "register",
        "link_model",
    }
    rests_on = "it takes each row as one link, whose response may be that of another in its block"
    name_variants: ClassVar = {name: {"weighting": name} for name in WEIGHTINGS} | {
        "audit": {"audit": True}
    }
    rests_on_blocks = uses_strangers = True
    model_kind = (Family, Cox)

    def __post_init__(self) -> None:
        object.__setattr__(self, "weighting", str(self.weighting).lower())
        if self.weighting not in WEIGHTINGS:
            raise JaxlinkError(
                f"Unknown weighting {self.weighting!r}. Choose from {', '.join(WEIGHTINGS)}."
            )

    @property
    def label(self) -> str:
        weighting = "" if self.weighting == "blue" else f":{self.weighting}"
        return self.name + weighting + (":audit" if self.audit else "")

    @property
    def needs_review(self) -> bool:
        return self.audit

    def estimate(self, links: Links) -> Fitted:
        rate, audit_size = links.mismatch_rate, links.audit_size
        estimated = rate is None or self.audit
        if estimated:
            rate, audit_size = _rates_from_review(links)
        if not isinstance(links.model, Family):
            fitted = exchanged_cox(replace(links, mismatch_rate=rate), audit_size)
        elif any(
            part is not None
            for part in (links.subgroup, links.stranger_mean, links.linked, *links.weighting[1:])
        ):
            # The weights and the variance below need a model of every link in a block.
            estimate = exchanged_glm(replace(links, mismatch_rate=rate), audit_size)
            fitted = Fitted(estimate, None, {"mismatch_rate": weighted_mean(rate, links.weights)})
        else:
            fitted = self._of_family(links, rate, audit_size)
        if not estimated:
            return fitted
        is_idle = (_block_total(links, jnp.ones_like(rate)) <= 1) | (links.frequency == 0)
        usable = jnp.all(((audit_size > 0) & (rate < 1)) | is_idle)
        return fitted._replace(estimate=fitted.estimate.requiring(usable, Status.EMPTY_CELL))

    def _of_family(self, links: Links, rate: Array, audit_size: Array | None) -> Fitted:
        first = naive_fit(links)
        weights, centre = links.frequency, column_centres(links.x)
        links = replace(links, x=links.x - centre[:, None])
        exchange = _Exchange(links, rate)

        def residuals(beta: Array, exchange: _Exchange = exchange) -> Array:
            return links.response - exchange.expect(links.family.mean(links.index(beta)))

        equations = SampleEquations(
            lambda beta: self._instruments(exchange, beta) * residuals(beta)[None, :],
            weights,
            centre,
        )
        root = find_root(equations, first.params)
        # The instruments are held fixed in the bread: their own derivative has mean zero.
        instruments = self._instruments(exchange, root.params)
        jacobian = jax.jacfwd(lambda beta: instruments @ (weights * residuals(beta)))(root.params)
        mu = links.family.mean(links.index(root.params))
        meat = gram(instruments, weights * exchange.variance(mu))
        if audit_size is not None:
            _, by_rate = jax.jvp(
                lambda rate: residuals(root.params, _Exchange(links, rate)),
                (rate,),
                (jnp.ones_like(rate),),
            )
            meat += self._audit_variance(exchange, instruments * by_rate[None, :], audit_size)
        root = root._replace(jacobian=jacobian, inverse=invert(jacobian))
        estimate = sandwich(equations, root, links.weighting, meat=meat).after(first.status)
        details = {"dispersion": exchange.dispersion(mu)} if links.family.has_dispersion else {}
        details["mismatch_rate"] = exchange.rate @ weights / jnp.sum(weights)
        return Fitted(estimate, None, details, first)

    def with_settings(self, model: Variables, given: set[str], **settings: object) -> Self:
        has_choice = isinstance(model, Family) and not given & _ONLY_UNMIXED
        if not has_choice and settings.get("weighting", self.weighting) != "blue":
            raise JaxlinkError(
                "For Cox's regression, a subgroup, a survey or a register, chambers has no "
                "choice of weighting."
            )
        return super().with_settings(model, given, **settings)

    def review_use(self, sample: Sample) -> Literal["rates"] | None:
        return "rates" if sample.stated.mismatch_rate is None else None

    def settled_on(self, sample: Sample) -> tuple[Self, Sample]:
        stated, block = sample.stated, sample.for_every_row(sample.stated.block, 0)
        require_blocks_within_strata(sample)
        _require_one_rate_in_a_block(sample)
        if self.audit and stated.mismatch_rate is not None:
            raise JaxlinkError(
                "chambers:audit takes its rates from the review: drop mismatch_rate."
            )
        require_strangers(sample)
        settled = super().settled_on(sample)
        if self.review_use(sample) and sample.has_review:
            is_true = sample.review.decision == 1
            size, true = (np.bincount(block, sample.frequency * s) for s in (1, is_true))
            if (code := first_true((size > 1) & (true == 0))) is not None:
                raise JaxlinkError(
                    f"The review has no true link in {_named(sample, code)}, so it gives no rate "
                    "there. Merge blocks, or give mismatch_rate."
                )
        return settled

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        stated = sample.stated
        if self.review_use(sample):
            yield from thin_review.cautions(sample)
            is_false = sample.review.decision == 0
            spotless = stated.block is not None and not np.bincount(stated.block, is_false).all()
        else:
            spotless = stated.audit_size is not None and bool(np.any(stated.mismatch_rate == 0))
        if sample.dropped:
            yield "chambers counts block sizes from the rows that were kept, and some were dropped."
        if spotless:
            yield (
                "An audit found no false link in some block. Its rate is then taken as exactly 0, "
                "so the intervals may be too narrow."
            )

    def notes_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        stated = "taken as known" if sample.stated.audit_size is None else "estimated from audits"
        source = "estimated from the review" if self.review_use(sample) else stated
        is_weighted = isinstance(sample.model, Family) and not _ONLY_UNMIXED & sample.arrays.keys()
        weights = f"Weights: {self.weighting.upper()}. " if is_weighted else ""
        yield f"{weights}Mismatch rates: {source}."

    def _instruments(self, exchange: _Exchange, beta: Array) -> Array:
        links = exchange.links
        if self.weighting == "ratio":
            return links.x
        if self.weighting == "ll":
            return exchange.expect(links.x)
        eta = links.index(beta)
        mu, slope = jax.jvp(links.family.mean, (eta,), (jnp.ones_like(eta),))
        return exchange.expect(links.x * slope[None, :]) / exchange.variance(mu)[None, :]

    def _audit_variance(self, exchange: _Exchange, by_rate: Array, audit_size: Array) -> Array:
        """The delta method for rates that were estimated from a sample of each block."""
        audited_share = jnp.minimum(ratio_or(audit_size, exchange.size, 1), 1)
        unseen = 1 - audited_share if self.finite_population else audited_share < 1
        variance = unseen * ratio_or(exchange.rate * (1 - exchange.rate), audit_size, 0)
        # Each block's term is spread evenly over its links.
        share = ratio_or(exchange.links.frequency, exchange.size, 0)
        return gram(exchange.total(by_rate), variance * share)


@dataclass(frozen=True)
class AtStatedRates(Estimator):
    """Its place for an estimand with no covariates, which is made from a subgroup's `counts`."""

    accepts = Estimator.accepts | {*RATE_INPUTS, "link_model"}
    name, model_kind, rests_on = "chambers", Variables, Chambers.rests_on
    needs_review, uses_strangers, rests_on_blocks = False, True, True

    def counts(self, links: Links) -> UnmixedCounts:
        return UnmixedCounts.of(links)

    def settled_on(self, sample: Sample) -> tuple[Self, Sample]:
        _require_one_rate_in_a_block(sample)
        if isinstance(sample.model, EventTimes):  # A table is judged by its cells.
            require_strangers(sample)
        choice = "False links are taken to join strangers, at the stated rate."
        return self, replace(sample, choices=(choice,))


def _require_one_rate_in_a_block(sample: Sample) -> None:
    block = sample.for_every_row(sample.stated.block, 0)
    for name in ("mismatch_rate", "audit_size"):
        if not np.ndim(values := getattr(sample.stated, name)):
            continue
        last = np.zeros(block.max() + 1)
        last[block] = values
        if (row := first_true(~np.isclose(values, last[block], rtol=1e-9, atol=0))) is not None:
            has_blocks = sample.stated.block is not None
            way_out = "Give each one." if has_blocks else "Name the blocks with block (--block)."
            raise JaxlinkError(
                f"{name} varies within {_named(sample, block[row])}: it is {values[row]:g} in row "
                f"{sample.positions[row] + 1} and {last[block[row]]:g} elsewhere. chambers "
                f"needs one value for each block. {way_out}"
            )


def _named(sample: Sample, code: int) -> str:
    labels = sample.labels.get("block")
    return "the file" if labels is None else f"block {quoted(labels[code])}"


def _rates_from_review(links: Links) -> tuple[Array, Array]:
    """Each block's false-link rate, and the size of a simple random audit as precise."""
    if links.review is None:
        raise JaxlinkError("chambers needs a mismatch rate, or a review to estimate it from.")
    weight = links.review_weight
    false, total, squares = _block_total(
        links, jnp.stack([weight * (1 - links.matched), weight, weight**2])
    )
    return ratio_or(false, total, 0), ratio_or(total**2, squares, 0)


def _block_total(links: Links, values: Array) -> Array:
    return block_total(values * _like(links.frequency, values), links.block)


def _like(per_link: Array, values: Array) -> Array:
    return jnp.broadcast_to(per_link, values.shape)
