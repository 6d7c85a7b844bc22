"""The weights of `augmented:weighted` on one large file, and what a fit says of them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from inexact import COX, CURVE, score_rising_with_x
from scipy.special import expit
from support import linked, logistic

import jaxlink as jl
from jaxlink.methods.augmented.score import standard_score

FORMULA = "y ~ x1 + x2"
DESIGN = CURVE.but(index=lambda x: -0.5 + 0.7 * x[0] - 0.5 * x[0] ** 2, score=score_rising_with_x)
DRAWN = DESIGN.draw(np.random.default_rng(0))
X = DRAWN["x"]
TABLE = pd.DataFrame({name: DRAWN[name] for name in ("y", "review", "score")})
TABLE[["x1", "x2"]] = X[:, 1:]
TRUE_LINKS = logistic(X, DRAWN["y"], DRAWN["true"])[0]
WEIGHTED = {"review": "review", "score": "score", "method": "augmented:weighted"}


def fit(table=TABLE, **options):
    return jl.fit(FORMULA, table, **WEIGHTED | options)


@dataclass(frozen=True)
class ShowingItsCounts(jl.Augmented):
    def estimate(self, links):
        counts = self.counts(links)
        return (
            super().estimate(links)._replace(details={"a w": counts.value, "a π": counts.expected})
        )


def test_the_weights_favour_sure_links_and_leave_x_as_it_is():
    fitted = fit(method=ShowingItsCounts(weighted=True, stands_for="true links"))
    counted, pi = fitted._outcome.details["a w"], fitted.match_probabilities(use_review=False)
    weights = (fitted._outcome.details["a π"] / pi).to_numpy()
    unweighted, powers = counted / weights, np.column_stack([X, X[:, 1] ** 2, X[:, 1] * X[:, 2]])
    assert np.allclose(counted @ powers / len(X), unweighted @ powers / len(X), atol=0.003)
    assert np.allclose(fitted.params, logistic(X, DRAWN["y"], counted)[0])
    for part in (X[:, 1] < -1, X[:, 1] > 1, X[:, 2] == 1):
        assert weights[part & DRAWN["true"]].mean() == pytest.approx(1, abs=0.05)
        assert weights[part & ~DRAWN["true"]].mean() < 0.6


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
@pytest.mark.slow
def test_the_efficient_weights_shun_the_x_that_has_more_false_links():
    efficient = fit(method=ShowingItsCounts(efficient=True), score=None)
    weights = efficient._outcome.details["a π"] / efficient.match_probabilities(use_review=False)
    low, high = (weights[part & DRAWN["true"]].mean() for part in (X[:, 1] < -1, X[:, 1] > 1))
    assert high < 0.7 * low
    assert any("formula is exactly true" in note for note in efficient.notes)


def test_the_weights_buy_precision_with_their_assumption():
    assert (fit().bse < 0.8 * fit(method=None).bse)[["x1", "x2"]].all()


def test_weights_that_promise_nothing_fade_away():
    noise = np.random.default_rng(1).normal(size=len(TABLE))
    fitted = fit(score=noise)
    assert np.allclose(fitted.params, fit(score=noise, method=None).params)
    assert any("would gain little" in note for note in fitted.notes)


def test_a_score_that_follows_x_alone_is_no_reason_to_warn():
    fitted = fit()
    assert fitted.score_test.pvalue > 0.01 and not fitted.warnings


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: 2 ** (3 * s), "as odds are"),
        (lambda s: 100 * expit(s), "as a percentage"),
        (lambda s: 1000 * expit(s), "between 0 and 1,000"),
    ],
)
def test_odds_and_percentages_serve_as_their_logarithms_do(change, words):
    fitted = fit(score=change(TABLE["score"]))
    assert np.allclose(fitted.params, fit().params, atol=1e-7) and words in " ".join(fitted.notes)


@pytest.mark.parametrize("outlier", [12.0, 9999.0])
def test_positive_weights_are_not_taken_for_odds(outlier):
    score = np.append(np.random.default_rng(0).uniform(0.01, 12, 999), outlier)
    with jax.enable_x64(True):
        z = jax.jit(standard_score)(score, np.ones(1000))
    assert np.corrcoef(z[:-1], score[:-1])[0, 1] == pytest.approx(1)


@pytest.mark.slow
def test_a_fit_says_when_correcting_costs_more_than_it_gains():
    def is_called_costly(table):
        notes = jl.fit("y ~ a + b", table, review="is_match").notes
        return any("For 'a', 'b', correcting probably costs more" in note for note in notes)

    table = linked(n=6000, rate=0.05)
    assert not is_called_costly(table)
    # False links that bring responses like the true ones leave no bias to remove.
    alike = np.random.default_rng(1).random(6000) < expit(-0.5 + table["a"] - 0.5 * table["b"])
    assert is_called_costly(table.assign(y=alike))


def logistic_score(beta, row):
    return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ beta))


@pytest.mark.slow
def test_correct_weighs_by_the_score_only_if_it_is_told_to():
    def corrected(**options):
        data, given = {"x": X, "y": DRAWN["y"]}, {n: DRAWN[n] for n in ("review", "score")}
        return jl.correct(logistic_score, jnp.zeros(3), data, **given, **options)

    plain, weighted = (
        corrected(),
        corrected(covariates=X[:, 1:], method="augmented:weighted", stands_for="true links"),
    )
    for found in (plain, weighted):
        assert np.all(np.abs(found.params - TRUE_LINKS) < 2 * found.bse) and found.j_test.df == 3
    assert np.all(weighted.bse[1:] < 0.8 * plain.bse[1:])


@pytest.mark.slow
@pytest.mark.parametrize("given", ["strata", "entry"])
def test_coxs_weights_are_level_across_strata_and_entry_times(given):
    """The effect of x1 is 1 where x2 is 1 and 0 elsewhere, and true links score lower there."""
    design = COX.but(
        index=lambda x: x[0] * x[1],
        false_log_odds=lambda x: -2 + 0 * x[0],
        score=lambda true, x, noise: true * (4 - 2 * x[1]) + noise,
    )
    drawn = design.draw(np.random.default_rng(0))
    table = pd.DataFrame(np.hstack([drawn["x"], drawn["y"]]), columns=["x1", "x2", "t", "d"])
    formula = {"strata": "Surv(t, d) ~ x1 + strata(x2)", "entry": "Surv(9*x2, 9*x2 + t, d) ~ x1"}
    fitted = jl.fit(formula[given], table, review=drawn["review"], score=drawn["score"])
    expected = jl.fit(formula[given], table[drawn["true"]], method="naive").params
    assert abs(fitted.params - expected).item() < 2 * fitted.bse.item() < 0.05
