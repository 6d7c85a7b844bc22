"""Estimators that weigh links by match probabilities: the base, and a user's own."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp

from jaxlink.engine.problem import tracing_errors
from jaxlink.errors import JaxlinkError
from jaxlink.linkage import match_models
from jaxlink.linkage.estimator import Estimator, Fitted, IndexFunction, solve_links
from jaxlink.linkage.links import Links
from jaxlink.linkage.match_models import MatchModel

MATCH_MODELS = ("auto", "known", "cells", "model")


@dataclass(frozen=True)
class MatchWeighted(Estimator):
    """`match_model` says where π comes from: "known", "cells", "model" or a formula.

    "auto" takes cells where the data allow and the model otherwise.
    """

    match_model: str = "auto"
    accepts: ClassVar[frozenset[str]] = Estimator.accepts | {"match_prob", "match_model"}
    match_models: ClassVar[tuple[str, ...]] = MATCH_MODELS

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
            return match_models.by_cells(links)
        return match_models.by_regression(links)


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

        def scalar(eta: jnp.ndarray, link: Links) -> jnp.ndarray:
            with tracing_errors(self.name):
                value = self.h(eta, link)
            if jnp.shape(value) != ():
                raise JaxlinkError(
                    f"{self.name} returns shape {jnp.shape(value)} for one link. It must return "
                    "one number, which is then multiplied by the link's x."
                )
            return value

        estimate = model.vouch(solve_links(scalar, model.links, refit=model.refit))
        return Fitted(estimate, model.links.match_prob)


def estimator(h: IndexFunction, *, name: str | None = None, match_model: str = "auto") -> Estimator:
    """Make a method for `fit`, `fit_batch` and `simulate` that solves Σ x · h(x'β, link) = 0.

    The link's match probabilities come from `match_model`, and standard errors allow for
    estimating them. Pass "none" if `h` does not use them.
    """
    return UserEstimator(match_model, h=h, title=name or getattr(h, "__name__", "custom"))
