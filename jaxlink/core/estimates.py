"""`Estimates`: names, values and a covariance, with the uncorrected ones beside them."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import erfc, sqrt
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxlink.core.clusters import jackknife_errors, jackknifed_cov
from jaxlink.core.delta import ByName, carried, linearised
from jaxlink.core.link_effects import EffectsOf, LinkEffects
from jaxlink.core.result import Facts, Path, Result, labels_of, limits_heading, with_names
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.tables.write.render import Table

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
        from jaxlink.core.plots import intervals_plot

        label = limits_heading(self.kind, alpha)
        return intervals_plot(self.series, label, path, ax, are_ratios=self.are_ratios)


class Estimates(Result):
    """What every analysis returns, or a kind of it: a `Fit`, a `Tabulation` and so on.

    Attributes:
        params: The estimates, by name.
        bse: Their standard errors, which allow for the review being a sample.
        null: The value that is tested: 0, or 1 for a ratio such as an SMR.
        tvalues: Each estimate less `null`, over its standard error.
        pvalues: Two-sided, against `null`.
        naive: The same estimates with no correction, as `Estimates` too.
        df_resid: With clusters or a survey's design, its degrees of freedom. Otherwise None.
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

    null: float = 0
    df_resid: float | None = None
    degrees: np.ndarray | None = None  # of each estimate's t; None or infinite for normal limits
    extremes: Sequence["Estimates"] = ()  # with all unsure answers as false, and as true
    effects: EffectsOf | None = None  # only for `plan`, since they follow people's rows

    @property
    @abstractmethod
    def _values(self) -> pd.Series: ...

    @abstractmethod
    def _cov_of(self, places: np.ndarray) -> np.ndarray: ...

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self._cov_of(np.arange(len(self._values)))), 0))

    def _about(self) -> Facts:
        return ()

    def _shaped(self, values: np.ndarray) -> pd.Series | pd.DataFrame:
        return pd.Series(values, self._values.index, copy=True)

    def _by_name(self, values: Array) -> ByName:
        return ByName(self._values.index, values)

    def _reach(self, alpha: float) -> np.ndarray:
        """The half-width of each 1 − alpha interval, in standard errors."""
        return reach_of(alpha, self.degrees) * np.ones(len(self._values))

    def _own_limits(self, alpha: float) -> np.ndarray:
        return self._values.to_numpy() + np.outer([-1, 1], self._reach(alpha) * self._errors)

    def _limits(self, alpha: float) -> np.ndarray:
        """They hold whatever the answers that reviewers were unsure of should have been."""
        lower, upper = np.stack([each._own_limits(alpha) for each in (self, *self.extremes)], 1)
        is_unknown = np.isnan([lower[0], upper[0]]) | np.isnan(self._reach(alpha))
        return np.where(is_unknown, np.nan, widest(lower, upper))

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
            return (self._values.to_numpy() - self.null) / self._errors

    @property
    def _reach_to_null(self) -> np.ndarray:
        """The reach at which a limit would touch the null, and negative where that lies above."""
        return self._z

    @property
    def pvalues(self) -> pd.Series:
        z = np.array([each._reach_to_null for each in (self, *self.extremes)])
        nearest = np.where(np.isnan(z[0]), np.nan, np.fmax(np.fmin.reduce(z * np.sign(z[0])), 0))
        if self.degrees is None:
            return self._shaped(np.array([erfc(own / sqrt(2)) for own in nearest]))
        from scipy.special import stdtr

        return self._shaped(2 * stdtr(self.degrees, -nearest))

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
        has_naive = self.naive is not self
        versions = [self, *self.extremes, *([self.naive] if has_naive else [])]
        names, values, slopes = linearised(function, np.array([own._values for own in versions]))
        found, *others = (
            Quantities(
                pd.Series(own, names),
                carried(slope, each._cov_of),
                title=f"Derived from: {each._title}",
                facts=self._about(),
                notes=list(each.notes),
                warnings=list(each.warnings),
                df_resid=each.df_resid,
                degrees=_fewest(each.degrees, slope),
                in_words=each._in_words(),
                effects=each.effects and partial(_through, each.effects, slope),
            )
            for each, own, slope in zip(versions, values, slopes, strict=True)
        )
        naive = others.pop() if has_naive else None
        return replace(found, uncorrected=naive, extremes=tuple(others))

    def _frame(self, alpha: float) -> pd.DataFrame:
        lower, upper = self._limits(alpha)
        columns = {"estimate": self._values, "se": self._errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"naive": self.naive._values})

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
            "naive_params": self.naive._values,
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
        both = {"corrected": self, "no correction": self.naive}
        both = {"estimate": self} if self.naive is self else both
        names = labels_of(self._values.index)
        return {name: each._frame(alpha).set_axis(names) for name, each in both.items()}


