"""What a correction, and the analysis around it, may ask of any model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored
from jaxlink.engine.newton import Root
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.model.counts import RowCounts
from jaxlink.model.evidence import Evidence, normal_evidence
from jaxlink.model.links import Links
from jaxlink.model.variables import Variables


class Model(Variables, ABC):
    """What is estimated among true links. It must be hashable, so that it compiles once.

    A correction only says how much each link counts. The equations need not be a sum of terms that
    each see one link: they may share risk sets, or hold several states of a record.
    """

    mean: Callable[[Array], Array]  # a true link's prediction, from its index
    has_index = takes_weights = True

    @property
    def in_words(self) -> str:
        """To start a sentence of a paper."""
        is_a_person = self.name in ("poisson", "gaussian")
        return f"A {self.name.capitalize() if is_a_person else self.name} regression"

    @abstractmethod
    def equations(self, links: Links, counts: Array | None) -> Equations:
        """The estimating equations when each link counts this much, which may be below zero."""

    @abstractmethod
    def observed_and_fitted(self, links: Links, beta: Array) -> tuple[Array, Array]:
        """One roughly normal number that sums up each response, and its mean on a true link."""

    def evidence(self, links: Links, beta: Any, true_link_weights: Array) -> Evidence:
        summed_up = self.observed_and_fitted(links, beta)
        return normal_evidence(*summed_up, links.frequency, true_link_weights)

    def unit_scores(self, links: Links, counts: Array | None, params: Array) -> Factored:
        """Each link's score if it counted once, and the others as they do."""
        return self.equations(links, None).factored_scores(params)

    def without_noisy_part(
        self, links: Links, counts: RowCounts, beta: Array
    ) -> tuple[Links, dict[str, Array]]:
        """The links without any part that these counts are too noisy for, and details of that."""
        return links, {}

    def leverage(self, links: Links, equations: Equations, root: Root) -> Array | None:
        """How far each link draws its own fitted value towards itself, if the model can say."""
        return None

    def failure_in_words(self) -> str:
        """What else to try when a fit fails for no cause that `no_estimate` finds."""
        return ""

    def start(self, links: Links) -> Array:
        return jnp.zeros(links.x.shape[0], links.x.dtype)

    def no_estimate(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> tuple[str, str] | None:
        """After a failure: the name and cause of what leaves these rows with no finite estimate.

        `names` are the response's and then the terms'.
        """
        return None


# The coefficient that a plan, a plot or a sensitivity analysis is about.


def chosen_term(terms: list[str], wanted: str | None = None) -> str:
    """By default the first after the intercept."""
    if wanted is None:
        return next((term for term in terms if term != "Intercept"), terms[0])
    if wanted not in terms:
        raise JaxlinkError(f"There is no term {quoted(wanted)}. The terms are {listed(terms, 12)}.")
    return wanted
