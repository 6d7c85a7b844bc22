"""Hard inputs: each is fitted correctly, or refused by its cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import assert_same_fit, design, linked

import jaxlink as jl

TABLE = linked()


def fit(table=TABLE, formula="y ~ a + b", **options):
    return jl.fit(formula, table, **{"review": "is_match", **options})


def changed(column, row, value):
    table = TABLE.assign(p=0.2, rate=0.1, one=1.0)
    table.loc[row, column] = value
    return table


def test_complete_separation_names_the_term():
    with pytest.raises(jl.JaxlinkError, match=r"Separation: 'x' predicts 'y'"):
        jl.fit("y ~ x", {"x": [-2, -1, 1, 2], "y": [0, 0, 1, 1]})


@pytest.mark.parametrize("method", ["naive", "augmented"])
@pytest.mark.parametrize(("level", "outcome"), [(1, 1), (1, 0), (0, 1), (0, 0)])
def test_a_dummy_with_one_outcome_names_the_term(method, level, outcome):
    table = TABLE.assign(y=TABLE["y"].mask(TABLE["b"] == level, outcome))
    with pytest.raises(jl.JaxlinkError, match=r"Separation: 'b' predicts"):
        fit(table, method=method)


def test_separation_within_the_review_says_so():
    table = TABLE.assign(y=TABLE["y"].mask((TABLE["b"] == 1) & (TABLE["is_match"] == 1), 1))
    with pytest.raises(jl.JaxlinkError, match="among the reviewed true links: 'b'"):
        fit(table, method="reviewed")


def test_collinear_dummies_are_named():
    day = np.arange(2000) % 7
    table = TABLE.assign(sat=1 * (day == 5), sun=1 * (day == 6), weekend=1 * (day > 4))
    with pytest.raises(jl.JaxlinkError, match=r"terms 'sat', 'sun'.* 'weekend' are collinear"):
        fit(table, "y ~ a + sat + sun + weekend", method="naive")
    with pytest.raises(jl.JaxlinkError, match="'b' is constant"):
        fit(TABLE.assign(b=0.1), method="naive")


@pytest.mark.parametrize("method", ["naive", "chipperfield", "augmented", "mixture", "chambers"])
def test_a_raw_year_beside_a_huge_amount_equals_the_rescaled_fit(method):
    raw = fit(TABLE.assign(a=1e9 + 1e3 * TABLE["a"], b=2019 + TABLE["b"]), method=method)
    plain, units = fit(method=method), np.array([1e3, 1])
    assert_allclose(raw.params.iloc[1:] * units, plain.params.iloc[1:], rtol=1e-7)
    assert_allclose(raw.bse.iloc[1:] * units, plain.bse.iloc[1:], rtol=1e-6)


def test_a_missing_covariate_drops_its_row_from_every_column():
    table = TABLE.set_axis(np.arange(2000)[::-1] + 50)
    holes = table.assign(a=table["a"].mask(table.index % 40 == 0))
    own, complete = fit(holes), fit(holes.dropna(subset="a"))
    assert_same_fit(own, complete)
    assert (own.nobs, own.dropped) == (1950, 50) and "50 (missing values)" in str(own)
    pd.testing.assert_series_equal(
        own.match_probabilities().dropna(), complete.match_probabilities()
    )
    pd.testing.assert_series_equal(own.predict(), own.predict(holes.dropna(subset="a")))


@pytest.mark.filterwarnings("ignore:The data contradict")  # Copies of a row are no sample.
@pytest.mark.parametrize("method", ["reviewed", "chipperfield", "augmented", "mixture", "chambers"])
def test_frequency_weights_equal_the_expanded_rows(method):
    table = TABLE.iloc[:1300].assign(count=np.random.default_rng(0).integers(0, 4, 1300))
    weighted = fit(table, method=method, weights="count")
    expanded = fit(table.loc[table.index.repeat(table["count"])], method=method)
    assert_same_fit(weighted, expanded)
    assert weighted.nobs == expanded.nobs


@pytest.mark.filterwarnings("ignore:cov_type not fully supported with var_weights")
def test_offsets_sampling_weights_and_clusters_equal_statsmodels():
    table = TABLE.assign(w=1 + np.arange(2000) % 3, clinic=np.arange(2000) // 20)
    peer = sm.GLM(
        table["y"], design(table), sm.families.Binomial(), table["score"], var_weights=table["w"]
    ).fit(
        cov_type="cluster", cov_kwds={"groups": table["clinic"], "use_correction": False}, tol=1e-13
    )
    options = {"method": "naive", "sampling_weights": "w", "cluster": "clinic"}
    assert_same_fit(fit(table, offset="score", **options), peer, 1e-7)
    assert_same_fit(fit(table, "y ~ a + b + offset(score)", **options), peer, 1e-7)


def test_clusters_of_copies_undo_the_copying():
    table = linked(discrete=True).assign(person=np.arange(2000))
    copied = fit(pd.concat([table, table]), method="chipperfield", cluster="person")
    assert_same_fit(copied, fit(table, method="chipperfield"))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"review": "is_macth"}, "no column 'is_macth'. Did you mean 'is_match'"),
        (changed("y", 4, 3), {}, "'y'.* '3' in row 5"),
        (TABLE.assign(y=TABLE["y"] + 1), {}, "'y'.*2"),
        (changed("y", 4, -1), {"family": "poisson"}, "whole number.* row 5 of 'y' holds -1"),
        (TABLE, {"family": "gamma"}, "positive number"),
        (TABLE, {"family": "probit"}, "Unknown family"),
        (changed("is_match", 4, 2), {}, "'is_match'.* '2' in row 5"),
        (TABLE.assign(is_match=np.nan), {}, "No link was reviewed"),
        (TABLE.assign(is_match=0 * TABLE["is_match"]), {}, "No reviewed link is true"),
        (TABLE, {"review": None, "method": "optimal"}, "optimal needs a clerical review"),
        (
            changed("pi1", 6, np.nan),
            {"match_prob": "pi0,pi1", "review": None},
            "row 7 .* is missing",
        ),
        (changed("pi0", 6, 1.2), {"match_prob": "pi0,pi1", "review": None}, "row 7 .* holds 1.2"),
        (TABLE, {"match_prob": "pi0", "review": None}, "two columns"),
        (TABLE, {"match_prob": "pi0,pi1", "match_model": "cells", "method": "optimal"}, "not both"),
        (TABLE, {"match_model": "cells"}, "choose chipperfield or optimal"),
        (TABLE, {"review_prob": 0}, "above 0"),
        (changed("p", 8, 1.5), {"review_prob": "p"}, "row 9 of 'p' holds 1.5"),
        (changed("one", 8, 0.5), {"weights": "one"}, "use sampling_weights"),
        (changed("one", 8, np.nan), {"cluster": "one"}, "cluster is missing in row 9"),
        (TABLE, {"method": "chambers", "mismatch_rate": 1.0}, "below 1, not 1"),
        (
            changed("rate", 8, 0.3),
            {"method": "chambers", "mismatch_rate": "rate", "block": "b"},
            "varies within block",
        ),
        (TABLE, {"method": "chambers", "review": None}, "needs a mismatch rate"),
        (TABLE, {"method": "chambers", "safe": "b"}, "chambers cannot use safe"),
        (TABLE, {"method": "naive", "match_model": "cells"}, "naive cannot use match_model"),
        (TABLE, {"method": "optimal", "safe": "b"}, "choose reviewed or augmented or mixture"),
        (TABLE, {"method": "mixture", "safe": "b"}, "safe.* but the review found it false"),
        (TABLE, {"prior_model": "~ y"}, "leave the response out"),
        (TABLE, {"method": "optimal", "family": "gaussian"}, "binomial response"),
        (TABLE, {"method": "best"}, "Unknown method"),
        (TABLE, {"reveiw_prob": 0.2}, "Unknown option 'reveiw_prob'"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        fit(table, **options)


def test_no_convergence_is_an_error():
    hopeless = jl.estimator(lambda eta, link: eta**2 + 1 + eta, name="hopeless", match_model="none")
    with pytest.raises(jl.JaxlinkError, match="hopeless did not converge"):
        fit(method=hopeless)


@pytest.mark.parametrize(
    ("review", "options", "message"),
    [
        (TABLE["is_match"].where(TABLE.index < 200), {}, "too thin.* links were reviewed"),
        (TABLE["is_match"].replace(0, 1), {}, "too thin.* no false link"),
        (TABLE["is_match"].where(TABLE["a"] > 0), {}, "differ from the rest"),
        (TABLE["is_match"], {"review_prob": 0.1}, "does not fit the review"),
        (TABLE["is_match"].fillna(0), {}, "Check its coding"),
        (TABLE["is_match"], {"review": None}, "no correction"),
    ],
)
def test_warnings(review, options, message):
    with pytest.warns(jl.JaxlinkWarning) as caught:
        own = fit(TABLE.assign(is_match=review), **options)
    assert own.warnings == [str(warning.message) for warning in caught]
    assert pd.Series(own.warnings).str.contains(message).any() and "Warning:" in str(own)


def test_a_second_data_set_of_similar_size_does_not_compile_again():
    traces = []

    def counted(eta, link):
        traces.append(1)
        return link.residual(eta)

    method = jl.estimator(counted, match_model="none")
    fit(linked(1, 30_000), method=method)
    seen = len(traces)
    for n in (30_000, 29_000, 33_000):
        assert fit(linked(2, n), method=method).nobs == n
    assert len(traces) == seen > 0


def test_a_response_seen_only_on_false_links_is_not_hidden_by_the_ridge():
    table = TABLE.assign(y=TABLE["y"].mask((TABLE["b"] == 1) & (TABLE["truth"] == 1), 1))
    with pytest.raises(jl.JaxlinkError, match="Separation among the reviewed true links: 'b'"):
        fit(table, method="chipperfield")
    unlucky = (TABLE["b"] == 1) & (TABLE["y"] == 1) & (TABLE["is_match"] == 1)
    with pytest.warns(jl.JaxlinkWarning) as caught:
        fit(TABLE[~unlucky], prior_model="~ score", method=jl.Augmented(weighted=False))
    assert any("'b' = 1 and a response of 1 was false" in str(each.message) for each in caught)


@pytest.mark.parametrize(("true", "is_thin"), [(2, True), (6, False)])
def test_a_few_true_links_among_many_false_ones_are_a_thin_review(true, is_thin):
    cells = [(0, 0, 1, 60), (0, 1, 1, 30), (1, 1, 1, 60), (1, 0, 1, true), (1, 0, 0, 40)]
    cells += [(b, y, np.nan, 300) for b in (0, 1) for y in (0, 1)]
    table = pd.DataFrame(cells, columns=["b", "y", "is_match", "count"])
    with warnings.catch_warnings(action="ignore"):
        said = jl.fit("y ~ b", table.loc[table.index.repeat(table["count"])], review="is_match")
    words = f"only {true} of the {40 + true} reviewed links with 'b' = 1 and a response of 0"
    assert any(words in each for each in said.warnings) == is_thin


def test_a_series_is_aligned_and_a_mask_is_missing():
    review, expected = TABLE["is_match"], fit()
    assert_same_fit(fit(review=review.iloc[::-1]), expected)
    assert_same_fit(fit(review=np.ma.array(review.fillna(0), mask=review.isna())), expected)
    with pytest.raises(jl.JaxlinkError, match="index of review"):
        fit(review=review.set_axis(review.index + 1))


def test_a_row_with_no_frequency_plays_no_part():
    table = changed("one", 3, 0.0)
    table.loc[3, "a"] = 1e300
    own = fit(table, weights="one")
    assert_same_fit(own, fit(TABLE.drop(3)))
    assert own.dropped == 0


@pytest.mark.parametrize(
    "known",
    [{"mismatch_rate": 0.5}, {"mismatch_rate": 0.2, "block": "b"}, {"match_prob": "pi0,pi1"}],
    ids=str,
)
def test_a_review_decides_whatever_else_is_known(known):
    assert_same_fit(fit(**known), fit())
    assert f"no use for the linkage's {', '.join(sorted(known))}" in " ".join(fit(**known).notes)
