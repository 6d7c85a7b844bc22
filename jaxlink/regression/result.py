"""What `fit` returns, under the names that statsmodels users know."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlink.aliases import Source, Times
from jaxlink.core import describe, kernel
from jaxlink.core.checks.rivals import hausman_test, sample_for
from jaxlink.core.checks.support import carrying_shares
from jaxlink.core.clusters import Degrees, jackknife_errors, without_each
from jaxlink.core.estimates import Quantities, Shown, reach_of, widest
from jaxlink.core.link_effects import on_parameters
from jaxlink.core.prepare import Prepared
from jaxlink.core.records import notes as record_notes
from jaxlink.core.route import Estimand, Found, is_jackknifed
from jaxlink.engine.psi.solution import ChiSquareTest, gap_test
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError, quietly
from jaxlink.escaping import listed, quoted
from jaxlink.methods.augmented.notes import score_test
from jaxlink.methods.estimator import Outcome
from jaxlink.model.model import Model
from jaxlink.model.sample import Sample
from jaxlink.regression import predictions
from jaxlink.regression.cox_curves import predicted
from jaxlink.survival.limits import limits_of
from jaxlink.survival.proportional_hazards import drift_tests
from jaxlink.tables.privacy import RowLabels
from jaxlink.tables.write.render import Table

_RIVAL_LEVEL = 0.01  # below this p-value, a gap from the rival method becomes a warning
_FACTS = (
    "method family formula match_model nobs dropped dropped_by reviewed false_link_rate "
    "dispersion df_resid pvalues model_test"
)


@dataclass(frozen=True, eq=False)
class Regression(Estimand):
    """Its counts, equations and variance are traced together, as they are in a batch."""

    formula: str
    model: Model
    rows: RowLabels
    # A method's own fit to the whole sample, and any rival's, where `compare` has run those.
    outcomes: Sequence[Outcome] = ()

    keeps_rows = True

    @property
    def in_words(self) -> str:  # type: ignore[override]
        return f"{self.model.in_words} was fitted, with the formula {self.formula}."

    def solve(self, prepared: Prepared) -> Found:
        method, sample = prepared.method, prepared.sample
        outcome, *robust = self.outcomes or kernel.run_together(jobs_for(prepared))
        fitted = self._fit(prepared, kernel.converged(outcome, method, sample.only_subgroup()))
        rival = method.rival_on(sample)
        if rival and (test := hausman_test(outcome, robust[0], sample.only_subgroup())):
            warnings = [rival.warning.format(p=test.pvalue)] if test.pvalue < _RIVAL_LEVEL else []
            notes = [f"Test of {rival.test}: {test.in_words()}."]
            fitted = replace(fitted, model_test=test, notes=notes, warnings=warnings)
        return Found(fitted, fitted._outcome)

    def again(self, prepared: Prepared, like: "Fit") -> "Fit":
        method, sample = prepared.method, prepared.sample
        if not method.is_correction and not prepared.is_corrected and like.is_corrected:
            known = like._outcome.naive
            return self._fit(prepared, kernel.naive(sample) if known is None else Outcome(*known))
        return self._fit(prepared, kernel.solved(method, sample))

    def values(self, prepared: Prepared, like: "Fit") -> np.ndarray:
        if (outcome := kernel.run(prepared.method, prepared.sample)).status != Status.CONVERGED:
            raise JaxlinkError(prepared.method.failure_in_words(Status(outcome.status)))
        return outcome.params

    def degrees(self, design: Degrees, found: Found) -> np.ndarray:
        if design.sample.weighting.cluster is None:
            return super().degrees(design, found)
        return design.of_shares(carrying_shares(design.sample, found.outcome.params)[1])

    def _fit(self, prepared: Prepared, outcome: Outcome) -> "Fit":
        return Fit(
            pd.Series(outcome.params, prepared.sample.terms),
            outcome.cov,
            title=f"{self.model.name.capitalize()} regression on linked data",
            facts=[("Formula", self.formula)],
            effects=partial(on_parameters, prepared, outcome.params)
            if prepared.is_planned_for
            else None,
            formula=self.formula,
            _prepared=prepared,
            _outcome=outcome._replace(influence=None),
            _rows=self.rows,
        )


def jobs_for(prepared: Prepared) -> list[kernel.FitJob]:
    """The fit itself, and that of any rival which tests it."""
    method, sample = prepared.method, prepared.sample
    if (rival := method.rival_on(sample)) is None:
        return [kernel.FitJob(method, sample)]
    samples = {method: sample, rival.method: sample_for(rival.method, sample)}
    return [kernel.FitJob(*each, with_influence=True) for each in samples.items()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Quantities):
    """A regression's coefficients, as `Estimates`, with predictions and facts about the linkage.

    Attributes:
        formula: As it was given.
        model_test: For the mixture, the test of its model against `augmented`.
    """

    formula: str
    model_test: ChiSquareTest | None = None
    _prepared: Prepared
    _outcome: Outcome
    _rows: RowLabels

    @property
    def _sample(self) -> Sample:
        return self._prepared.sample.only_subgroup()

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
        return record_notes.record_count(self._sample)

    @property
    def balance(self) -> pd.DataFrame | None:
        """The mean of each term of `link_model` in `all` records, the `linked` and the `weighted`.

        `before` and `after` are the last two's differences from the first, in standard deviations.
        """
        return record_notes.balance(self._sample, self._outcome)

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
        return describe.false_link_rate(self._prepared, self._outcome)

    @cached_property
    def score_test(self) -> ChiSquareTest | None:
        """Of what `augmented:weighted` assumes: one regression among true links at every score."""
        weighted, stated = self._prepared.method.with_sure_weights, self._sample.stated
        has_score = stated.score is not None or stated.safe is not None
        if self._outcome.known.tilted_gap is None and has_score and weighted:
            return score_test(kernel.run(weighted, self._prepared.sample))
        return score_test(self._outcome)

    @property
    def dispersion(self) -> float | None:
        """Of a gaussian or gamma response, where the method estimates it (mixture, chambers)."""
        value = self._outcome.known.dispersion
        return None if value is None else float(value)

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
        found = drift_tests(self._prepared, self._outcome.params, transform, self.df_resid)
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
        cov = self.cov[np.ix_(at, at)] / np.outer(error, error)
        if (test := gap_test(self._outcome.params[at] / error, cov)) is None:
            return ChiSquareTest(np.nan, 0, np.nan)
        test = test.on_degrees(None if self.degrees is None else self.degrees[at].min())
        others = (own.wald_test(*terms) for own in self.extremes)  # type: ignore[attr-defined]
        return max([test, *others], key=lambda each: each.pvalue)

    def wald_tests(self) -> pd.DataFrame:
        """`wald_test` of each term but the intercept: `statistic`, `df` and `pvalue`."""
        terms = [term for term in self._prepared.design.places if term != "Intercept"]
        return pd.DataFrame(map(self.wald_test, terms), terms, ChiSquareTest._fields)

    def summary(self, alpha: float = 0.05) -> Table:
        columns = {"term": self.params.index, "coef": self.params, "se": self.bse}
        columns |= {"z" if self.degrees is None else "t": self.tvalues, "p": self.pvalues}
        columns["lower"], columns["upper"] = self._limits(alpha)
        if self.is_corrected:
            columns["naive coef"] = self.naive.params
        frame, ratio = pd.DataFrame(columns).reset_index(drop=True), self._sample.model.ratio_name
        return self._table(self._title, self._about(), frame, alpha, ratio=ratio)

    def to_dict(self) -> dict[str, Any]:
        return self._plain(
            *_FACTS.split(),
            **self._numbers(),
            score_test=score_test(self._outcome),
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
        table = self._widened(partial(predictions.predictions, new=new, offset=offset), alpha)
        if new is None:
            table.index = self._rows.index[self._sample.positions]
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
        curves = partial(predicted, new=new, times=times, offset=offset)
        return self._widened(partial(_allowing_for_clusters, curves), alpha)

    def margins(self, alpha: float = 0.05) -> pd.DataFrame:
        """Average marginal effects: a slope for each number, a difference for each category."""
        return self._widened(predictions.margins, alpha)

    def _widened(self, table_of: Callable[..., pd.DataFrame], alpha: float) -> pd.DataFrame:
        """A table that follows from the fit, with limits as wide as its own are."""
        z = float(reach_of(alpha, self.df_resid))
        versions: list[Any] = [self, *self.extremes]
        found, *others = (
            table_of(own._prepared, own._outcome._replace(cov=own.cov), z=z) for own in versions
        )
        ends = (np.array([own[end] for own in (found, *others)]) for end in ("lower", "upper"))
        found["lower"], found["upper"] = widest(*ends)
        return found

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
        values = np.full(len(self._rows.index), np.nan)
        said = data.for_every_row(data.review.decision, 0)
        if (accuracy := data.review.accuracy) is not None:
            if_true = probs * accuracy[0] ** said * (1 - accuracy[0]) ** (1 - said)
            if_false = (1 - probs) * accuracy[1] ** (1 - said) * (1 - accuracy[1]) ** said
            said = if_true / np.maximum(if_true + if_false, np.finfo(float).tiny)
        probs = record_notes.given_rivals(data, probs, said) if use_review else probs
        probs = np.where(data.reviewed & use_review, said, probs)
        values[data.positions] = np.where(data.linked & data.in_subgroup, probs, np.nan)
        return pd.Series(values, self._rows.index, name="match_prob")


def _allowing_for_clusters(
    curves: Callable[..., pd.DataFrame], prepared: Prepared, outcome: Outcome, z: float
) -> pd.DataFrame:
    """A curve rests on the baseline too, so the coefficients' jackknife is not enough for it."""
    found = curves(prepared, outcome, z=z)
    if not (is_jackknifed(prepared) and len(found)):
        return found
    moves, sizes = [], Degrees(prepared.sample, is_survey=False).cluster_sizes
    for sample in without_each(prepared.sample, sizes):
        with quietly():
            refit = prepared._replace(sample=sample), kernel.run(prepared.method, sample)
            other = curves(*refit, times=found["time"].unique(), z=z)
        moves.append(other["survival"].to_numpy() - found["survival"])
    found["se"] = jackknife_errors(np.array(moves), found["se"].to_numpy())
    found["lower"], found["upper"] = limits_of(found["survival"], found["se"], z)
    return found
