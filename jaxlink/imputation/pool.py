"""`pool`: one answer from the fits to several imputed tables, whatever made them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.core.estimates import Estimates, Quantities
from jaxlink.core.result import labels_of
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed
from jaxlink.tables.write.render import Table

# Rubin's rules.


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
        note = f"The {_SHARE} is that of the variance which comes from the imputation."
        return self._table(self.title, self.facts, frame.reset_index(), alpha, more_notes=[note])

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


# `pool`


def pool(results: Iterable[object], *, df_complete: float | None = None) -> Pooled:
    """Combine the fits to imputed tables, by Rubin's rules.

    Args:
        results: One for each table: anything with `params` and `cov_params()`.
        df_complete: The residual degrees of freedom of one fit, for Barnard and Rubin's limits. By
            default the results' own `df_resid`, if they have one. `np.inf` gives Rubin's.

    Returns:
        `Estimates` with limits from Student's t. They also have, by term, `linkage_share`, which is
            the share of the variance that the linkage adds; `df`, `fmi`, `within` and `between`.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> tables = jl.impute("admitted ~ smoker + age", links, m=5).tables
        >>> pooled = jl.pool([jl.fit("admitted ~ age", each, method="naive") for each in tables])
        >>> bool(0 < pooled.linkage_share["age"] < 1)
        True
    """
    if isinstance(results, str | Mapping) or not isinstance(results, Iterable):
        raise JaxlinkError("pool takes a list of results, one for each imputed table.")
    results = list(results)
    read = [_read(result, number) for number, result in enumerate(results, 1)]
    if len(read) < 2:
        raise JaxlinkError(
            f"pool needs the results of two imputed tables or more, not {len(read)}."
        )
    names, notes = read[0][0].index, []
    for number, (params, _, _) in enumerate(read, 1):
        if len(odd := names.symmetric_difference(params.index, sort=False)):
            raise JaxlinkError(
                f"Results 1 and {number} differ in their terms: {listed(labels_of(odd))}. Fit the "
                "same model, with the same levels, to every table."
            )
    if df_complete is None:
        df_complete = min(df for _, _, df in read)
        said = f"The limits take {df_complete:,g} degrees of freedom for each fit (df_complete)."
        if np.isfinite(df_complete):
            notes.append(said)
    if not (isinstance(df_complete, Real) and df_complete > 0):
        raise JaxlinkError(f"df_complete must be a number above 0, not {df_complete!r}.")
    values = np.array([params.loc[names] for params, _, _ in read])
    covs = np.array([cov.loc[names, names] for _, cov, _ in read])
    same = "Every result has the same estimates. Was each fitted to its own imputed table?"
    warnings = [same] if np.all(values == values[0]) else []
    warn(*warnings)
    found = by_rubins_rules(names, values, covs, float(df_complete))
    null = results[0].null if isinstance(results[0], Estimates) else 0
    return found.described(notes=notes, warnings=warnings, null=null)


def _read(result: Any, number: int) -> tuple[pd.Series, pd.DataFrame, float]:
    if not (hasattr(result, "params") and callable(getattr(result, "cov_params", None))):
        raise JaxlinkError(
            f"Result {number}, a {type(result).__name__}, needs both params and cov_params(). "
            "Wrap any other as SimpleNamespace(params=..., cov_params=lambda: ...)."
        )
    params, cov = result.params, result.cov_params()
    params = pd.Series(params) if isinstance(params, Mapping) else params
    if np.shape(cov) != 2 * (np.size(params),):
        raise JaxlinkError(
            f"Result {number} has {np.size(params)} params, and a covariance of {np.shape(cov)}."
        )
    if np.ndim(params) > 1:
        params = _flat(params, cov, number)
    is_named_by_cov = isinstance(cov, pd.DataFrame) and not hasattr(params, "keys")
    try:
        params = pd.Series(params, cov.index if is_named_by_cov else None, float)
    except (TypeError, ValueError):
        raise JaxlinkError(f"The params of result {number} are not all numbers.") from None
    if not (isinstance(cov, pd.DataFrame) and cov.index.isin(params.index).all()):
        cov = pd.DataFrame(np.asarray(cov), params.index, params.index)
    if params.index.has_duplicates or cov.index.has_duplicates:
        raise JaxlinkError(f"Result {number} has two terms of one name.")
    if not cov.index.isin(cov.columns).all():
        cov = cov.set_axis(cov.index, axis=1)
    cov = cov.loc[params.index, params.index].astype(float)
    if not (
        is_known := np.isfinite(params) & np.isfinite(np.diag(cov)) & (np.diag(cov) >= 0)
    ).all():
        raise JaxlinkError(
            f"Result {number} has no estimate or no variance for "
            f"{listed(labels_of(is_known.index[~is_known]))}. Leaving it out would bias the rest."
        )
    # With clusters, statsmodels keeps the degrees of freedom of its limits under another name.
    df = getattr(result, "df_resid_inference", getattr(result, "df_resid", None))
    return (
        params,
        cov,
        float(df) if isinstance(df, Real) and float(df) > 0 else np.inf,
    )


def _flat(params: pd.DataFrame, cov: pd.DataFrame, number: int) -> pd.Series:
    """A table of estimates, by rows or by columns as its covariance has them."""
    if isinstance(params, pd.DataFrame) and isinstance(cov, pd.DataFrame) and cov.index.nlevels > 1:
        first, last = (list(cov.index.unique(level)) for level in (0, -1))
        if list(params.index) in (first, last):
            return pd.Series(
                np.ravel(params, "C" if list(params.index) == first else "F"), cov.index
            )
    raise JaxlinkError(f"Result {number} has a table of params, whose order its covariance lacks.")
