"""Rubin's rules."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.estimand.estimates import Quantities
from jaxlink.estimand.result import labels_of
from jaxlink.io.write.render import Table

_SHARE = "linkage share"


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Quantities):
    """Each of these is a Series by term."""

    within: pd.Series = field(kw_only=True)  # the mean variance of one table's estimate
    between: pd.Series = field(kw_only=True)  # the variance of the estimates over the tables
    linkage_share: pd.Series = field(kw_only=True)  # of the whole variance

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom."""
        return pd.Series(self.degrees, self.values.index)

    @property
    def riv(self) -> pd.Series:
        """The variance that the linkage adds, over that within."""
        return self.linkage_share / (1 - self.linkage_share)

    @property
    def fmi(self) -> pd.Series:
        """The fraction of missing information."""
        return self.linkage_share + (1 - self.linkage_share) * 2 / (self.df + 3)

    def summary(self, alpha: float = 0.05) -> Table:
        frame = self._frame(alpha).drop(columns="naive")
        frame = frame.assign(df=self.df, p=self.pvalues, **{_SHARE: self.linkage_share})
        frame.index = pd.Index(labels_of(frame.index), name="term")
        remark = f"The {_SHARE} is that of the variance which comes from the imputation."
        return self._table(self.title, self.facts, frame.reset_index(), alpha, remarks=[remark])

    def to_dict(self) -> dict[str, Any]:
        named = ("within", "between", "linkage_share", "fmi", "df", "pvalues")
        numbers = {name: own for name, own in self._numbers().items() if name != "naive_params"}
        return self._plain(*named, **numbers)


def by_rubins_rules(
    names: pd.Index, params: np.ndarray, covs: np.ndarray, df_complete: float = np.inf
) -> Pooled:
    """With Barnard and Rubin's (1999) degrees of freedom, which are Rubin's in a large table."""
    m, within, between = len(params), covs.mean(axis=0), np.atleast_2d(np.cov(params.T))
    cov = within + (1 + 1 / m) * between
    with np.errstate(all="ignore"):
        share = np.nan_to_num((1 + 1 / m) * np.diag(between) / np.diag(cov))
        observed = (1 - 2 / (df_complete + 3)) * df_complete * (1 - share)
        df = 1 / (share**2 / (m - 1) + (1 / observed if np.isfinite(df_complete) else 0))
    parts = {
        "within": np.diag(within),
        "between": np.diag(between),
        "linkage_share": share,
    }
    return Pooled(
        pd.Series(params.mean(axis=0), names),
        cov,
        title="Pooled by Rubin's rules",
        facts=[("Imputations", str(m))],
        df_resid=float(df.min()) if np.isfinite(df.min()) else None,
        degrees=df,
        in_words=f"The estimates from {m} imputed tables were pooled by Rubin's rules.",
        **{name: pd.Series(values, names) for name, values in parts.items()},
    )
