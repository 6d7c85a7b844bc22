"""`Posterior`: draws of a regression's coefficients, and how far they can be trusted."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxlink.core.delta import linearised
from jaxlink.core.estimates import Quantities, Shown
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.tables.privacy import RowLabels
from jaxlink.tables.write.render import Table

# As Vehtari and others (2021) advise.
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.01, 400


def of_the_extra(name: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next release.
            return import_module(name)
    except ImportError as error:
        raise JaxlinkError(
            f"posterior needs blackjax and ArviZ ({error}). Install them with: "
            "pip install 'jaxlink[bayes]'"
        ) from None


class Sampling(NamedTuple):
    """Each array is by chain and draw."""

    others: dict[str, np.ndarray]  # than the coefficients, that a user knows by name
    statistics: dict[str, np.ndarray]  # of the sampler, as ArviZ names them
    diagnostics: pd.DataFrame  # of every parameter


@dataclass(frozen=True, eq=False, repr=False)
class DrawnMeans(Quantities):
    """The means of some draws, with their quantiles as limits."""

    draws: pd.DataFrame = field(kw_only=True)

    @staticmethod
    def fields_from(draws: pd.DataFrame) -> dict[str, Any]:
        return {"values": draws.mean(), "cov": draws.cov().to_numpy(), "draws": draws}

    def _own_limits(self, alpha: float) -> np.ndarray:
        super()._own_limits(alpha)  # which checks alpha
        return self.draws.quantile([alpha / 2, 1 - alpha / 2]).to_numpy()

    def _derived(self, function: Callable[[Array], Any]) -> "DrawnMeans":
        """Of every draw, so that its limits need not be symmetric."""
        names, values, _ = linearised(function, self.draws.to_numpy())
        draws = pd.DataFrame(values, self.draws.index, names)
        by_delta = super()._derived(function)
        kept = {name: getattr(by_delta, name) for name in Quantities.__dataclass_fields__}
        return DrawnMeans(**kept | DrawnMeans.fields_from(draws))


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(DrawnMeans):
    """What `posterior` returns: `Estimates` whose `params` are posterior means.

    `bse` are standard deviations, and `conf_int` gives central credible limits. `derive` applies
    its function to every draw.

    Attributes:
        draws: A column for each coefficient, and a row for each chain and draw.
        diagnostics: `r_hat`, `ess_bulk` and `ess_tail` of each coefficient, of the false-link rate,
            and of the other parameters.
        divergences: How many draws ended in a divergence.
    """

    _sampling: Sampling = field(kw_only=True)
    _chances: np.ndarray = field(kw_only=True)  # with the review, and without
    _rows: RowLabels = field(kw_only=True)
    _ratio: str | None = field(kw_only=True)

    @property
    def diagnostics(self) -> pd.DataFrame:
        return self._sampling.diagnostics.copy()

    @property
    def divergences(self) -> int:
        return int(self._sampling.statistics["diverging"].sum())

    def match_probabilities(self, *, use_review: bool = True) -> pd.Series:
        """Each link's posterior probability of being true, with NaN for rows that were not used.

        Args:
            use_review: False leaves out the answers on a link and on its rivals.
        """
        return pd.Series(
            self._chances[:, 1 - bool(use_review)], self._rows.index, name="match_prob"
        )

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, with the false-link rate and the sampler's statistics."""
        shape = self._sampling.statistics["diverging"].shape
        named = {str(name): own.to_numpy().reshape(shape) for name, own in self.draws.items()}
        groups = {
            "posterior": self._sampling.others | named,
            "sample_stats": self._sampling.statistics,
        }
        arviz = of_the_extra("arviz")
        return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)

    def summary(self, alpha: float = 0.05) -> Table:
        frame = self._frame(alpha).rename(
            columns={"estimate": "coef", "se": "SD", "naive": "naive coef"}
        )
        own = self._sampling.diagnostics.iloc[: len(frame)]
        frame["R-hat"] = own["r_hat"].map("{:.3f}".format)
        frame["ESS"] = own["ess_bulk"].map("{:,.0f}".format)
        frame = frame.rename_axis("term").reset_index()
        note = "coef is the posterior mean, and the limits are credible limits."
        return self._table(
            self.title, self.facts, frame, alpha, ratio=self._ratio, more_notes=[note]
        )

    def to_dict(self) -> dict[str, Any]:
        means = {name: own.mean() for name, own in self._sampling.others.items()}
        diagnostics = self._sampling.diagnostics.to_dict("index")
        return self._plain("divergences", **self._numbers(), **means, diagnostics=diagnostics)

    def _for_a_paper(self, alpha: float) -> Shown:
        return Shown.of_coefficients(self._series(alpha), self._ratio)


def diagnosed(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """By ArviZ, from ranks and split chains. It takes two chains, so a lone one is cut in two."""
    arviz, rows = of_the_extra("arviz"), {}
    for name, own in draws.items():
        chains = own if len(own) > 1 else own[0, : own.shape[1] // 2 * 2].reshape(2, -1)
        with np.errstate(all="ignore"):
            tail = arviz.ess(own, method="tail", prob=(0.05, 0.95))
            rows[name] = [float(each) for each in (arviz.rhat(chains), arviz.ess(own), tail)]
    return pd.DataFrame.from_dict(rows, "index", columns=["r_hat", "ess_bulk", "ess_tail"])


def sampler_warnings(sampling: Sampling) -> Iterator[str]:
    r_hat = sampling.diagnostics["r_hat"].fillna(np.inf)
    effective = sampling.diagnostics[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    if r_hat.max() > _MOST_R_HAT:
        yield (
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {quoted(r_hat.idxmax())}, and "
            f"should be {_MOST_R_HAT} at most. Take more warmup and draws. If it stays high, the "
            "data do not identify the mixture: add reviews, or a false_rate_prior."
        )
    if effective.min() < _FEWEST_EFFECTIVE:
        yield (
            f"There are only {effective.min():.0f} effective draws of "
            f"{quoted(effective.idxmin())}, and limits need {_FEWEST_EFFECTIVE}. Take more draws."
        )
    if count := sampling.statistics["diverging"].sum():
        yield (
            f"{count:,} of {sampling.statistics['diverging'].size:,} draws diverged, so part of "
            "the posterior may be missed. Raise target_accept, or give firmer priors."
        )
