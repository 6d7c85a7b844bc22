"""A population's size from the overlaps of its lists, by a log-linear model."""

from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxlink.engine.index import linear_index
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.engine.psi.solve import solve
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, plain, quoted
from jaxlink.estimand.estimates import Quantities
from jaxlink.formula.formula import Formula

_POISSON = linear_index(lambda eta, row: row["count"] - jnp.exp(eta))


class LogLinear(NamedTuple):
    """Its margins are the sizes of the lists, of each pair's overlap, and of any triple overlap."""

    lists: list[str]
    x: np.ndarray  # by cell, for those of the people on at least one list
    to_cells: np.ndarray  # from the margins, by inclusion and exclusion

    @staticmethod
    def of(lists: list[str], model: str | None) -> "LogLinear":
        cells = np.array(list(product([1, 0], repeat=len(lists))))[:-1]
        table = pd.DataFrame(cells, columns=lists)
        x = np.column_stack([np.ones(len(cells)), cells])
        if model is not None:
            more = Formula.parse(f"~ {str(model).removeprefix('~')}", table, response=False).design(
                table
            )
            x = np.unique(np.column_stack([x, *more.columns]), axis=1)[:, ::-1]
        elif len(lists) == 3:
            x = np.column_stack([x, *(a * b for a, b in combinations(cells.T, 2))])
        if np.linalg.matrix_rank(x) < x.shape[1] or x[:, 0].min() < 1:
            raise JaxlinkError(
                f"The model {quoted(model)} has more terms than {len(lists)} lists can show. "
                "Nothing can reveal how all of them depend on each other, so leave that term out."
            )
        subsets = [own for size in (1, 2, 3) for own in combinations(range(len(lists)), size)]
        return LogLinear(
            lists, x, np.linalg.inv([cells[:, own].all(axis=1) * 1.0 for own in subsets])
        )

    @property
    def has_terms(self) -> bool:
        """Whether any lists depend on each other."""
        return bool(self.x.shape[1] > 1 + len(self.lists))

    @property
    def independence(self) -> str:
        """The model in which none do, as a message quotes it."""
        return quoted(" + ".join(own if own.isidentifier() else f"`{own}`" for own in self.lists))

    def fitted(self, margins: np.ndarray, group: str) -> "Size":
        cells = self.to_cells @ margins
        if (
            margins.min() < 0
            or (margins[: len(self.lists)] < margins[len(self.lists) :].max()).sum()
            > len(self.lists) - 2
        ):
            raise JaxlinkError(
                f"An overlap{plain(group)} is below zero, or above the size of its list, among "
                f"{listed(self.lists)}. Check the sizes and the rates, or review more links."
            )
        start = np.linalg.lstsq(self.x, np.log(np.maximum(cells, 0.5)))[0]
        found = solve(_POISSON, start, {"x": self.x, "count": cells})
        if not found.converged and self.has_terms:
            raise JaxlinkError(
                f"There is no estimate{plain(group)} with lists that depend on each other, since "
                "nobody is left on some combination of them. Name a smaller model, with fewer "
                f"pairs that depend or with none, as in {self.independence}; or merge groups."
            )
        if not found.converged:
            raise JaxlinkError(
                f"There is no estimate{plain(group)}, since some lists share nobody, or one lies "
                "within another. Merge groups, or use a simpler model."
            )
        means, missed = np.exp(self.x @ found.params), float(np.exp(found.params[0]))
        inverse = np.linalg.inv((self.x.T * means) @ self.x)
        slopes = (1 + missed * self.x @ inverse[0]) @ self.to_cells
        return Size(cells.sum(), missed, missed + missed**2 * inverse[0, 0], slopes)


class Size(NamedTuple):
    seen: float
    missed: float
    by_capture: float  # the variance if the overlaps were known
    slopes: np.ndarray  # of the size, in each margin


@dataclass(frozen=True, eq=False)
class AboveThoseSeen:
    """Chao's limits: the number of people on no list is taken as log-normal."""

    seen: np.ndarray
    missed: np.ndarray
    variance: np.ndarray

    def __call__(self, _: Quantities, alpha: float) -> np.ndarray:
        factor = np.exp(normal_quantile(alpha) * np.sqrt(np.log1p(self.variance / self.missed**2)))
        return self.seen + self.missed * np.array([1 / factor, factor])


class PopulationSize(Quantities):
    """Its size, for each group."""

    @property
    def seen(self) -> pd.Series:
        """How many different people are on the lists."""
        assert isinstance(self.limits, AboveThoseSeen)
        return pd.Series(self.limits.seen, self.values.index)

    def _frame(self, alpha: float) -> pd.DataFrame:
        return super()._frame(alpha).assign(seen=self.seen)

    def _numbers(self) -> dict[str, Any]:
        return super()._numbers() | {"seen": self.seen}
