"""What `fit` returns, under the names that statsmodels users know."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlink.aliases import Source, Times
from jaxlink.correction.augmented.remarks import score_test
from jaxlink.correction.baselines import Naive
from jaxlink.correction.estimator import Outcome
from jaxlink.engine.psi.solution import ChiSquareTest, gap_test
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.estimand.estimates import Estimates, Shown
from jaxlink.estimand.regression import effects
from jaxlink.estimand.result import Facts
from jaxlink.estimand.survival.predicted import predicted
from jaxlink.estimand.survival.proportional_hazards import drift_tests
from jaxlink.fitting import describe, kernel
from jaxlink.fitting.methods_text import methods_text
from jaxlink.fitting.prepare import Prepared
from jaxlink.fitting.records import remarks
from jaxlink.io.write.render import Table
from jaxlink.model.sample import Sample

_UNWEIGHTED = (
    "unweighted is the corrected coefficient if sure links count no more than others "
    "(augmented:unweighted). It rests on the review alone."
)
_FACTS = (
    "method family formula match_model nobs dropped dropped_by reviewed false_link_rate "
    "dispersion df_resid pvalues model_test score_test"
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """A regression's coefficients, as `Estimates`, with predictions and facts about the linkage.

    Attributes:
        formula: As it was given.
        model_test: For the mixture, the test of its model against `augmented`.
        df_resid: Under `small_sample`, the degrees of freedom of Student's t. Otherwise None.
    """

    formula: str
    warnings: list[str]
    model_test: ChiSquareTest | None
    _prepared: Prepared
    _outcome: Outcome
    _index: pd.Index
    df_resid: float | None = None

    @property
    def _sample(self) -> Sample:
        return self._prepared.sample

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._prepared.method.name

    @property
    def is_corrected(self) -> bool:
        """False for the naive method."""
        return self._prepared.method.is_correction

    @property
    def family(self) -> str:
        """The name of the model."""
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
        return dict(self._prepared.dropped_by)

    @property
    def reviewed(self) -> int:
        """How many of the links used were reviewed."""
        return self._sample.count(self._sample.reviewed)

    @property
    def false_link_rate(self) -> float | None:
        """From the review where there is one, and otherwise from the method's own model."""
        return describe.false_link_rate(self._sample, self._outcome)

    @property
    def score_test(self) -> ChiSquareTest | None:
        """Of the assumption that the regression is the same among true links at every score."""
        return score_test(self._outcome)

    @property
    def dispersion(self) -> float | None:
        """Of a gaussian or gamma response, where the method estimates it (mixture, chambers)."""
        value = self._outcome.known.dispersion
        return None if value is None else float(value)

    @property
    def notes(self) -> list[str]:
        return list(describe.notes(self._prepared, self._outcome, self.model_test, self.df_resid))

    @property
    def _values(self) -> pd.Series:
        return pd.Series(self._outcome.params, self._sample.terms)

    @property
    def _title(self) -> str:
        return f"{self.family.capitalize()} regression on linked data: {self.method}"

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        return self._outcome.cov[np.ix_(places, places)]

    def _about(self) -> Facts:
        return [("Formula", self.formula), *describe.facts(self._prepared, self._outcome)]

    def _in_words(self) -> str:
        what = f"{self._sample.model.in_words} was fitted, with the formula {self.formula}."
        if self.df_resid is not None:
            what += (
                " Its standard errors came from a cluster jackknife, with limits from Student's t."
            )
        return methods_text(self._prepared, self._outcome, what)

    def proportional_hazards_test(self, transform: str = "km") -> pd.DataFrame:
        """From a Cox fit, test whether each term's hazard ratio stays the same over time.

        Args:
            transform: The function of time that a ratio may drift with: "km", which is one less
                the Kaplan-Meier curve, as in R's `cox.zph`; "identity"; or "log".

        Returns:
            A row for each term, and GLOBAL for all together, with `statistic`, `df` and `p`. A
                corrected fit also has `naive_statistic` and `naive_p`.

        Examples:
            >>> cohort = jl.example_cohort().follow_up("entered", "died_on", "2020-12-31")
            >>> fit = jl.fit("Surv(time, event) ~ smoker + sex", cohort)
            >>> list(fit.proportional_hazards_test().index)
            ['smoker', 'sex', 'GLOBAL']
        """
        if self.df_resid is not None:
            warn("small_sample does not reach this test: its p-values may be too small.")
        found = drift_tests(self._prepared, self._outcome.params, transform)
        if not self.is_corrected:
            return found
        naive = self.naive.proportional_hazards_test(transform)
        return found.assign(naive_statistic=naive["statistic"], naive_p=naive["p"])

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
        sample = self._sample.with_values(missed_rate=None, link_predictors=None)
        sample, known = replace(sample, choices=()), self._outcome.naive
        outcome = kernel.naive(sample) if known is None else Outcome(*known)
        prepared = self._prepared._replace(method=Naive(), sample=sample)
        return Fit(self.formula, [], None, prepared, outcome, self._index)

    def summary(self, alpha: float = 0.05) -> Table:
        columns = {"term": self.params.index, "coef": self.params, "se": self.bse}
        columns |= {"z" if self.df_resid is None else "t": self.tvalues, "p": self.pvalues}
        columns["lower"], columns["upper"] = self._limits(alpha)
        if self.is_corrected:
            columns["naive coef"] = self.naive.params
        if (unweighted := self._outcome.known.unweighted) is not None:
            columns["unweighted"], columns["its SE"] = unweighted
        frame, ratio = pd.DataFrame(columns).reset_index(drop=True), self._sample.model.ratio_name
        explained = [_UNWEIGHTED] if unweighted is not None else []
        return self._table(self._title, self._about(), frame, alpha, ratio=ratio, remarks=explained)

    def to_dict(self) -> dict[str, Any]:
        rows = self._outcome.known.unweighted
        params, errors = (None, None) if rows is None else map(self._shaped, rows)
        return self._plain(
            *_FACTS.split(),
            **self._numbers(),
            unweighted_params=params,
            unweighted_bse=errors,
            balance=None if self.balance is None else self.balance.to_dict("index"),
        )

    def _for_a_paper(self, alpha: float) -> Shown:
        return Shown.of_coefficients(self._series(alpha), self._sample.model.ratio_name)

    def predict(
        self,
        new: Source | None = None,
        *,
        interval: bool = False,
        alpha: float = 0.05,
        offset: str | ArrayLike | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The mean response of a true link.

        For Cox's regression it is the hazard ratio against covariates of zero; or with a warning
        against their means, if that would overflow.

        Args:
            new: A table of covariates. By default the fitted rows.
            interval: Add standard errors and limits.
            alpha: One less the level of the limits.
            offset: For new rows, if the fit was given one by that keyword.

        Returns:
            A Series; or with `interval`, a table of `mean`, `se`, `lower` and `upper`.
        """
        table = effects.predictions(self._prepared, self._outcome, new, offset, self._reach(alpha))
        if new is None:
            table.index = self._index[self._sample.positions]
            # A reweighted fit has no use for an unlinked record's covariates, which may be blank.
            sample = self._sample
            table = table[sample.in_subgroup & (sample.linked | sample.link_is_outcome)]
        elif isinstance(new, pd.DataFrame):
            table.index = new.index
        return table if interval else table["mean"]

    def predict_survival(
        self,
        new: Source,
        times: Times | None = None,
        *,
        alpha: float = 0.05,
        offset: str | ArrayLike | None = None,
    ) -> pd.DataFrame:
        """From a Cox fit, the survival curves of some new rows.

        Args:
            new: A table of covariates, and of any strata.
            times: By default those of the events.
            alpha: One less the level of the limits.
            offset: As for `predict`.

        Returns:
            A table of `row`, `time`, `survival`, `se`, `lower` and `upper`.
        """
        if self.df_resid is not None:
            warn("small_sample does not reach the curves: their limits may be too narrow.")
        return predicted(self._prepared, self._outcome, new, times, offset, alpha)

    def margins(self, alpha: float = 0.05) -> pd.DataFrame:
        """Average marginal effects: a slope for each number, a difference for each category."""
        return effects.margins(self._prepared, self._outcome, self._reach(alpha))

    @property
    def has_match_probabilities(self) -> bool:
        """Whether the method gives `match_probabilities`."""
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
        said = data.for_every_row(data.review.decision, 0)
        if (accuracy := data.review.accuracy) is not None:
            if_true = probs * accuracy[0] ** said * (1 - accuracy[0]) ** (1 - said)
            if_false = (1 - probs) * accuracy[1] ** (1 - said) * (1 - accuracy[1]) ** said
            said = if_true / np.maximum(if_true + if_false, np.finfo(float).tiny)
        probs = remarks.given_rivals(data, probs, said) if use_review else probs
        probs = np.where(data.reviewed & use_review, said, probs)
        values[data.positions] = np.where(data.linked & data.in_subgroup, probs, np.nan)
        return pd.Series(values, self._index, name="match_prob")


def _by_hotelling(test: ChiSquareTest, degrees: float) -> ChiSquareTest:
    """With its p-value from F, as the covariance has only so many degrees of freedom."""
    from scipy.special import fdtrc

    if (left := degrees - test.df + 1) <= 0:
        return test._replace(pvalue=np.nan)
    return test._replace(
        pvalue=float(fdtrc(test.df, left, test.statistic * left / (test.df * degrees)))
    )
