"""`Estimates`: names, values and a covariance, with the uncorrected ones beside them."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import erfc, sqrt
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError
from jaxlink.estimand.delta import ByName, carried, linearised
from jaxlink.estimand.result import (
    Facts,
    Path,
    Result,
    labels_of,
    limits_heading,
    with_names,
)
from jaxlink.fitting.link_effects import EffectsOf, LinkEffects, if_planning
from jaxlink.io.write.render import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Shown(NamedTuple):
    """Estimates on the scale that a reader knows: the corrected ones, and then any uncorrected."""

    series: dict[str, pd.DataFrame]
    kind: str
    are_ratios: bool = False

    @staticmethod
    def of_coefficients(series: dict[str, pd.DataFrame], ratio: str | None) -> "Shown":
        """Without the intercept, and as ratios where the model has them."""
        shown = {
            name: frame.drop("Intercept", errors="ignore") if len(frame) > 1 else frame
            for name, frame in series.items()
        }
        shown = {name: np.exp(frame) if ratio else frame for name, frame in shown.items()}
        return Shown(shown, ratio or "coefficient", bool(ratio))

    def plot(self, alpha: float, path: Path, ax: "Axes | None") -> "Figure":
        from jaxlink.plots.intervals import intervals_plot

        label = limits_heading(self.kind, alpha)
        return intervals_plot(self.series, label, path, ax, are_ratios=self.are_ratios)


class Estimates(Result):
    """What every analysis returns, or a kind of it: a `Fit`, a `Tabulation` and so on.

    Attributes:
        params: The estimates, by name.
        bse: Their standard errors, which allow for the review being a sample.
        tvalues: Each estimate over its standard error.
        pvalues: Two-sided, against zero.
        naive: The same with no correction.
        notes: The choices that were made, and any guess about your data.
        warnings: Reasons for doubt. Each was raised as a `JaxlinkWarning` too.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> fit = jl.fit("admitted ~ smoker + age", links)
        >>> isinstance(fit, jl.Estimates), list(fit.params.index)
        (True, ['Intercept', 'smoker', 'age'])
    """

    if TYPE_CHECKING:  # A subclass gives each as a field or as a property.

        @property
        def naive(self) -> Any: ...

        @property
        def _title(self) -> str: ...

    df_resid: float | None = None  # of Student's t; None for normal limits

    @property
    @abstractmethod
    def _values(self) -> pd.Series: ...

    @abstractmethod
    def _cov_of(self, places: np.ndarray) -> np.ndarray: ...

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self._cov_of(np.arange(len(self._values)))), 0))

    @property
    def _uncorrected(self) -> "Estimates":
        return self.naive

    def _about(self) -> Facts:
        return ()

    def _link_effects(self, slopes: np.ndarray) -> LinkEffects:
        raise JaxlinkError(
            "plan cannot aim at this kind of result. It takes tables, rates, curves at given "
            "times, and what is derived from those. For a regression, give its formula."
        )

    def _shaped(self, values: np.ndarray) -> pd.Series | pd.DataFrame:
        return pd.Series(values, self._values.index, copy=True)

    def _by_name(self, values: Array) -> ByName:
        return ByName(self._values.index, values)

    def _reach(self, alpha: float) -> float:
        """The half-width of a 1 − alpha interval, in standard errors."""
        normal = normal_quantile(alpha)
        if self.df_resid is None:
            return normal
        from scipy.special import stdtrit

        return float(stdtrit(self.df_resid, 1 - alpha / 2))

    def _limits(self, alpha: float) -> np.ndarray:
        return self._values.to_numpy() + np.outer([-1, 1], self._reach(alpha) * self._errors)

    @property
    def params(self) -> Any:
        return self._shaped(self._values.to_numpy())

    @property
    def bse(self) -> pd.DataFrame | pd.Series:
        return self._shaped(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        return self._shaped(self._z)

    @property
    def _z(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._values.to_numpy() / self._errors

    @property
    def pvalues(self) -> pd.Series:
        if self.df_resid is None:
            return self._shaped(np.array([erfc(abs(z) / sqrt(2)) for z in self._z]))
        from scipy.special import stdtr

        return self._shaped(2 * stdtr(self.df_resid, -np.abs(self._z)))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, with their names on both axes."""
        names = self._values.index
        return pd.DataFrame(self._cov_of(np.arange(len(names))), names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits.

        Args:
            alpha: One less their level, so that 0.05 gives 95%.

        Returns:
            A row for each estimate, with the lower limit in column 0 and the upper in column 1.
        """
        return pd.DataFrame(self._limits(alpha).T, self._values.index)

    def derive(self, function: Callable[[Any], Any]) -> "Estimates":
        """Any function of the estimates, such as a contrast or a ratio, by the delta method.

        Its limits are symmetric. For a ratio with a wide interval, derive its logarithm.

        Args:
            function: Takes the estimates by name, and returns a dict of new ones. Write it with
                `jax.numpy`, which finds its derivatives.

        Returns:
            The new estimates, with the same function of the uncorrected ones as `naive`.

        Examples:
            >>> fit = jl.fit("admitted ~ smoker + age", jl.example_links(), review="is_match")
            >>> decade = fit.derive(lambda b: {"ten years": jnp.exp(10 * b["age"])})
            >>> bool(np.isclose(decade.params["ten years"], np.exp(10 * fit.params["age"])))
            True
        """
        return self._derived(lambda values: function(self._by_name(values)))

    def _derived(self, function: Callable[[Array], Any]) -> "Quantities":
        both = [self] if self._uncorrected is self else [self, self._uncorrected]
        names, values, slopes = linearised(function, np.array([each._values for each in both]))
        found, *naive = (
            Quantities(
                pd.Series(own, names),
                carried(slope, each._cov_of),
                title=f"Derived from: {each._title}",
                facts=self._about(),
                notes=list(each.notes),
                warnings=list(each.warnings),
                df_resid=each.df_resid,
                in_words=each._in_words(),
                effects=if_planning(partial(_through, each, slope)),
            )
            for each, own, slope in zip(both, values, slopes, strict=True)
        )
        return replace(found, uncorrected=naive[0]) if naive else found

    def _frame(self, alpha: float) -> pd.DataFrame:
        lower, upper = self._limits(alpha)
        columns = {"estimate": self._values, "se": self._errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"naive": self._uncorrected._values})

    def summary(self, alpha: float = 0.05) -> Table:
        """The estimates as a table for a report, with the notes and warnings beneath.

        Args:
            alpha: One less the level of the limits.

        Returns:
            A `Table`. Print it, or call `to_markdown`, `to_latex`, `to_csv` or `to_html`.
        """
        return self._table(self._title, self._about(), with_names(self._frame(alpha)), alpha)

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them. They hold no rows of your table."""
        return self._plain(**self._numbers())

    def _plain(self, *attributes: str, **more: object) -> dict[str, Any]:
        return super()._plain(*attributes, **self._with_errors() | more)

    def _with_errors(self) -> dict[str, object]:
        return {"params": self._values, "bse": pd.Series(self._errors, self._values.index)}

    def _numbers(self) -> dict[str, object]:
        return self._with_errors() | {
            "conf_int": dict(zip(self._values.index, self._limits(0.05).T.tolist(), strict=True)),
            "cov_params": dict(self.cov_params().iterrows()),
            "naive_params": self._uncorrected._values,
        }

    def plot(self, path: Path = None, *, ax: "Axes | None" = None, alpha: float = 0.05) -> "Figure":
        """Draw the estimates and their limits, beside the uncorrected ones.

        Args:
            path: A file to save it in: .png, .svg or .pdf.
            ax: Matplotlib axes to draw on. By default there is a new figure.
            alpha: One less the level of the limits.

        Returns:
            The figure.
        """
        return self._for_a_paper(alpha).plot(alpha, path, ax)

    def _for_a_paper(self, alpha: float) -> Shown:
        return Shown(self._series(alpha), "estimate")

    def _series(self, alpha: float) -> dict[str, pd.DataFrame]:
        """For a plot: the corrected and the uncorrected estimates, each with its limits."""
        both = {"corrected": self, "no correction": self._uncorrected}
        both = {"estimate": self} if self._uncorrected is self else both
        names = labels_of(self._values.index)
        return {name: each._frame(alpha).set_axis(names) for name, each in both.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Quantities(Estimates):
    """Estimates that hold no rows: only their values, their covariance and some words."""

    values: pd.Series
    cov: np.ndarray
    uncorrected: "Quantities | None" = None
    title: str = "Estimates"
    facts: Facts = ()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    df_resid: float | None = None
    in_words: str = ""
    limits: Callable[[float], np.ndarray] | None = None  # of alpha, where they are not symmetric
    parts: Mapping[str, "Quantities"] = field(default_factory=dict)  # such as a rate's events
    effects: EffectsOf | None = None
    kind: str = "estimate"  # what a plot's axis or a paper's table calls them

    def _for_a_paper(self, alpha: float) -> Shown:
        return Shown(self._series(alpha), self.kind)

    def _link_effects(self, slopes: np.ndarray) -> LinkEffects:
        return (self.effects or super()._link_effects)(slopes)

    def beside(self, naive: "Quantities") -> Self:
        parts = {name: part.beside(naive.parts[name]) for name, part in self.parts.items()}
        return replace(self, uncorrected=naive, parts=parts)

    def described(self, **remarks: Any) -> Self:
        parts = {name: part.described(**remarks) for name, part in self.parts.items()}
        return replace(self, parts=parts, **remarks)

    def _limits(self, alpha: float) -> np.ndarray:
        wald = super()._limits(alpha)  # which also checks alpha
        return wald if self.limits is None else self.limits(alpha)

    def _in_words(self) -> str:
        return self.in_words

    @property
    def _values(self) -> pd.Series:
        return self.values

    @property
    def _title(self) -> str:
        return self.title

    @property
    def naive(self) -> "Quantities":
        return self.uncorrected or self

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        return self.cov[np.ix_(places, places)]

    def _about(self) -> Facts:
        return self.facts


def _through(source: Estimates, derivatives: np.ndarray, slopes: np.ndarray) -> LinkEffects:
    return source._link_effects(slopes @ derivatives)


def fitted_apart(fits: Sequence[tuple[pd.Series, np.ndarray]], index: pd.Index) -> Quantities:
    """The same terms of several fits in turn. The covariance between two fits is not known."""
    fit, term = np.divmod(np.arange(len(index)), len(fits[0][0]))
    covs = np.array([cov for _, cov in fits])
    cov = np.where(fit[:, None] == fit, covs[fit[:, None], term[:, None], term], np.nan)
    return Quantities(pd.Series(np.hstack([values for values, _ in fits]), index), cov)
