"""What a method is, and the two calls through which most of them reach the engine."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import Equations
from jaxlink.engine.newton import Root
from jaxlink.engine.roots import find_root, root_at
from jaxlink.engine.status import Status
from jaxlink.engine.variance import Estimate, sandwich, stacked_scores
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import RECORD_INPUTS, SURVEY_INPUTS
from jaxlink.linkage.further import FURTHER_ARRAYS
from jaxlink.methods import thin_review
from jaxlink.model.counts import Counts, Effects
from jaxlink.model.glm import FAMILIES, Family, index_equations
from jaxlink.model.links import Links
from jaxlink.model.records import (
    arrangement_of,
    face_value,
    for_records,
    has_one_true_link_at_most,
    has_rivals,
    model_rows,
    only_links,
    only_subgroup,
    uncorrected,
)
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables
from jaxlink.runtime.precision import full_precision
from jaxlink.runtime.sharing import once

# What the built-in methods report beside their estimates. Each is None where a method has none.


class Details(NamedTuple):
    # From a method with a model of the errors
    mismatch_rate: float | None
    dispersion: float | None
    level_error: float | None  # of the mixture's log odds of a true link
    prior_params: np.ndarray | None  # the mixture's model of those, and its covariance
    prior_cov: np.ndarray | None

    # From augmented
    score_scale: int | None  # what the score seems to be, as a `Scale`
    trust: float | None  # how much of the weights that favour sure links was kept
    tilted_gap: np.ndarray | None  # the move if they counted for more, above its covariance
    by_model: np.ndarray | None  # the coefficients if each link counted as π
    if_safe_false: np.ndarray | None  # and if some safe links were false
    review_noise: np.ndarray | None  # the variance of each link's count

    # Where the links stand for all records
    link_weight: np.ndarray | None  # how many each true link stands for
    link_count: np.ndarray | None  # how much each link counts, with that


# What a method is


_ON_ERRORS = (
    *("review", "review_prob", "reviewer_accuracy", "score", "safe", "safe_false_rate"),
    *("predictors", "mismatch_rate", "block", "audit_size", "cell", "match_design"),
    *("match_prob", "match_prob0", "match_prob1", "stranger_mean", *FURTHER_ARRAYS),
    *("own", "own_levels", "pilot_x", "pilot_response", "pilot_family"),
)
# Leverages up to the first change no error, and those beyond the second are allowed for in full.
_SOME_LEVERAGE, _MUCH_LEVERAGE, _MOST_LEVERAGE = 0.05, 0.1, 0.9

IndexFunction = Callable[[Array, Links], Array]


class Fitted(NamedTuple):
    """What `Estimator.estimate` returns.

    Attributes:
        estimate: The result of `solve_links`.
        match_prob: Each link's probability of being true, given all but its own review.
        details: Any other arrays, which `notes_on` finds in `outcome.details`.
        naive: The uncorrected estimate, from a method that fits it on the way.
        per_link: Details that have a value for each link.
    """

    estimate: Estimate
    match_prob: Array | None = None
    details: dict[str, Array] | None = None
    naive: Estimate | None = None
    per_link: dict[str, Array] | None = None


class Outcome(NamedTuple):
    """A fit on the host. Values per link follow the rows of the sample."""

    params: np.ndarray
    cov: np.ndarray
    status: int = 0
    details: Mapping[str, np.ndarray] = {}
    naive: tuple[np.ndarray, np.ndarray] | None = None
    match_prob: np.ndarray | None = None
    influence: np.ndarray | None = None

    @property
    def known(self) -> Details:
        """Those of its details that jaxlink's own methods give."""
        return Details._make(map(self.details.get, Details._fields))


NO_OUTCOME = Outcome(np.zeros(0), np.zeros((0, 0)))  # to describe links that no method has fitted


# The finer points of a method, each with a default that suits a new one.
#
# An author seldom needs these. They are grouped by when they are asked.


# JOINED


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


