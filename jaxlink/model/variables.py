"""The columns that an estimand reads, and what they say of which links are false."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.factored import Factored
from jaxlink.engine.rows import standardise
from jaxlink.inputs import Input
from jaxlink.model.evidence import Evidence, binary_evidence, evidence_from, normal_evidence
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample
from jaxlink.model.smoother import Smoother

_LEAST_SHARE = 1e-6  # so that a group with one response has finite log odds


class Variables:
    """It must be hashable, so that it compiles once. A `Model` adds equations to solve."""

    name = "totals"
    response: tuple[Input, ...]  # its columns; with several, `links.response` has a row for each
    written_as = ""  # the function that names those columns in a formula, and so picks this
    ratio_name: str | None = None  # what exp(coefficient) is called
    is_binary = False
    takes_intercept = True
    has_index = False  # whether it has parameters, and those are the coefficients of `links.x`
    stands_for_all = False  # whether unlinked records count, whatever the method
    informs_links = True  # whether its values help to tell true links from false
    takes_weights = False  # whether sure links may count for more, as they may in equations
    has_runaway_mean = False  # whether one row's fitted mean can outweigh all the others
    own_parts = 0  # leading parts of the response that are the record's own, unless one is told
    takes_frequencies = True  # if not, a row is repeated as often as it counts
    options: ClassVar[frozenset[str]] = frozenset()  # the inputs of a model that it can use
    # Of a row about its index, in NumPy.
    information: Callable[[np.ndarray], np.ndarray] = staticmethod(np.ones_like)

    def evidence(self, links: Links, beta: Array | None, true_link_weights: Array) -> Evidence:
        """What each response says of its link, for a working model. `beta` is a model's fit."""
        return evidence_from(jnp.zeros_like(links.frequency), None)

    def entry(self, links: Links) -> Array | None:
        """When each row came under observation, if it has such a time."""
        return None

    def with_options(self, parts: int, **options: Any) -> Any:
        """For a response of so many columns, and for these of its options."""
        return self

    def arrange(self, links: Links) -> Any:
        """What it needs of the links whatever they count, kept as `links.arrangement`."""
        return None

    def row_order(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """The order that `arrange` would sort the rows into, since NumPy sorts much faster."""
        return None

    def sized_for(self, arrays: Mapping[str, np.ndarray]) -> "Variables":
        """The same, told any bound on these arrays that lets its kernel do less."""
        return self

    def broken_response(self, parts: Any) -> Iterator[tuple[str, Any, Any]]:
        """Rules between a response's columns: the words, some values, and the rows that fail."""
        yield from ()

    def require_usable(self, sample: Sample) -> None:
        """Refuse a table from which no method could estimate anything."""
        return

    def facts_on(self, sample: Sample) -> list[tuple[str, str]]:
        return []

    def notes_on(self, sample: Sample, details: Mapping[str, np.ndarray]) -> Iterator[str]:
        yield from ()


@dataclass(frozen=True)
class Listed(Variables):
    """Columns with no model between them, which say nothing of the links."""

    response: tuple[Input, ...] = ()
    stands_for_all: bool = False
    own_parts: int = 0
    takes_weights: bool = False

    informs_links = False


@dataclass(frozen=True)
class InGroups(Variables):
    """One number, which a false link takes away from the mean of its record's group."""

    is_binary: bool = False

    def evidence(self, links: Links, beta: Array | None, true_link_weights: Array) -> Evidence:
        y, mean = links.response, group_means(links, links.response, true_link_weights)
        if not self.is_binary:
            return normal_evidence(y, mean, links.frequency, true_link_weights)
        mean = jnp.clip(mean, _LEAST_SHARE, 1 - _LEAST_SHARE)
        return binary_evidence(y, jnp.log(mean / (1 - mean)), links.frequency)


@dataclass(frozen=True)
class InLevels(Variables):
    """A category, as the dummy of each level. Some levels are commoner in some groups."""

    def evidence(self, links: Links, beta: Array | None, true_link_weights: Array) -> Evidence:
        dummies, weights = links.response, links.weights
        in_group = _smoother(links, true_link_weights).explained(Factored(dummies), weights)
        own = jnp.sum(dummies * in_group.dense(), axis=0)  # type: ignore[attr-defined]
        overall = (dummies @ weights / jnp.sum(weights)) @ dummies
        log_ratio = jnp.log(jnp.maximum(own, _LEAST_SHARE) / jnp.maximum(overall, _LEAST_SHARE))
        return evidence_from(log_ratio, jnp.vstack([log_ratio, dummies]))


def group_means(links: Links, values: Array, true_link_weights: Array) -> Array:
    """Where `links.x` is an intercept and the groups' dummies."""
    return _smoother(links, true_link_weights).fitted(values, links.weights)


def _smoother(links: Links, true_link_weights: Array) -> Smoother:
    x = jnp.concatenate([links.x[:1], standardise(links.x[1:], links.frequency)])
    trust = true_link_weights / jnp.where(links.frequency > 0, links.frequency, 1)
    return Smoother.of(Factored(x), trust, links.weights)
