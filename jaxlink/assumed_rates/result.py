"""What `sensitivity` returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.core.delta import ByName, linearised
from jaxlink.core.estimates import Estimates, fitted_apart, reach_of
from jaxlink.core.result import Facts, Path, level, require_made_by
from jaxlink.model.model import chosen_term
from jaxlink.tables.write.render import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CONCLUSIONS = {-1: "below zero", 0: "not told from zero", 1: "above zero"}


class Tried(NamedTuple):
    """The fits along each rate's path, and then at each combination of rates."""

    steps: pd.DataFrame
    points: pd.DataFrame
    terms: list[str]
    params: np.ndarray
    cov: np.ndarray
    naive: Estimates
    df_resid: float | None = None

    def frames(self, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """The table, the paths and the tipping points."""
        errors, reach = np.sqrt(self.cov.diagonal(axis1=1, axis2=2)), reach_of(alpha, self.df_resid)

        def estimates(keys: pd.DataFrame, places: slice) -> pd.DataFrame:
            coef, se = self.params[places].ravel(), errors[places].ravel()
            found = keys.merge(pd.DataFrame({"term": self.terms}), how="cross")
            return found.assign(coef=coef, se=se, lower=coef - reach * se, upper=coef + reach * se)

        paths = estimates(self.steps, slice(len(self.steps)))
        return estimates(self.points, slice(len(self.steps), None)), paths, _tipping(paths)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Estimates):
    """A regression's `Estimates` at each combination of assumed rates.

    Only estimates at the same rates have a covariance, so `derive` works within each combination.

    Attributes:
        term: The coefficient of the summary and the plot.
        table: A column for each rate, then `term`, `coef`, `se`, `lower` and `upper`.
        paths: The same as each `rate` alone rises to `at`, with the others at their lowest.
        tipping: For each term and `rate`, where on that path the `conclusion` changes, and what it
            `becomes`.
    """

    term: str
    table: pd.DataFrame
    paths: pd.DataFrame
    tipping: pd.DataFrame
    ratio_name: str | None
    alpha: float
    notes: list[str]
    warnings: list[str]
    _facts: Facts
    _tried: Tried | Any = None

    @cached_property
    def _values(self) -> pd.Series:
        return self.table.set_index(list(self.table.columns[:-4]))["coef"]

    @property
    def _errors(self) -> np.ndarray:
        return self.table["se"].to_numpy()

    @cached_property
    def naive(self) -> Estimates:
        return fitted_apart([self._tried.naive] * len(self._tried.points), self._values.index)

    @property
    def df_resid(self) -> float | None:  # type: ignore[override]
        return self._tried.df_resid

    @property
    def degrees(self) -> np.ndarray | None:  # type: ignore[override]
        return None if self.df_resid is None else np.full(len(self._values), self.df_resid)

    def _about(self) -> Facts:
        return self._facts

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        point, term = np.divmod(places, len(self._tried.terms))
        cov = self._tried.cov[len(self._tried.steps) + point[:, None], term[:, None], term]
        return np.where(point[:, None] == point, cov, np.nan)

    def derive(self, function: Callable[[Any], Any]) -> "Sensitivity":
        """The same analysis of a function of the coefficients, which it takes by their terms."""
        tried, terms = self._tried, pd.Index(self._tried.terms)
        names, params, slopes = linearised(lambda b: function(ByName(terms, b)), tried.params)
        shown = [str(name) for name in names]
        cov = slopes @ tried.cov @ slopes.transpose(0, 2, 1)
        tried = Tried(
            tried.steps,
            tried.points,
            terms=shown,
            params=params,
            cov=cov,
            naive=tried.naive.derive(function),
            df_resid=tried.df_resid,
        )
        texts = self.notes, self.warnings, self._facts
        return Sensitivity(shown[0], *tried.frames(self.alpha), None, self.alpha, *texts, tried)

    def summary(self) -> Table:  # type: ignore[override]
        """The table for `term`, and where its conclusion changes."""
        frame = self.table[self.table["term"] == self.term].drop(columns="term")
        for name in frame.columns[:-4]:
            frame[name] = [each if isinstance(each, str) else f"{each:g}" for each in frame[name]]
        title, words = f"Sensitivity of {self.term} to linkage errors", [*self._tipping_in_words()]
        return self._table(
            title, self._facts, frame, self.alpha, ratio=self.ratio_name, more_notes=words
        )

    def to_dict(self) -> dict[str, Any]:
        return self._plain("term", "table", "tipping")

    def plot(  # type: ignore[override]
        self, path: Path = None, *, term: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """One term's estimate and limits as each rate alone rises, in a panel for each rate.

        If only one rate varies, `ax` may be the axes to draw it on.
        """
        from jaxlink.assumed_rates.plots import rates_plot

        term = chosen_term(list(self.table["term"].unique()), term or self.term)
        paths, grid, tipping = (
            f[f["term"] == term] for f in (self.paths, self.table, self.tipping)
        )
        return rates_plot(paths, grid, tipping, self.ratio_name, level(self.alpha), path, ax)

    def _tipping_in_words(self) -> Iterator[str]:
        for row in self.tipping[self.tipping["term"] == self.term].itertuples():
            path = self.paths[(self.paths["rate"] == row.rate) & (self.paths["term"] == self.term)]
            start = f"With {row.rate} at 0 and any other rate at its lowest, the coefficient is "
            start += str(row.conclusion)
            if np.isnan(row.at):
                reach = path.dropna()["at"].max()
                yield f"{start}, and it stays so as that rate rises to {reach:.3g}."
            else:
                yield f"{start}. It is {row.becomes} once that rate reaches {row.at:.2g}."


def _tipping(paths: pd.DataFrame) -> pd.DataFrame:
    found = []
    for (term, rate), path in paths.dropna().groupby(["term", "rate"], sort=False):
        signs = ((path["lower"] > 0).astype(int) - (path["upper"] < 0)).to_numpy()
        step, at = int(np.argmax(signs != signs[0])), np.nan
        if step:
            limit = path["lower" if (signs[0] or signs[step]) > 0 else "upper"].to_numpy()
            share = limit[step - 1] / (limit[step - 1] - limit[step])
            at = float(np.interp(step - 1 + share, np.arange(len(path)), path["at"]))
        # Between two steps of opposite sign, the interval first takes in zero.
        becomes = _CONCLUSIONS[0 if signs[0] else signs[step]] if step else None
        found.append((term, rate, _CONCLUSIONS[signs[0]], at, becomes))
    return pd.DataFrame(found, columns=["term", "rate", "conclusion", "at", "becomes"])


def sensitivity_plot(found: Sensitivity, path: Path = None, *, term: str | None = None) -> "Figure":
    """Draw an estimate and its limits as each rate of error alone rises.

    Args:
        found: What `sensitivity` returned.
        path: A file to save it in: .png, .svg or .pdf.
        term: The coefficient. By default that of the summary.

    Returns:
        A matplotlib figure, with a panel for each rate.

    Examples:
        >>> found = jl.sensitivity("admitted ~ smoker + age", jl.example_links())
        >>> figure = jl.sensitivity_plot(found, "rates.png", term="age")
    """
    require_made_by(found, Sensitivity, "sensitivity")
    return found.plot(path, term=term)