@dataclass(frozen=True)
class Estimator(Hooks):
    """A method of correction. Subclass it as a frozen dataclass, whose fields are its options.

    Write `counts` if the method only says how much each link counts: it then serves every estimand
    and every kind of record. Otherwise write `estimate`. The other members here are all that most
    methods need, and `Hooks` has the rest.

    Examples:
        A method that keeps the links with a high score:

        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Threshold(jl.Estimator):
        ...     lowest: float = 4.0
        ...     accepts = jl.Estimator.accepts | {"score"}
        ...     needs_review = False
        ...
        ...     def counts(self, links):
        ...         return jl.Counts(1.0 * (links.score >= self.lowest), links.weighting)
        >>> table = jl.example_links()
        >>> jl.fit("admitted ~ smoker", table, method=Threshold(), score="match_weight").method
        'threshold'
    """

    # The optional inputs that the method can use. Giving it any other as a keyword is an error.
    accepts: ClassVar[frozenset[str]] = SURVEY_INPUTS | {"offset"}

    def __init_subclass__(cls) -> None:
        only_counts = cls.estimate is Estimator.estimate and cls.counts is not Estimator.counts
        if only_counts and not cls.rests_on_blocks:
            cls.accepts, cls.model_kind = cls.accepts | RECORD_INPUTS, Variables

    @property
    def needs_review(self) -> bool:
        """Whether a fit with no clerical review is refused."""
        return True

    def counts(self, links: Links) -> Counts | None:
        """How much each link counts, or None if the method is not of that kind."""
        return None

    def estimate(self, links: Links) -> Fitted:
        """Fit one data set. This is traced, so failure is a status and never an exception."""
        if (counts := self.counts(links)) is None:
            raise JaxlinkError(f"{type(self).__name__} must have either counts or estimate.")
        return fit_counted(links, counts, levels=self.levels)

    def notes_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        """Its lines of the summary."""
        yield from ()

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        """Its reasons to doubt a fit."""
        if self.review_use(sample):
            yield from thin_review.cautions(sample)
            yield from thin_review.scarce_true_links(sample, outcome.match_prob)


def as_seen_by(estimator: Estimator, links: Links) -> Links:
    levels = estimator.levels and not links.many_links
    if links.unlinked_response is None and links.link_predictors is None and not levels:
        links = once(only_links, links)
    links = once(Links.with_safe_unseen, links) if estimator.weighs_by_design else links
    links = once(Links.with_review_prob, links)
    if not (estimator.uses_strangers or (levels and links.subgroup_is_brought)):
        links = once(only_subgroup, links)
    return replace(links, arrangement=once(arrangement_of, _without_review(links)))


def naive_fit(links: Links) -> Estimate:
    """With no correction at all. Methods that start from it share it."""
    return once(solve_counted, once(uncorrected, _without_review(links)))


def _without_review(links: Links) -> Links:
    """Without the inputs that say which links are false, in which methods differ."""
    absent: dict[str, Any] = dict.fromkeys(_ON_ERRORS)
    return replace(links, **absent, unequal_review=False, most_reviewed=None)


def require_review(estimator: Estimator, has_review: bool) -> None:
    if estimator.needs_review and not has_review:
        raise JaxlinkError(
            f"{estimator.name} needs a clerical review: give review (--review), which is 1 for a "
            "true link, 0 for a false one and missing where not reviewed."
        )


def counts_of(estimator: Estimator, links: Links, what: str) -> Counts:
    """For `what` follows from counts alone, such as a curve."""
    if (counts := estimator.counts(links)) is None:
        raise JaxlinkError(
            f"{estimator.label} gives no {what}. Choose augmented, reviewed or naive."
        )
    if estimator.rests_on_blocks:  # Its unmixing has allowed for the records already.
        return counts
    return for_records(links, counts, levels=estimator.levels)


@full_precision
def run_estimator(estimator: Estimator, links: Links) -> Fitted:
    """`estimator.estimate`, with the defaults and the checks that all methods share."""
    require_review(estimator, links.review is not None)
    links = as_seen_by(estimator, links)
    fitted = once(type(estimator).estimate, estimator, links)
    if links.record is not None:
        is_valid = has_one_true_link_at_most(links)
        fitted = fitted._replace(estimate=fitted.estimate.requiring(is_valid, Status.INVALID_DATA))
    if not estimator.needs_review:
        return fitted
    has_true_link = jnp.sum((links.review > 0) * links.frequency) > 0
    return fitted._replace(estimate=fitted.estimate.requiring(has_true_link, Status.NO_REVIEW))


