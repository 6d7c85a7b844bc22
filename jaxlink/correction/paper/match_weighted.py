"""Estimators that weigh links by match probabilities."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from jaxlink.correction import thin_review
from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.correction.paper import match_models
from jaxlink.correction.paper.cells import batch_cells, cell_codes, empty_cell
from jaxlink.correction.paper.match_models import MatchModel
from jaxlink.errors import JaxlinkError
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables
from jaxlink.runtime.sharing import once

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
