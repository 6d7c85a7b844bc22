"""What a correction, and the analysis around it, may ask of any model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.equations import Equations
from jaxlink.inputs import Input
from jaxlink.model.evidence import Evidence, normal_evidence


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
    information: Callable[[Any], Any] = np.ones_like  # of a row about its index, in NumPy

    @abstractmethod
    def equations(self, links: Any, counts: Array | None) -> Equations:
        """The estimating equations when each link counts this much, which may be below zero."""

    @abstractmethod
    def observed_and_fitted(self, links: Any, beta: Array) -> tuple[Array, Array]:
        """One roughly normal number that sums up each response, and its mean on a true link."""

    def evidence(self, links: Any, beta: Array, true_link_weights: Array) -> Evidence:
        """What each response says of its link, for a working model."""
        summed_up = self.observed_and_fitted(links, beta)
        return normal_evidence(*summed_up, links.frequency, true_link_weights)

    def start(self, links: Any) -> Array:
        return jnp.zeros(links.x.shape[0], links.x.dtype)

    def no_estimate(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> tuple[str, str] | None:
        """After a failure: the name and cause of what leaves these rows with no finite estimate.

        `names` are the response's and then the terms'.
        """
        return None
