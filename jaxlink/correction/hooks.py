"""The finer points of a method, each with a default that suits a new one.

An author seldom needs these. They are grouped by when they are asked.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from jaxlink.correction import thin_review
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.model.glm import FAMILIES, Family
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables

if TYPE_CHECKING:
    from jaxlink.correction.estimator import Estimator


class Rival(NamedTuple):
    """A method with the same limit if an assumption holds, and what to say of the test, by `p`."""

    method: "Estimator"
    test: str
    warning: str


@dataclass(frozen=True)
class Hooks:
    if TYPE_CHECKING:
        accepts: ClassVar[frozenset[str]]

        @property
        def needs_review(self) -> bool: ...

    # When it is named

    name_variants: ClassVar[Mapping[str, Mapping[str, Any]]] = {}  # what may follow a colon

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def label(self) -> str:
        """The name with its main option, as in `chipperfield:known`."""
        return self.name

    # When it is chosen for a call

    families: ClassVar[tuple[str, ...]] = FAMILIES
    # What its `estimate` needs of a model. `Variables`, if it only says how much links count.
    model_kind: ClassVar[type[Variables] | tuple[type[Variables], ...]] = Family
    # Why it cannot use an input that it does not accept, to follow "cannot use ...:".
    rests_on: ClassVar[str] = "it takes each row as one link"
    # `compare` tries it only if this input is given; and columns that it takes without being told.
    only_with: ClassVar[str] = ""
    default_columns: ClassVar[Mapping[str, str]] = {}

    def serves_model(self, model: Variables) -> bool:
        is_listed = model.name in self.families or model.name not in FAMILIES
        return isinstance(model, self.model_kind) and is_listed

    def with_settings(self, model: Variables, given: set[str], **settings: object) -> Self:
        """The method for a call with these inputs, all of which it accepts."""
        return replace(self, **settings)

    @property
    def match_source(self) -> str | None:
        """Where π comes from, for a method that weighs links by it."""
        return getattr(self, "match_model", None)

    @property
    def match_formula(self) -> str | None:
        """The terms of a model of match status, which a table's columns must supply."""
        source = self.match_source or ""
        return source if "~" in source else getattr(self, "prior_model", None)

    @property
    def takes_predictors(self) -> bool:
        return "prior_model" in self.accepts

    # When its data are prepared

    is_correction: ClassVar[bool] = True
    # Whether it takes safe links as outside the review, and decisions between 0 and 1.
    weighs_by_design: ClassVar[bool] = False
    # Whether it learns what a false link brings from all links, those outside a subgroup too.
    uses_strangers: ClassVar[bool] = False
    # A scenario tells such a method its true rates, and its equations are no sum over links.
    rests_on_blocks: ClassVar[bool] = False

    @property
    def levels(self) -> bool:
        """Whether its counts are levelled, to stand for all records."""
        return False

    def standing_for(self, population: str) -> Self:
        """The method for the option `stands_for`."""
        return self

    def review_use(self, sample: Sample) -> Literal["links", "rates", None]:
        """Whether the estimate rests on the reviewed links themselves, or on rates from them."""
        return "links" if self.needs_review else None

    def settled_on(self, sample: Sample) -> tuple[Self, Sample]:
        """Refuse data that will not do, and make any automatic choice, before compiling."""
        if self.needs_review:
            thin_review.require_decisions(self.name, sample)
        if sample.match_design is not None:
            raise JaxlinkError(
                "prior_model describes a link before its response is seen: leave the response out."
            )
        # The terms are now columns, so fits that differ only in their names share a kernel.
        unnamed: dict[str, Any] = {"prior_model": None} if getattr(self, "prior_model", 0) else {}
        return replace(self, **unnamed), sample

    # When it is run

    gathers_review: ClassVar[bool] = False  # so that it gains from `Links.most_reviewed`
    first_step: ClassVar[str] = "naive"  # methods with the same one are compiled together

    @property
    def reads_covariates(self) -> bool:
        return True

    def batch_arrays(
        self, arrays: Mapping[str, np.ndarray], model: Variables
    ) -> dict[str, np.ndarray]:
        """More arrays for `fit_batch`, which only the host can work out."""
        return {}

    @property
    def fallback(self) -> "Estimator | None":
        """What to fit in place of this one where a cell turns out to be empty."""
        return None

    @property
    def with_sure_weights(self) -> "Estimator | None":
        """Its form that lets sure links count for more, which also tests the score."""
        return None

    def rival_on(self, sample: Sample) -> Rival | None:
        return None

    def failure_in_words(self, status: Status) -> str:
        """For a failure that collinearity or separation does not explain."""
        way_out = "Try fewer terms, or rescale any that have extreme values."
        if self.needs_review:
            way_out = "The review may be too small for this many terms: drop some, or review more."
        if status == Status.NOT_FINITE:
            way_out += " An estimating function of your own must be finite for every link."
        return f"{self.name} did not converge: {status.meaning}. {way_out}"