class Pointwise(NamedTuple):
    """For estimates so many that a covariance is worked out only where it is asked for."""

    errors: np.ndarray
    cov_of: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Quantities(Estimates):
    """Values, their covariance and some words. Every analysis of a linkage fills in these."""

    values: pd.Series
    cov: Any  # an array, or `Pointwise`
    # A result that keeps its rows works the uncorrected estimates out on first use.
    uncorrected: "Quantities | Callable[[], Quantities] | None" = None
    title: str = "Estimates"
    facts: Facts = ()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    df_resid: float | None = None
    degrees: np.ndarray | None = None
    extremes: Sequence["Quantities"] = ()
    in_words: str = ""
    # Of these estimates and alpha, where limits are not symmetric.
    limits: Callable[["Quantities", float], np.ndarray] | None = None
    parts: Mapping[str, "Quantities"] = field(default_factory=dict)  # such as a rate's events
    effects: EffectsOf | None = None
    kind: str = "estimate"  # what a plot's axis or a paper's table calls them
    null: float = 0

    def _for_a_paper(self, alpha: float) -> Shown:
        return Shown(self._series(alpha), self.kind)

    def beside(self, naive: "Quantities") -> Self:
        parts = {name: part.beside(naive.parts[name]) for name, part in self.parts.items()}
        return replace(self, uncorrected=naive, parts=parts)

    def between(self, extremes: Sequence["Quantities"]) -> Self:
        parts = {n: own.between([e.parts[n] for e in extremes]) for n, own in self.parts.items()}
        return replace(self, extremes=tuple(extremes), parts=parts)

    def described(self, **texts: Any) -> Self:
        parts = {name: part.described(**texts) for name, part in self.parts.items()}
        return replace(self, parts=parts, **texts)

    def titled(self, method: str) -> Self:
        return replace(self, title=f"{self.title}: {method}")

    def jackknifed(self, moves: np.ndarray) -> Self:
        if isinstance(self.cov, Pointwise):
            errors = jackknife_errors(moves, self._errors)
            return replace(self, cov=self.cov._replace(errors=errors))
        return replace(self, cov=jackknifed_cov(moves, self.cov))

    def without_errors(self, is_unknown: np.ndarray) -> Self:
        blank = np.where(is_unknown, np.nan, 0)
        if isinstance(self.cov, Pointwise):
            return replace(self, cov=self.cov._replace(errors=self._errors + blank))
        return replace(self, cov=self.cov + np.add.outer(blank, blank))

    def _own_limits(self, alpha: float) -> np.ndarray:
        wald = super()._own_limits(alpha)  # which also checks alpha
        return wald if self.limits is None else self.limits(self, alpha)

    def _in_words(self) -> str:
        return self.in_words

    @property
    def _values(self) -> pd.Series:
        return self.values

    @property
    def _errors(self) -> np.ndarray:
        if isinstance(self.cov, Pointwise):
            return self.cov.errors
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def _title(self) -> str:
        return self.title

    @cached_property
    def naive(self) -> Any:
        return self.uncorrected() if callable(self.uncorrected) else self.uncorrected or self

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        if not isinstance(self.cov, Pointwise):
            return self.cov[np.ix_(places, places)]
        cov, errors = self.cov.cov_of(places), self.cov.errors[places]
        with np.errstate(all="ignore"):
            scale = np.where(errors == 0, 0, errors / np.sqrt(np.diag(cov)))
        return cov * np.outer(scale, scale)

    def _about(self) -> Facts:
        return self.facts


def reach_of(alpha: float, degrees: float | np.ndarray | None) -> Any:
    """The half-width of a 1 − alpha interval, in standard errors."""
    normal = normal_quantile(alpha)
    if degrees is None:
        return normal
    from scipy.special import stdtrit

    return np.where(np.isinf(degrees), normal, stdtrit(degrees, 1 - alpha / 2))


def widest(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The limits that hold several versions', which lie on the first axis."""
    return np.array([np.fmin.reduce(lower), np.fmax.reduce(upper)])


def _fewest(degrees: np.ndarray | None, slopes: np.ndarray) -> np.ndarray | None:
    """For each function of some estimates, the least of their degrees of freedom."""
    return None if degrees is None else np.where(slopes != 0, degrees, np.inf).min(axis=1)


def _through(effects: EffectsOf, derivatives: np.ndarray, slopes: np.ndarray) -> LinkEffects:
    return effects(slopes @ derivatives)


def fitted_apart(fits: Sequence[Estimates], index: pd.Index) -> Quantities:
    """The same terms of several fits in turn. The covariance between two fits is not known."""
    fit, term = np.divmod(np.arange(len(index)), len(fits[0]._values))
    covs = np.array([own.cov_params() for own in fits])
    cov = np.where(fit[:, None] == fit, covs[fit[:, None], term[:, None], term], np.nan)
    degrees = [
        np.full(len(own._values), np.inf) if own.degrees is None else own.degrees for own in fits
    ]
    extremes = zip(*(own.extremes or (own, own) for own in fits), strict=True)
    return Quantities(
        pd.Series(np.hstack([own._values for own in fits]), index),
        cov,
        df_resid=fits[0].df_resid,
        degrees=None if np.isinf(degrees).all() else np.hstack(degrees),
        extremes=[fitted_apart(own, index) for own in extremes if any(f.extremes for f in fits)],
    )
