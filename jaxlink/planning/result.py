"""What `plan` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlink.core.result import Facts, Path, Result
from jaxlink.tables.write.render import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """A planned review. It has `summary`, `plot` and `to_dict`.

    Attributes:
        term: The estimate that the review is aimed at.
        curve: Its expected standard error for each budget, targeted and uniform. With no
            pilot, `se_low` and `se_high` are its range.
        naive_error: Its root mean squared error with no correction.
        budget: How many links were drawn, beyond any pilot. This and the rest need a budget or a
            target.
        bse: Every term's expected standard error.
        links: The whole table with `to_review`, `review_order` and `review_prob`: the overall
            chance of review, to give to `fit` afterwards. With a score it has a `band` too.
        bands: How many reviews each band gets.
        is_worthwhile: After a pilot, whether a target still needs reviews; or with no target,
            whether as many again would cut the standard error by a tenth.
    """

    term: str
    curve: pd.DataFrame
    budget: int | None
    bse: pd.Series | None
    links: pd.DataFrame | None
    warnings: list[str]
    notes: list[str]
    _facts: Facts
    naive_error: float = np.nan
    bands: pd.DataFrame | None = None
    is_worthwhile: bool | None = None

    def summary(self) -> Table:
        names = {"budget": "more reviews", "se": "SE, targeted", "se_uniform": "SE, uniform"}
        names |= {"se_low": "at best", "se_high": "at worst"}
        notes = []
        if self.bse is not None:
            errors = ", ".join(f"{term} {error:.3g}" for term, error in self.bse.items())
            notes.append(f"Expected SEs after {self.budget:,} targeted reviews: {errors}.")
        if self.bands is not None:
            rows = self.bands.itertuples()
            shares = "; ".join(f"{r.band}: {r.to_review:,} of {r.links:,}" for r in rows)
            notes.append(f"Links to review, by score. {shares}.")
        curve = self.curve.rename(columns=names)
        return self._table(f"Review plan for {self.term}", self._facts, curve, more_notes=notes)

    def to_dict(self) -> dict[str, Any]:
        return self._plain(
            "term", "budget", "bse", "curve", "naive_error", "bands", "is_worthwhile"
        )

    def plot(self, path: Path = None, *, ax: "Axes | None" = None) -> "Figure":
        """The expected standard error at each budget, saved to `path` if one is given."""
        from jaxlink.planning.plots import budgets_plot

        return budgets_plot(self.curve, self.naive_error, self.term, path, ax)
