"""Methods made from a user's function: as it is, or with its best weights derived by autodiff."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.equations import RowEquations
from jaxlink.engine.optimality import optimal_instrument
from jaxlink.engine.psi.problem import tracing_errors
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import map_rows, ratio_or
from jaxlink.engine.variance import sandwich, stacked_scores
from jaxlink.errors import JaxlinkError
from jaxlink.methods.estimator import Estimator, Fitted, IndexFunction, solve_links
from jaxlink.methods.paper.estimators import (
    MATCH_MODELS,
    MatchWeighted,
    design_corrected,
    review_rate,
)
from jaxlink.methods.paper.match_models import prior_match_prob
from jaxlink.model.links import Links
from jaxlink.runtime.rounding import rounding_as_numpy


@dataclass(frozen=True, kw_only=True)
class UserEstimator(MatchWeighted):
    """Σ x · h(x'β, link) = 0 for a user's `h`. Made by `estimator`."""

    h: IndexFunction
    title: str
    match_models: ClassVar[tuple[str, ...]] = (*MATCH_MODELS, "none")

    @property
    def name(self) -> str:
        return self.title

    @property
    def label(self) -> str:
        return self.name if self.match_model == "none" else super().label

    def estimate(self, links: Links) -> Fitted:
        model = self.fit_match_model(links)

        def scalar(eta: Array, link: Links) -> Array:
            with tracing_errors(self.name):
                value = rounding_as_numpy(self.h)(eta, link)
            if jnp.shape(value) != ():
                raise JaxlinkError(
                    f"{self.name} returns shape {jnp.shape(value)} for one link. It must return "
                    "one number, which is then multiplied by the link's x."
                )
            return value

        estimate = model.vouch(solve_links(scalar, model.links, refit=model.refit))
        return Fitted(estimate, model.links.match_prob)


def estimator(h: IndexFunction, *, name: str | None = None, match_model: str = "auto") -> Estimator:
    """Make a method from a function of one link. It solves Σ x · h(x'β, link) = 0.

    Args:
        h: A pure JAX function of the linear predictor and one `Links`, which returns one number.
        name: For summaries. By default that of `h`.
        match_model: Where `link.match_prob` comes from, as for `Chipperfield`; or "none" if `h`
            does not use it. Standard errors allow for estimating it.

    Returns:
        A method for `fit`, `compare`, `fit_batch` and `simulate`.

    Examples:
        >>> def by_chance(eta, link):
        ...     return link.match_prob * link.residual(eta)
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> jl.fit("admitted ~ smoker", links, method=jl.estimator(by_chance)).method
        'by_chance'
    """
    return UserEstimator(match_model, h=h, title=name or getattr(h, "__name__", "custom"))


@dataclass(frozen=True, kw_only=True)
class OptimallyWeighted(MatchWeighted):
    """Σ A*(x) h(x'β, link) = 0, with A* frozen at a consistent pilot. Made by `optimal_weights`."""

    h: IndexFunction
    title: str
    families: ClassVar[tuple[str, ...]] = ("binomial",)

    @property
    def name(self) -> str:
        return self.title

    def instruments(self, links: Links, beta: Array) -> Array:
        """A* of every link, with shape (parameters, moments, links), given their π₀ and π₁."""
        rate = review_rate(links)

        def for_link(link: Links) -> Array:
            return optimal_instrument(self._moment, beta, *_outcomes(link, beta, rate))

        return map_rows(for_link, links)

    def estimate(self, links: Links) -> Fitted:
        model = self.fit_match_model(links)
        links = model.links
        pilot = solve_links(design_corrected, links)
        instruments = self.instruments(links, pilot.params)

        def psi(beta: Array, row: tuple[Links, Array]) -> Array:
            return row[1] @ jnp.atleast_1d(self._moment(beta, row[0]))

        equations = RowEquations(psi, (links, instruments), links.weights)
        root, scores = find_root(equations, pilot.params), None
        if (refit := model.refit) is not None:
            scores = stacked_scores(
                lambda w: RowEquations(psi, (refit(w), instruments), w).total(root.params),
                links.weights,
            )
        estimate = sandwich(equations, root, links.weighting, scores=scores)
        return Fitted(model.vouch(estimate.after(pilot.status)), links.match_prob)

    def _moment(self, beta: Array, link: Links) -> Array:
        return self.h(link.index(beta), link)


def optimal_weights(
    h: IndexFunction, *, name: str | None = None, match_model: str = "auto"
) -> OptimallyWeighted:
    """Make the most precise method that a function of one link allows, for a binary response.

    Its weights are A* = E[∂h/∂β' | x]' E[hh' | x]⁻¹. Since β, π and the review rate fix the whole
    distribution of a link given x, both expectations are sums of six terms.

    Args:
        h: As for `estimator`, with E[h | x] = 0. It may return a vector.
        name: For summaries.
        match_model: As for `estimator`.

    Returns:
        A method for `fit`, `compare`, `fit_batch` and `simulate`.

    Examples:
        >>> def corrected(eta, link):
        ...     return link.corrected(link.match_prob) * link.residual(eta)
        >>> methods = jl.optimal_weights(corrected), jl.estimator(corrected)
        >>> best, plain = (jl.expectations(method, jl.Scenario.design("E")) for method in methods)
        >>> bool(best.dominates(plain))
        True
    """
    title = name or f"optimal({getattr(h, '__name__', 'custom')})"
    return OptimallyWeighted(match_model, h=h, title=title)


def _outcomes(link: Links, beta: Array, rate: Array) -> tuple[Links, Array]:
    """What a link with this x could be: y = 0 or 1, and unreviewed, false or true."""
    mu = link.family.mean(link.index(beta))
    match_prob = jnp.stack([link.match_prob0, link.match_prob1])
    true = prior_match_prob(mu, *match_prob) * jnp.stack([1 - mu, mu])
    either = ratio_or(true, match_prob, 0)
    probs = jnp.concatenate([(1 - rate) * either, rate * (either - true), rate * true])
    copies = jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None], 6, axis=-1), link)
    outcomes = replace(
        copies,
        response=jnp.tile(jnp.arange(2.0), 3),
        review=jnp.repeat(jnp.array([jnp.nan, 0.0, 1.0]), 2),
        review_prob=jnp.full(6, jnp.where(rate > 0, rate, 1)),
    )
    return outcomes.with_match_probs(copies.match_prob0, copies.match_prob1), probs