class Solved(NamedTuple):
    """A fit to some counts, with its steps. All but the estimate are in the equations' terms."""

    estimate: Estimate
    rows: Links  # those that the equations hold
    equations: Equations
    root: Root
    effects: Effects  # of each link on the equations, before any levelling
    meat: Array
    per_link: dict[str, Array]


def solve_model(links: Links, counts: Counts, start: Array | None = None) -> Solved:
    """Counts, effects, variance: the links' model, whatever it is, with counts for all records."""
    model, states = links.model, model_rows(links)
    start = model.start(links) if start is None else start
    rows, counted, left_out = states.links, states.counts(counts.value), {}
    if counts.noise is not None:
        rows, left_out = model.without_noisy_part(rows, states.noisy_counts(counts), start)
    equations = model.equations(rows, counted)
    root = find_root(equations, start)

    scores = model.unit_scores(rows, counted, root.params)
    effects = states.effects(scores)
    leverage = None if counts.noise is None else model.leverage(rows, equations, root)
    unshrunk = effects if leverage is None else states.effects(scores.times(_unshrinking(leverage)))
    spread = counts.spread(unshrunk)
    meat = spread.variance(links.weighting)
    estimate = sandwich(equations, root, links.weighting, scores=spread.seen.dense(), meat=meat)  # type: ignore[attr-defined]

    per_link = {name: states.per_link(values) for name, values in left_out.items()}
    if counts.levellings and counts.scale is not None:
        per_link |= {"link_weight": counts.scale, "link_count": counts.value}
    return Solved(
        estimate=estimate.after(counts.status),
        rows=rows,
        equations=equations,
        root=root,
        effects=effects,
        meat=meat,
        per_link=per_link,
    )


def _unshrinking(leverage: Array) -> Array:
    """A link with much leverage h hides its own residual, which 1/(1 − h) restores, as in HC3."""
    allowed = jnp.clip((leverage - _SOME_LEVERAGE) / (_MUCH_LEVERAGE - _SOME_LEVERAGE), 0, 1)
    return 1 / (1 - allowed * jnp.minimum(leverage, _MOST_LEVERAGE))


def solve_counted(
    links: Links, counts: Array | None = None, start: Array | None = None
) -> Estimate:
    """The same for counts that are taken as known. By default each link counts once."""
    if counts is None and links.linked is None and not has_rivals(links):
        equations = links.model.equations(links, None)
        root = find_root(equations, links.model.start(links) if start is None else start)
        return sandwich(equations, root, links.weighting)
    known = Counts(face_value(links) if counts is None else counts, links.weighting)
    return solve_model(links, for_records(links, known), start).estimate


def refitted_pilot(links: Links, counts: Array, pilot: Array | None) -> Array | None:
    return None if pilot is None else solve_counted(uncorrected(links), counts, pilot).params


def fit_counted(links: Links, counts: Counts, *, levels: bool = False) -> Fitted:
    """For a method that has nothing to report but its counts."""
    solved = solve_model(links, for_records(links, counts, levels=levels))
    return Fitted(solved.estimate, per_link=solved.per_link)


def solve_links(
    h: IndexFunction,
    links: Links,
    *,
    multiplier: Array | None = None,
    refit: Callable[[Array], Links] | None = None,
    start: Array | None = None,
    at: Array | None = None,
) -> Estimate:
    """Solve Σ multiplier · x · h(x'β + offset, link) = 0, inside a method's `estimate`.

    Args:
        h: A function of the linear predictor and one link, which returns one number.
        links: All the links.
        multiplier: A further weight for each link, which is taken as fixed.
        refit: Where `links` holds estimates, such as match probabilities, a function of row weights
            that returns the links with those estimated again. The variance then allows for them.
        start: Starting values.
        at: Coefficients at which to take the sandwich, with nothing solved.

    Returns:
        The estimate and its sandwich, to put in a `Fitted`.

    Examples:
        >>> class TrueLinks(jl.Estimator):
        ...     def estimate(self, links):
        ...         def h(eta, link):
        ...             return link.review_weight * link.matched * link.residual(eta)
        ...
        ...         return jl.Fitted(jl.solve_links(h, links))
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> own = jl.fit("admitted ~ age", links, method=TrueLinks())
        >>> np.allclose(own.bse, jl.fit("admitted ~ age", links, method="reviewed").bse)
        True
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
