"""What a method is, and the two calls through which most of them reach the engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.correction import thin_review
from jaxlink.engine.roots import find_root, root_at
from jaxlink.engine.status import Status
from jaxlink.engine.variance import Estimate, sandwich, stacked_scores
from jaxlink.errors import JaxlinkError
from jaxlink.model.glm import FAMILIES, Family, index_equations
from jaxlink.model.links import Links
from jaxlink.model.model import Counts, Model
from jaxlink.model.records import (
    arrangement_of,
    counts_at_face_value,
    has_one_true_link_at_most,
    model_rows,
    only_links,
    uncorrected,
)
from jaxlink.model.sample import Sample
from jaxlink.runtime.precision import full_precision
from jaxlink.runtime.sharing import once

_ON_ERRORS = (
    *("review", "review_prob", "reviewer_accuracy", "score", "safe", "safe_false_rate"),
    *("predictors", "mismatch_rate", "block", "audit_size", "cell", "match_design"),
    *("match_prob", "match_prob0", "match_prob1"),
)
IndexFunction = Callable[[Array, Links], Array]


class Fitted(NamedTuple):
    """What `Estimator.estimate` returns: the result of `solve_links`, and anything more."""

    estimate: Estimate
    match_prob: Array | None = None  # P(true link) given all but the link's own review
    details: dict[str, Array] | None = None
    naive: Estimate | None = None  # from a method that fits it on the way
    per_link: dict[str, Array] | None = None  # details that have a value for each link


class Outcome(NamedTuple):
    """A fit on the host. Values per link follow the rows of the sample."""

    params: np.ndarray
    cov: np.ndarray
    status: int = 0
    details: Mapping[str, np.ndarray] = {}
    naive: tuple[np.ndarray, np.ndarray] | None = None
    match_prob: np.ndarray | None = None
    influence: np.ndarray | None = None


class Rival(NamedTuple):
    """A method with the same limit if an assumption holds, and what to say of the test, by `p`."""

    method: "Estimator"
    test: str
    warning: str


@dataclass(frozen=True)
class Estimator(ABC):
    """A method, with its options. Subclass it as a frozen dataclass, and write `estimate`.

    It is hashable, so each one compiles once.
    """

    # The optional inputs that the method can use. Giving it any other is an error.
    accepts: ClassVar[frozenset[str]] = frozenset({"offset", "sampling_weights", "cluster"})
    families: ClassVar[tuple[str, ...]] = FAMILIES
    # `Model` if it only says how much links count. Otherwise, what more it needs of one.
    model_kind: ClassVar[type[Model] | tuple[type[Model], ...]] = Family
    name_variants: ClassVar[Mapping[str, Mapping[str, Any]]] = {}  # what may follow a colon
    is_correction: ClassVar[bool] = True
    # Whether it takes safe links as outside the review, and decisions between 0 and 1.
    weighs_by_design: ClassVar[bool] = False
    gathers_review: ClassVar[bool] = False  # so that it gains from `Links.most_reviewed`
    first_step: ClassVar[str] = "naive"  # methods with the same one are compiled together
    # `compare` tries it only if this input is given; and columns that it takes without being told.
    only_with: ClassVar[str] = ""
    default_columns: ClassVar[Mapping[str, str]] = {}
    # A scenario tells such a method its true rates, and its equations are no sum over links.
    rests_on_blocks: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def label(self) -> str:
        """The name with its main option, as in `chipperfield:known`."""
        return self.name

    @property
    def needs_review(self) -> bool:
        return True

    @property
    def fallback(self) -> "Estimator | None":
        """What to fit in place of this one where a cell turns out to be empty."""
        return None

    @abstractmethod
    def estimate(self, links: Links) -> Fitted:
        """Fit one data set. This is traced, so failure is a status and never an exception."""

    def counts(self, links: Links) -> Counts | None:
        """For a method that only says how much each link counts. Survival curves need it."""
        return None

    def serves_model(self, model: Model) -> bool:
        is_listed = model.name in self.families or model.name not in FAMILIES
        return isinstance(model, self.model_kind) and is_listed

    def with_settings(self, model: Model, given: set[str], **settings: Any) -> "Estimator":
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

    @property
    def reads_covariates(self) -> bool:
        return True

    def batch_arrays(self, arrays: Mapping[str, np.ndarray], model: Model) -> dict[str, np.ndarray]:
        """More arrays for `fit_batch`, which only the host can work out."""
        return {}

    def review_use(self, sample: Sample) -> Literal["links", "rates", None]:
        """Whether the estimate rests on the reviewed links themselves, or on rates from them."""
        return "links" if self.needs_review else None

    def settled_on(self, sample: Sample) -> tuple["Estimator", Sample]:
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

    def rival_on(self, sample: Sample) -> Rival | None:
        return None

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        if self.review_use(sample):
            yield from thin_review.cautions(sample)
            yield from thin_review.scarce_true_links(sample, outcome.match_prob)

    def notes_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        """Its lines of the summary."""
        if sample.unequal_review:
            yield "The review has unequal probabilities, and the estimates correct for that."

    def failure_in_words(self, status: Status) -> str:
        """For a failure that collinearity or separation does not explain."""
        way_out = "Try fewer terms, or rescale any that have extreme values."
        if self.needs_review:
            way_out = "The review may be too small for this many terms: drop some, or review more."
        if status == Status.NOT_FINITE:
            way_out += " An estimating function of your own must be finite for every link."
        return f"{self.name} did not converge: {status.meaning}. {way_out}"


def as_seen_by(estimator: Estimator, links: Links) -> Links:
    if links.unlinked_response is None and links.link_predictors is None:
        links = once(only_links, links)
    links = once(Links.with_safe_unseen, links) if estimator.weighs_by_design else links
    links = once(Links.with_review_prob, links)
    return replace(links, arrangement=once(arrangement_of, _without_review(links)))


def naive_fit(links: Links) -> Estimate:
    """With no correction at all. Methods that start from it share it."""
    return once(solve_counted, uncorrected(_without_review(links)))


def _without_review(links: Links) -> Links:
    """Without the inputs that say which links are false, in which methods differ."""
    absent: dict[str, Any] = dict.fromkeys(_ON_ERRORS)
    return replace(links, **absent, unequal_review=False, most_reviewed=None)


@full_precision
def run_estimator(estimator: Estimator, links: Links) -> Fitted:
    """`estimator.estimate`, with the defaults and the checks that all methods share."""
    if estimator.needs_review and links.review is None:
        raise JaxlinkError(
            f"{estimator.name} needs a clerical review: give review (--review), which is 1 for a "
            "true link, 0 for a false one and missing where not reviewed."
        )
    links = as_seen_by(estimator, links)
    fitted = once(type(estimator).estimate, estimator, links)
    if links.record is not None:
        is_valid = has_one_true_link_at_most(links)
        fitted = fitted._replace(estimate=fitted.estimate.requiring(is_valid, Status.INVALID_DATA))
    if not estimator.needs_review:
        return fitted
    has_true_link = jnp.sum((links.review > 0) * links.frequency) > 0
    return fitted._replace(estimate=fitted.estimate.requiring(has_true_link, Status.NO_REVIEW))


def solve_counted(
    links: Links,
    counts: Array | None = None,
    start: Array | None = None,
    recount: Callable[[Array], Array] | None = None,
) -> Estimate:
    """Fit the links' model, whatever it is, with each link counting this much.

    Where the counts hold estimates, `recount(weights)` gives them under other weights.
    """
    counts = counts_at_face_value(links) if counts is None else counts
    rows, model = model_rows(links, counts), links.model
    equations = model.equations(rows.links, rows.counts(counts))
    root = find_root(equations, model.start(links) if start is None else start)
    if rows.scale is None and recount is None:
        return sandwich(equations, root, links.weighting)
    effects = rows.effects(model.unit_scores(rows.links, rows.counts(counts), root.params))
    scores = effects.at(jnp.ones_like(links.frequency) if counts is None else counts).dense()
    if recount is not None:
        totals = effects.unit.times(links.weights).dense()
        scores += stacked_scores(lambda weights: totals @ recount(weights), links.weights)
    return sandwich(equations, root, links.weighting, scores=scores).after(rows.status)


def fit_counted(links: Links, counts: Array | None) -> Fitted:
    """For a method that has nothing to report but its counts."""
    counts = counts_at_face_value(links) if counts is None else counts
    return Fitted(solve_counted(links, counts), per_link=model_rows(links, counts).details)


def solve_links(
    h: Callable[[Array, Any], Array],
    links: Links,
    *,
    multiplier: Array | None = None,
    refit: Callable[[Array], Links] | None = None,
    start: Array | None = None,
    at: Array | None = None,
) -> Estimate:
    """Solve Σ multiplier · x · h(x'β + offset, link) = 0, and give its sandwich.

    Where `links` holds estimates, such as match probabilities, `refit(weights)` must return the
    links with those estimated under other weights. The variance then allows for them.
    With `at`, nothing is solved: the sandwich is taken at those coefficients.
    """
    equations = index_equations(h, links, multiplier)
    if at is None:
        root = find_root(equations, links.model.start(links) if start is None else start)
    else:
        root = root_at(equations, at)
    if refit is None:
        return sandwich(equations, root, links.weighting)
    scores = stacked_scores(
        lambda weights: equations.total_with(root.params, (refit(weights), multiplier), weights),
        links.weights,
    )
    return sandwich(equations, root, links.weighting, scores=scores)
