"""What an estimator is, and the one call through which most of them reach the engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlink.engine.index import IndexEquations
from jaxlink.engine.precision import full_precision
from jaxlink.engine.roots import find_root, root_at
from jaxlink.engine.rows import weighted_mean
from jaxlink.engine.status import Status
from jaxlink.engine.variance import Estimate, sandwich, stacked_scores
from jaxlink.errors import JaxlinkError
from jaxlink.linkage.families import FAMILIES
from jaxlink.linkage.links import Links

IndexFunction = Callable[[Array, Links], Array]


class Fitted(NamedTuple):
    estimate: Estimate
    match_prob: Array | None = None  # P(true link) given all but the link's own review
    details: dict[str, Array] | None = None
    naive: Estimate | None = None  # from a method that fits it on the way


@dataclass(frozen=True)
class Estimator(ABC):
    """A method, with its options. It is hashable, so each one compiles once."""

    # The optional inputs that the method can use. Giving it any other is an error.
    accepts: ClassVar[frozenset[str]] = frozenset({"offset", "sampling_weights", "cluster"})
    families: ClassVar[tuple[str, ...]] = tuple(FAMILIES)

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


@full_precision
def run_estimator(estimator: Estimator, links: Links) -> Fitted:
    """`estimator.estimate`, with the defaults and the checks that all methods share."""
    if estimator.needs_review and links.review is None:
        raise JaxlinkError(
            f"{estimator.name} needs a clerical review: give review (--review), which is 1 for a "
            "true link, 0 for a false one and missing where not reviewed."
        )
    fitted = estimator.estimate(links.with_review_prob())
    if not estimator.needs_review:
        return fitted
    has_true_link = jnp.sum(links.matched * links.frequency) > 0
    return fitted._replace(estimate=fitted.estimate.requiring(has_true_link, Status.NO_REVIEW))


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
        root = find_root(equations, null_start(links) if start is None else start)
    else:
        root = root_at(equations, at)
    if refit is None:
        return sandwich(equations, root, links.weighting)
    scores = stacked_scores(
        lambda weights: equations.total_with(root.params, (refit(weights), multiplier), weights),
        links.weights,
    )
    return sandwich(equations, root, links.weighting, scores=scores)


def index_equations(
    h: IndexFunction, links: Links, multiplier: Array | None = None
) -> IndexEquations:
    """The engine's form of Σ multiplier · x · h(x'β + offset, link)."""

    def term(index: Array, row: tuple[Links, Array | None]) -> Array:
        link, factor = row
        value = h(index if link.offset is None else index + link.offset, link)
        return value if factor is None else factor * value

    return IndexEquations(term, links.x, (links, multiplier), links.weights)


def null_start(links: Links) -> Array:
    """The fit with no covariates, which puts the search on the scale of the response."""
    start = jnp.zeros(links.x.shape[0], links.x.dtype)
    if not links.has_intercept:
        return start
    level = links.family.link(weighted_mean(links.response, links.weights))
    if links.offset is not None:
        level -= weighted_mean(links.offset, links.weights)
    return start.at[0].set(jnp.where(jnp.isfinite(level), level, 0))
