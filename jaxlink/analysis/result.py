"""What `fit` returns, under the names that statsmodels users know."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.analysis import curves, effects, kernel, summary
from jaxlink.analysis.prepare import Prepared
from jaxlink.analysis.records import remarks
from jaxlink.correction.augmented.remarks import score_test
from jaxlink.correction.baselines import Naive
from jaxlink.correction.estimator import Outcome
from jaxlink.engine.psi.solution import ChiSquareTest, gap_test, normal_quantile
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.io.write.render import Summarised, Table
from jaxlink.model.sample import Sample


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """Named estimates with Wald inference. `model_test` is the mixture's test against augmented."""

    formula: str
    warnings: list[str]
    model_test: ChiSquareTest | None
    _prepared: Prepared
    _outcome: Outcome
    _index: pd.Index
    df_resid: float | None = None  # of Student's t under `small_sample`; None for normal limits

    @property
    def _sample(self) -> Sample:
        return self._prepared.sample

    @property
    def method(self) -> str:
        return self._prepared.method.name

    @property
    def is_corrected(self) -> bool:
        return self._prepared.method.is_correction

    @property
    def family(self) -> str:
        return self._sample.model.name

    @property
    def match_model(self) -> str | None:
        """Where π came from: "known", "cells" or "model". None for a method that has no π."""
        return self._prepared.method.match_source

    @property
    def nobs(self) -> int:
        """The links used; or with `record`, `if_unlinked` or `link_model`, the records."""
        return remarks.record_count(self._sample)

    @property
    def balance(self) -> pd.DataFrame | None:
        """The mean of each term of `link_model` in `all` records, the `linked` and the `weighted`.

        `before` and `after` are the last two's differences from the first, in standard deviations.
        """
        return remarks.balance(self._sample, self._outcome)

    @property
    def dropped(self) -> int:
        """Rows left out for a missing value."""
        return self._sample.dropped

    @property
    def dropped_by(self) -> dict[str, int]:
        """For each column, the rows in which it is missing. A row may count under several."""
        return dict(self._prepared.rows.dropped_by)

    @property
    def reviewed(self) -> int:
        return self._sample.count(self._sample.reviewed)

    @property
    def false_link_rate(self) -> float | None:
        """From the review where there is one, and otherwise from the method's own model."""
        data = self._sample.only_links()
        if self.reviewed:
            weights = data.weights * data.review_weight
            unseen = data.weights.sum() - data.review_pool().weights.sum()
            return float(np.clip(weights @ (1 - data.matched) / (weights.sum() + unseen), 0, 1))
        rate = self._outcome.details.get("mismatch_rate")
        if rate is None and self._outcome.match_prob is not None:
            rate = 1 - np.average(self._outcome.match_prob, weights=data.weights)
        return None if rate is None else float(rate)

    @property
    def score_test(self) -> ChiSquareTest | None:
        """Of the assumption that the regression is the same among true links at every score."""
        return score_test(self._outcome)

    @property
    def dispersion(self) -> float | None:
        """Of a gaussian or gamma response, where the method estimates it (mixture, chambers)."""
        value = self._outcome.details.get("dispersion")
        return None if value is None else float(value)

    @property
    def notes(self) -> list[str]:
        return list(summary.notes(self._prepared, self._outcome, self.model_test, self.df_resid))

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._outcome.params.copy(), self._sample.terms)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._outcome.cov)), self._sample.terms)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        if self.df_resid is None:
            return self.tvalues.map(lambda z: math.erfc(abs(z) / math.sqrt(2)))
        from scipy.special import stdtr

        return 2 * stdtr(self.df_resid, -self.tvalues.abs())

    def _quantile(self, alpha: float) -> float:
        """The half-width of a 1 − alpha interval, in standard errors."""
        normal = normal_quantile(alpha)
        if self.df_resid is None:
            return normal
        from scipy.special import stdtrit

        return float(stdtrit(self.df_resid, 1 - alpha / 2))

    def cov_params(self) -> pd.DataFrame:
        names = self._sample.terms
        return pd.DataFrame(self._outcome.cov.copy(), names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower limits in column 0 and the upper in column 1."""
        reach = self._quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def wald_test(self, *terms: str) -> ChiSquareTest:
        """Test that all the coefficients of these terms are zero, such as those of a category."""
        known = {name: [place] for place, name in enumerate(self._sample.terms)}
        places = self._prepared.design.places
        known |= {name.removeprefix("C(").removesuffix(")"): at for name, at in places.items()}
        known |= places
        for term in terms or [""]:
            if term not in known:
                raise JaxlinkError(
                    f"There is no term {quoted(term)}. The terms are {listed(list(places), 12)}."
                )
        at = sorted({place for term in terms for place in known[term]})
        error = self.bse.to_numpy()[at]
        cov = self._outcome.cov[np.ix_(at, at)] / np.outer(error, error)
        if (test := gap_test(self._outcome.params[at] / error, cov)) is None:
            return ChiSquareTest(np.nan, 0, np.nan)
        return test if self.df_resid is None else _by_hotelling(test, self.df_resid)

    def wald_tests(self) -> pd.DataFrame:
        """`wald_test` of each term but the intercept: `statistic`, `df` and `pvalue`."""
        terms = [term for term in self._prepared.design.places if term != "Intercept"]
        return pd.DataFrame(map(self.wald_test, terms), terms, ChiSquareTest._fields)

    @cached_property
    def naive(self) -> "Fit":
        """The same regression with no correction, fitted on first use."""
        if not self.is_corrected:
            return self
        corrections = ("missed_rate", "link_predictors")
        arrays = {name: a for name, a in self._sample.arrays.items() if name not in corrections}
        sample, known = replace(self._sample, arrays=arrays, choices=()), self._outcome.naive
        outcome = kernel.run(Naive(), sample) if known is None else Outcome(*known)
        prepared = self._prepared._replace(method=Naive(), sample=sample)
        return Fit(self.formula, [], None, prepared, outcome, self._index)

    def summary(self, alpha: float = 0.05) -> Table:
        """For a report. Print it, or call `to_markdown`, `to_latex`, `to_csv` or `to_html`."""
        return summary.summary_table(self, self._prepared, alpha)

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them. Unlike the fit, they hold no rows."""
        return summary.as_dict(self)

    def predict(
        self, new: Any = None, *, interval: bool = False, alpha: float = 0.05, offset: Any = None
    ) -> pd.Series | pd.DataFrame:
        """The mean response of a true link, for new rows or else for the fitted ones.

        With `interval`, a table of `mean`, `se`, `lower` and `upper`. `offset` is needed if the
        fit was given one by that keyword. For Cox's regression this is the hazard ratio against
        covariates of zero, or with a warning against their means, if that would overflow.
        """
        table = effects.predictions(
            self._prepared, self._outcome, new, offset, self._quantile(alpha)
        )
        if new is None:
            table.index = self._index[self._sample.positions]
            # A reweighted fit has no use for an unlinked record's covariates, which may be blank.
            table = table if self._sample.link_is_outcome else table[self._sample.linked]
        elif isinstance(new, pd.DataFrame):
            table.index = new.index
        return table if interval else table["mean"]

    def predict_survival(
        self, new: Any, times: Any = None, *, alpha: float = 0.05, offset: Any = None
    ) -> pd.DataFrame:
        """From a Cox fit, each new row's curve: `row`, `time`, `survival`, `se`, `lower`, `upper`.

        By default the times are those of the events.
        """
        if self.df_resid is not None:
            warn("small_sample does not reach the curves: their limits may be too narrow.")
        return curves.predicted(self._prepared, self._outcome, new, times, offset, alpha)

    def margins(self, alpha: float = 0.05) -> pd.DataFrame:
        """Average marginal effects: a slope for each number, a difference for each category."""
        return effects.margins(self._prepared, self._outcome, self._quantile(alpha))

    @property
    def has_match_probabilities(self) -> bool:
        return self._outcome.match_prob is not None

    def match_probabilities(self, *, use_review: bool = True) -> pd.Series:
        """Each link's probability of being true, with NaN for dropped rows and unlinked records.

        A reviewed link gets its decision, unless `use_review` is false. With `reviewer_accuracy`
        the decision is one more piece of evidence. With `record` it bears on the other candidates.
        """
        probs, data = self._outcome.match_prob, self._sample
        if probs is None:
            raise JaxlinkError(
                f"{self.method} gives no match probabilities. Use augmented or mixture."
            )
        values = np.full(len(self._index), np.nan)
        said = data.arrays.get("review", 0)
        if (accuracy := data.arrays.get("reviewer_accuracy")) is not None:
            if_true = probs * accuracy[0] ** said * (1 - accuracy[0]) ** (1 - said)
            if_false = (1 - probs) * accuracy[1] ** (1 - said) * (1 - accuracy[1]) ** said
            said = if_true / np.maximum(if_true + if_false, np.finfo(float).tiny)
        probs = remarks.given_rivals(data, probs, said) if use_review else probs
        probs = np.where(data.linked, probs, np.nan)
        values[data.positions] = np.where(data.reviewed & use_review, said, probs)
        return pd.Series(values, self._index, name="match_prob")


def _by_hotelling(test: ChiSquareTest, degrees: float) -> ChiSquareTest:
    """With its p-value from F, as the covariance has only so many degrees of freedom."""
    from scipy.special import fdtrc

    if (left := degrees - test.df + 1) <= 0:
        return test._replace(pvalue=np.nan)
    return test._replace(
        pvalue=float(fdtrc(test.df, left, test.statistic * left / (test.df * degrees)))
    )
