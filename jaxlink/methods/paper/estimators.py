"""The estimators of Chipperfield, Bishop and Campbell (2011) and Tsui, Dasylva and Chu (2017)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.newton import tolerance
from jaxlink.engine.roots import iterate
from jaxlink.engine.rows import own_group_total, ratio_or, weighted_mean
from jaxlink.engine.status import Status
from jaxlink.engine.variance import Estimate
from jaxlink.errors import JaxlinkError
from jaxlink.methods import thin_review
from jaxlink.methods.estimator import (
    Estimator,
    Fitted,
    IndexFunction,
    Outcome,
    solve_counted,
    solve_links,
)
from jaxlink.methods.paper import match_models
from jaxlink.methods.paper.match_models import MatchModel, batch_cells, cell_codes, empty_cell
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables
from jaxlink.runtime.sharing import once

# Estimators that weigh links by match probabilities.


MATCH_MODELS = ("auto", "known", "cells", "model")


@dataclass(frozen=True)
class MatchWeighted(Estimator):
    """`match_model` says where π comes from: "known", "cells", "model" or a formula.

    "auto" takes cells where the data allow and the model otherwise.
    """

    match_model: str = "auto"
    accepts: ClassVar[frozenset[str]] = Estimator.accepts | {"match_prob", "match_model"}
    rests_on = "it takes each row as one link, whose chance of being true follows from x and y"
    first_step = "chipperfield"
    match_models: ClassVar[tuple[str, ...]] = MATCH_MODELS
    name_variants: ClassVar = {name: {"match_model": name} for name in MATCH_MODELS}

    def __post_init__(self) -> None:
        model = self.match_model
        if model not in self.match_models and not (isinstance(model, str) and "~" in model):
            raise JaxlinkError(
                f"Unknown match model {model!r}. Choose from {', '.join(self.match_models)}, "
                "or give a formula such as '~ match_weight'."
            )

    @property
    def label(self) -> str:
        return self.name if self.match_model == "auto" else f"{self.name}:{self.match_model}"

    @property
    def needs_review(self) -> bool:
        return self.match_model not in ("known", "none")

    @property
    def fallback(self) -> "MatchWeighted | None":
        return replace(self, match_model="model") if self.match_model == "auto" else None

    def uses_cells(self, links: Links) -> bool:
        possible = links.cell is not None and links.family.is_binary
        if self.match_model == "cells" and not possible:
            raise JaxlinkError(
                "Cells need a binary response and covariates that take few values, and cannot be "
                "found under jit, vmap or grad. "
                "Leave the match model out, and π will be modelled."
            )
        return possible and self.match_model in ("auto", "cells")

    def fit_match_model(self, links: Links) -> MatchModel:
        if self.match_model == "known" and links.match_prob is None:
            raise JaxlinkError("The match model is 'known', but no match probabilities were given.")
        if not self.needs_review:
            return match_models.known(links)
        if self.uses_cells(links):
            return once(match_models.by_cells, links)
        return once(match_models.by_regression, links)

    def with_settings(self, model: Variables, given: set[str], **settings: Any) -> Self:
        if "match_prob" in given:
            if settings.get("match_model", self.match_model) not in ("auto", "known"):
                raise JaxlinkError("Give known match probabilities or a match model, not both.")
            if not model.is_binary:
                raise JaxlinkError("Known match probabilities π₀ and π₁ need a binomial response.")
            settings["match_model"] = "known"
        return replace(self, **settings)

    @property
    def takes_predictors(self) -> bool:
        return self.match_model in ("auto", "model")

    @property
    def reads_covariates(self) -> bool:
        return self.match_model != "known"

    def batch_arrays(
        self, arrays: Mapping[str, np.ndarray], model: Variables
    ) -> dict[str, np.ndarray]:
        wanted = self.match_model in ("auto", "cells") and model.is_binary
        return (
            batch_cells(arrays)
            if wanted and "review" in arrays and "predictors" not in arrays
            else {}
        )

    def settled_on(self, sample: Sample) -> tuple[Self, Sample]:
        choice, reason = self.match_model, ""
        if choice == "known":
            return self, replace(sample, choices=("Match probabilities: taken as known.",))
        if choice == "none" or not sample.has_review:
            return self, sample
        thin_review.require_decisions(self.name, sample)
        if choice in ("auto", "cells") and sample.model.is_binary:
            limit = sample.rows if choice == "cells" else sample.count(sample.reviewed)
            codes = cell_codes(sample.x, sample.offset, limit)
            lack = (
                "the covariates take too many values"
                if codes is None
                else empty_cell(sample, codes)
            )
            if lack is None:
                note = "Match probabilities: estimated by cells of the covariates and the response."
                sample = replace(sample.with_values(cell=codes), choices=(note,))
                return replace(self, match_model="cells"), sample
            if choice == "cells":
                raise JaxlinkError(
                    f"Match probabilities cannot be estimated by cells: {lack}. Merge categories, "
                    "review more links, or leave the match model out so that they are modelled."
                )
            reason = f" Cells were not used: {lack}."
        elif choice == "cells":
            return self, sample
        terms = ", ".join(sample.predictor_names)
        if sample.match_design is None:
            terms = "the covariates, the response and their products" + (
                f", and {terms}" if terms else ""
            )
        note = f"Match probabilities: modelled by a logistic regression on {terms}.{reason}"
        return replace(self, match_model="model"), replace(sample, choices=(note,))

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        if self.needs_review:
            # An unpenalised model of π needs more false links than the default method does.
            cells = 0 if sample.cell is None else 2 * (sample.cell.max() + 1)
            yield from thin_review.cautions(sample, fewest_false=max(10, 2 * cells))
            yield from thin_review.scarce_true_links(sample, None)

    def notes_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        if self.needs_review:
            yield "The standard errors allow for estimating the match probabilities."
        yield from super().notes_on(sample, outcome)


# Chipperfield's estimator, and the optimal one


_MAX_EM_STEPS = 5000


def chipperfield(eta: Array, link: Links) -> Array:
    """Count a reviewed link by its status, and any other by its match probability."""
    weight = jnp.where(link.reviewed, link.matched, link.match_prob)
    return weight * link.residual(eta)


def design_corrected(eta: Array, link: Links) -> Array:
    """Count a link by its match probability, and let the review correct that at 1/p to one."""
    return link.corrected(link.match_prob) * link.residual(eta)


@dataclass(frozen=True)
class Chipperfield(MatchWeighted):
    """Chipperfield's method: a reviewed link counts by its decision, and any other by its chance.

    Args:
        match_model: Where the match probabilities come from: "known", "cells", "model" or a
            formula. "auto" takes cells where the data allow, and the model otherwise.
        algorithm: "newton", or "em" for his nested iteration, which has the same limit.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> fit = jl.fit("admitted ~ smoker + age", links, method=jl.Chipperfield("model"))
    """

    algorithm: str = "newton"
    name_variants: ClassVar = {**MatchWeighted.name_variants, "em": {"algorithm": "em"}}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.algorithm not in ("newton", "em"):
            raise JaxlinkError(f"Unknown algorithm {self.algorithm!r}. Choose newton or em.")

    @property
    def label(self) -> str:
        return super().label + (":em" if self.algorithm == "em" else "")

    def estimate(self, links: Links) -> Fitted:
        model, h = self.fit_match_model(links), _function_for(self, links)
        if self.algorithm == "newton":
            estimate = once(_first_step, h, model.links, model.refit)
        else:
            limit, settled = _nested_em(h, model.links)
            estimate = solve_links(h, model.links, refit=model.refit, at=limit)
            estimate = estimate.requiring(settled, Status.NO_CONVERGENCE)
        return Fitted(model.vouch(estimate), model.links.match_prob)


@dataclass(frozen=True)
class Optimal(MatchWeighted):
    """The method of Tsui, Dasylva and Chu: Chipperfield's, and then again with the best weights.

    Those are best only if the match probabilities are known. It is for a binary response.

    Args:
        match_model: Where the match probabilities come from: "known", "cells", "model" or a
            formula. "auto" takes cells where the data allow, and the model otherwise.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> fit = jl.fit("admitted ~ smoker + age", links, method=jl.Optimal())
    """

    families: ClassVar[tuple[str, ...]] = ("binomial",)

    def estimate(self, links: Links) -> Fitted:
        model, h = self.fit_match_model(links), _function_for(self, links)
        links = model.links
        first = once(_first_step, h, links, model.refit)
        mu = links.family.mean(links.index(first.params))
        weigh = weights_by_cells if self.uses_cells(links) else weights_in_closed_form
        # The weights depend on x alone, so estimating them adds nothing to the variance.
        multiplier = weigh(links, mu, review_rate(links))
        second = solve_links(h, links, multiplier=multiplier, refit=model.refit, start=first.params)
        return Fitted(model.vouch(second.after(first.status)), links.match_prob)

    def notes_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        yield from super().notes_on(sample, outcome)
        if self.needs_review:
            yield (
                "With estimated match probabilities this estimator is not optimal: its weights are "
                "the best ones only where they are known. augmented is usually more precise."
            )


def _first_step(h: IndexFunction, links: Links, refit: Callable[[Array], Links] | None) -> Estimate:
    return solve_links(h, links, refit=refit)


def weights_in_closed_form(links: Links, mu: Array, rate: Array) -> Array:
    """a = 1 / (p + (1 − p) π̄), where π̄ = (1 − μ) π₁ + μ π₀."""
    typical = (1 - mu) * links.match_prob1 + mu * links.match_prob0
    return ratio_or(jnp.ones_like(mu), rate + (1 - rate) * typical, 0)


def weights_by_cells(links: Links, mu: Array, rate: Array) -> Array:
    """a = λμ(1−μ) / (p λμ(1−μ) + (1 − p) E[π²e² | x]) by the means over links with that x."""
    true_links, unreviewed_spread = (
        own_group_total(term * links.weights, links.cell)
        for term in (links.match_prob, (links.match_prob * (links.response - mu)) ** 2)
    )
    slope = true_links * mu * (1 - mu)
    return ratio_or(slope, rate * slope + (1 - rate) * unreviewed_spread, 0)


def review_rate(links: Links) -> Array:
    if links.review is None:
        return jnp.zeros(())
    if links.unequal_review:
        return links.reviewed_share
    given = jnp.where(links.reviewed, links.review_prob, 0)
    return ratio_or(given @ links.frequency, links.reviewed @ links.frequency, 0)


def _function_for(method: MatchWeighted, links: Links) -> IndexFunction:
    # A review that favours doubtful links leaves the others more often true than a known π says.
    biased = method.match_model == "known" and links.unequal_review
    return design_corrected if biased else chipperfield


def _nested_em(h: IndexFunction, links: Links) -> tuple[Array, Array]:
    """Replace each response by its expectation given the data, refit, and repeat."""

    def update(beta: Array) -> tuple[Array, Array]:
        eta = links.index(beta)
        mu = links.family.mean(eta)
        unit = links.family.residual(mu + 1, eta)
        expected = replace(links, response=mu + h(eta, links) / unit)
        refitted = solve_counted(expected, start=beta).params
        moved = weighted_mean((links.index(refitted) - eta) ** 2, links.weights)
        size = weighted_mean(eta**2 + links.residual(eta) ** 2, links.weights)
        # EM converges linearly, so its last step must be much smaller than Newton's.
        return refitted, moved <= (tolerance(beta.dtype) / 50) ** 2 * size

    return iterate(update, links.model.start(links), _MAX_EM_STEPS)
