import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from support import assert_same_fit, design, linked, logistic, numerical_sandwich

import jaxlink as jl


def fit(table, method, **options):
    return jl.fit("y ~ a + b", table, review="is_match", method=method, **options)


def parts(table):
    review = table["is_match"].to_numpy()
    return design(table), table["y"].to_numpy(), review >= 0, 1.0 * (review == 1)


def test_naive_equals_statsmodels_hc0():
    table = linked()
    peer = sm.Logit(table["y"], design(table)).fit(cov_type="HC0", disp=0, tol=1e-12)
    own = fit(table, "naive")
    assert_same_fit(own, peer)
    assert_allclose(own.conf_int(0.1), peer.conf_int(0.1), rtol=1e-7)
    assert_allclose(own.pvalues, peer.pvalues, rtol=1e-5)
    assert_allclose(own.cov_params(), peer.cov_params(), rtol=1e-7, atol=1e-10)


def test_reviewed_is_the_regression_on_reviewed_true_links():
    table = linked()
    assert_same_fit(fit(table, "reviewed"), fit(table[table["is_match"] == 1], "naive"))


def test_both_estimators_with_known_probabilities():
    table = linked()
    x, y, reviewed, matched = parts(table)
    weight = np.where(reviewed, matched, np.where(y == 1, table["pi1"], table["pi0"]))
    first = logistic(x, y, weight)
    mu = expit(x @ first[0])
    typical = ((1 - mu) * table["pi1"] + mu * table["pi0"]).to_numpy()
    second = logistic(x, y, weight / (0.2 + 0.8 * typical))
    for method, (beta, cov) in {"chipperfield": first, "optimal": second}.items():
        own = fit(table, method, match_prob=("pi0", "pi1"), review_prob=0.2)
        assert_allclose(own.params, beta, rtol=1e-10)
        assert_allclose(own.cov_params(), cov, rtol=1e-7, atol=1e-10)
        assert "not optimal" not in str(own.summary())


@pytest.mark.parametrize("model", ["cells", "model"])
def test_standard_errors_equal_the_stacked_sandwich(model):
    # Enough links that every cell has a false one, so that its log odds are finite.
    table = linked(n=20_000, discrete=model == "cells")
    x, y, reviewed, matched = parts(table)
    if model == "cells":
        z = np.eye(12)[table.groupby(["a", "b", "y"]).ngroup()]
    else:
        z = np.hstack([x, x * y[:, None]])
    gamma = logistic(z[reviewed], matched[reviewed])[0]
    beta, unstacked = logistic(x, y, np.where(reviewed, matched, expit(z @ gamma)))

    def scores(theta):
        pi = expit(z @ theta[3:])
        main = np.where(reviewed, matched, pi) * (y - expit(x @ theta[:3]))
        return np.hstack([x * main[:, None], z * (reviewed * (matched - pi))[:, None]])

    own = fit(table, "chipperfield")
    assert own.match_model == model
    assert_allclose(own.params, beta, atol=1e-6)
    assert_allclose(own.cov_params(), numerical_sandwich(scores, np.r_[beta, gamma])[:3, :3], 1e-4)
    assert np.all(own.bse > 1.2 * np.diag(unstacked) ** 0.5)


def test_optimal_by_cells_follows_the_papers_two_steps_and_says_it_is_not_optimal():
    table = linked(discrete=True)
    x, y, reviewed, matched = parts(table)
    pi = table.groupby(["a", "b", "y"])["is_match"].transform("mean")
    weight = np.where(reviewed, matched, pi)
    mu, rate = expit(x @ logistic(x, y, weight)[0]), reviewed.mean()

    def mean_by_x(values):
        return values.groupby([table["a"], table["b"]]).transform("mean").to_numpy()

    slope = mean_by_x(pi) * mu * (1 - mu)
    a = slope / (rate * slope + (1 - rate) * mean_by_x((pi * (y - mu)) ** 2))
    own = fit(table, "optimal")
    assert_allclose(own.params, logistic(x, y, a * weight)[0], rtol=1e-10)
    assert "not optimal" in str(own.summary())


def test_em_equals_newton():
    table = linked(discrete=True)
    assert_same_fit(fit(table, jl.Chipperfield(algorithm="em")), fit(table, "chipperfield"))


def test_a_match_formula_with_the_response_is_the_whole_model():
    table = linked()
    assert_same_fit(
        fit(table, "chipperfield", match_model="~ (a + b) * y + score"),
        fit(table, "chipperfield", match_model="~ score"),
        rtol=1e-5,
    )


def test_an_empty_cell_is_named_or_modelled():
    table = linked(discrete=True)
    cell = (table["a"] == 1) & (table["b"] == 0) & (table["y"] == 0)
    for review, lack in ((np.nan, "no reviewed link"), (0.0, "no true link")):
        thin = table.assign(is_match=table["is_match"].mask(cell, review))
        with pytest.raises(jl.JaxlinkError, match=f"a = 1, b = 0, y = 0 has {lack}.*modelled"):
            fit(thin, "chipperfield", match_model="cells")
    table.loc[(table["a"] == -1) & (table["b"] == 1) & (table["y"] == 1), "is_match"] = np.nan
    fallen_back = fit(table, "chipperfield")
    assert fallen_back.match_model == "model" and "Cells were not used" in str(fallen_back)
