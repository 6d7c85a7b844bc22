"""What a correction, and the analysis around it, may ask of any model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored
from jaxlink.escaping import listed
from jaxlink.inputs import Input
from jaxlink.model.counts import RowCounts
from jaxlink.model.evidence import Evidence, normal_evidence

if TYPE_CHECKING:  # They hold a model in turn.
    from jaxlink.model.links import Links
    from jaxlink.model.sample import Sample


class Model(ABC):
    """What is estimated among true links. It must be hashable, so that it compiles once.

    A correction only says how much each link counts. The equations need not be a sum of terms that
    each see one link: they may share risk sets, or hold several states of a record.
    """

    name: str
    response: tuple[Input, ...]  # its columns; with several, `links.response` has a row for each
    mean: Callable[[Array], Array]  # a true link's prediction, from its index
    written_as = ""  # the function that names those columns in a formula, and so picks this model
    ratio_name: str | None = None  # what exp(coefficient) is called
    is_binary = False
    takes_intercept = True
    has_index = True  # whether its parameters are the coefficients of `links.x`
    has_covariates = True  # whether `links.x` holds all that its response is modelled on
    stands_for_all = False  # whether unlinked records count, even with nothing to weight links by
    informs_links = True  # whether its estimates help to tell true links from false
    takes_frequencies = True  # if not, a row is repeated as often as it counts
    options: ClassVar[frozenset[str]] = frozenset()  # the inputs of a model that it can use
    # Of a row about its index, in NumPy.
    information: Callable[[np.ndarray], np.ndarray] = staticmethod(np.ones_like)

    @property
    def in_words(self) -> str:
        """To start a sentence of a paper."""
        is_a_person = self.name in ("poisson", "gaussian")
        return f"A {self.name.capitalize() if is_a_person else self.name} regression"

    @abstractmethod
    def equations(self, links: "Links", counts: Array | None) -> Equations:
        """The estimating equations when each link counts this much, which may be below zero."""

    @abstractmethod
    def observed_and_fitted(self, links: "Links", beta: Array) -> tuple[Array, Array]:
        """One roughly normal number that sums up each response, and its mean on a true link."""

    def evidence(self, links: "Links", beta: Array, true_link_weights: Array) -> Evidence:
        """What each response says of its link, for a working model."""
        summed_up = self.observed_and_fitted(links, beta)
        return normal_evidence(*summed_up, links.frequency, true_link_weights)

    def entry(self, links: "Links") -> Array | None:
        """When each row came under observation, if the model has that. It is given, as x is."""
        return None

    def with_options(self, parts: int, **options: Any) -> "Model":
        """The model for a response of so many columns, and for these of its options."""
        return self

    def arrange(self, links: "Links") -> Any:
        """What its equations need of the links whatever they count, kept as `links.arrangement`."""
        return None

    def row_order(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """The order that `arrange` would sort the rows into, since NumPy sorts much faster."""
        return None

    def sized_for(self, arrays: Mapping[str, np.ndarray]) -> "Model":
        """The same model, told any bound on these arrays that lets its kernel do less."""
        return self

    def unit_scores(self, links: "Links", counts: Array | None, params: Array) -> Factored:
        """Each link's score if it counted once, and the others as they do."""
        return self.equations(links, None).factored_scores(params)

    def steadied(
        self, links: "Links", counts: RowCounts, beta: Array
    ) -> tuple["Links", dict[str, Array]]:
        """The links without any part that these counts are too noisy for, and details of that."""
        return links, {}

    def broken_response(self, parts: Any) -> Iterator[tuple[str, Any, Any]]:
        """Rules between a response's columns: the words, some values, and the rows that fail."""
        yield from ()

    def require_usable(self, sample: "Sample") -> None:
        """Refuse a table that no method could fit."""
        return

    def facts_on(self, sample: "Sample") -> list[tuple[str, str]]:
        return []

    def notes_on(self, sample: "Sample", details: Mapping[str, np.ndarray]) -> Iterator[str]:
        yield from ()

    def estimates_in_words(self, sample: "Sample", terms: np.ndarray, rows: np.ndarray) -> str:
        """For a warning on the terms at these places, each of which rests most on one of `rows`."""
        return f"the coefficient of {listed([sample.terms[at] for at in terms], len(terms))}"

    def failure_in_words(self) -> str:
        """What else to try when a fit fails for no cause that `no_estimate` finds."""
        return ""

    def start(self, links: "Links") -> Array:
        return jnp.zeros(links.x.shape[0], links.x.dtype)

    def no_estimate(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> tuple[str, str] | None:
        """After a failure: the name and cause of what leaves these rows with no finite estimate.

        `names` are the response's and then the terms'.
        """
        return None
