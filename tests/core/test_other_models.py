"""Other links, joint tests, tables, and any estimating function."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import chi2_contingency

import jaxlink as jl
from jaxlink.cli.main import main
from jaxlink.crosstabs.tabulate import rao_scott_test


def linked(n=4000, seed=0):
    random = np.random.default_rng(seed)
    x, group, true = random.uniform(-1, 1, n), random.integers(3, size=n), random.random(n) < 0.8
    y = random.binomial(1, 0.3 + 0.2 * x + 0.1 * group)
    table = pd.DataFrame({"x": x, "g": np.array(list("abc"))[group], "true": true})
    table = table.assign(y=np.where(true, y, np.roll(y, 1)), s=random.normal(2.5 * true))
    return table.assign(is_match=np.where(random.random(n) < 0.15, true, np.nan))


TABLE = linked()
DATA = {"x": sm.add_constant(TABLE[["x"]].to_numpy()), "y": TABLE["y"].to_numpy()}


def logistic(beta, row):
    return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ beta))


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize("link", ["Log", "Identity", "Probit"])
def test_other_links_and_joint_tests_are_those_of_statsmodels(link):
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    expected = smf.glm("y ~ g + x", TABLE, family=family).fit(tol=1e-13, cov_type="HC0")
    fit = jl.fit("y ~ g + x", TABLE, method="naive", link=link)
    assert np.allclose(fit.params, expected.params, atol=1e-7)
    assert np.allclose(fit.bse, expected.bse, rtol=1e-5)
    joint = expected.wald_test(np.eye(4)[1:3], scalar=True)
    assert fit.wald_tests().loc["g"].tolist() == pytest.approx(
        [joint.statistic, 2, joint.pvalue], rel=1e-3
    )
    assert ("risk ratio" in str(fit)) == (link == "Log")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_every_method_recovers_risk_differences():
    fits = jl.compare("y ~ g + x", linked(20_000), review="is_match", link="identity").fits
    assert len(fits) == 7
    for name, fit in fits.items():
        assert (name == "naive") != (abs(fit.params - [0.3, 0.1, 0.2, 0.2]) < 3 * fit.bse).all()


def test_refusals_of_links_and_terms():
    with pytest.raises(jl.JaxlinkError, match="poisson has no link 'probit'"):
        jl.fit("y ~ x", TABLE, family="poisson", link="probit")
    with pytest.raises(jl.JaxlinkError, match=r"no term 'h'.*'g'"):
        jl.fit("y ~ g + x", TABLE, method="naive").wald_test("h")


@pytest.mark.parametrize("name", ["table_a", "table_b"])
def test_a_table_at_a_stated_rate_matches_the_closed_form(shared, name):
    table = pd.read_csv(shared / "data" / "survival" / f"{name}.csv")
    fits = json.loads((shared / "reference" / f"{name}.json").read_text())["fits"]
    (expected,) = (fit for fit in fits if fit["id"] == "numpy/table/closed_form")
    found = jl.tabulate("row", "col", table, mismatch_rate=expected["options"]["m.rate"])
    assert np.allclose(found.proportions, expected["p_true"], rtol=0, atol=1e-10)
    assert np.allclose(found.bse, expected["se"], rtol=0, atol=1e-10)


def test_a_table_from_a_review():
    truth = pd.crosstab(*TABLE.query("true")[["g", "y"]].T.to_numpy(), normalize=True).to_numpy(
        copy=True
    )
    assert np.allclose(jl.tabulate("g", "y", TABLE, review="true", stands_for="true links"), truth)
    truth *= (TABLE["g"].value_counts(normalize=True).sort_index() / truth.sum(axis=1)).to_numpy()[
        :, None
    ]
    assert np.allclose(jl.tabulate("g", "y", TABLE, review="true").proportions, truth)
    found = jl.tabulate("g", "y", TABLE, review="is_match")
    assert (abs(found.proportions - truth) < 3 * found.bse).all(
        axis=None
    ) and found.test.pvalue < 0.01
    assert found.proportions.to_numpy().sum() == pytest.approx(1)


def test_at_independence_the_corrected_test_is_pearsons():
    counts = np.outer([300, 500, 200], [40, 60]) + np.array([[90, -90], [0, 0], [-90, 90]])
    shares, null = counts / counts.sum(), np.outer([0.3, 0.5, 0.2], [0.4, 0.6]).ravel()
    found = rao_scott_test(shares, (np.diag(null) - np.outer(null, null)) / counts.sum(), None)
    expected = chi2_contingency(counts)
    assert found == pytest.approx((expected.statistic, 2, expected.pvalue))


def test_a_sparse_table_is_warned_of():
    counts = pd.DataFrame({"g": list("aabbcc"), "y": [0, 1] * 3, "n": [150, 3, 40, 1, 4, 2]})
    with pytest.warns(jl.JaxlinkWarning, match=r"3 of 6 cells .* the least is 0\.18"):
        found = jl.tabulate("g", "y", counts, mismatch_rate=0.01, weights="n")
    assert any(note.startswith("4 of the cells hold fewer than 5") for note in found.notes)


def test_the_command_counts_one_column(tmp_path, capsys):
    TABLE.assign(g=TABLE["g"].mask(TABLE.index < 7)).to_csv(tmp_path / "links.csv", index=False)
    assert (
        main(["tabulate", str(tmp_path / "links.csv"), "g", "--mismatch-rate", "0.2", "--json"])
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert found["cells"][0]["proportion"] == pytest.approx((TABLE["g"][7:] == "a").mean())
    assert (
        "Rows dropped for a missing value: 7 for 'g'." in found["notes"] and found["test"] is None
    )


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (("g", "x"), {}, "cells; the limit"),
        (("g", "y"), {"mismatch_rate": 1.0}, "below 1"),
    ],
)
def test_refusals_of_tables(columns, options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.tabulate(*columns, TABLE, **options)


def test_with_every_link_reviewed_correct_is_solve_on_the_true_links():
    found = jl.correct(logistic, np.zeros(2), DATA, review=TABLE["true"])
    expected = sm.Logit(DATA["y"][TABLE["true"]], DATA["x"][TABLE["true"]]).fit(
        disp=0, cov_type="HC0"
    )
    assert np.allclose(found.params, expected.params) and np.allclose(found.bse, expected.bse)


@pytest.mark.slow
def test_correct_is_close_to_the_default_and_runs_under_jit():
    options = {"review": TABLE["is_match"].to_numpy(), "score": TABLE["s"].to_numpy()}
    found = jl.correct(logistic, np.zeros(2), DATA, **options)
    fit = jl.fit("y ~ x", TABLE, **options)
    assert (abs(found.params - fit.params) < fit.bse).all() and found.j_test.pvalue > 0.01
    with jax.enable_x64(True):
        traced = jax.jit(lambda d, o: jl.correct(logistic, jnp.zeros(2), d, **o).params)(
            DATA, options
        )
    assert np.allclose(traced, found.params) and expit(traced[0]) == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"review": TABLE["is_match"][:10]}, r"shape \(4000,\)"),
        ({"review": TABLE["is_match"] * 2}, "review must be 1, 0"),
        ({"review": TABLE["is_match"] * np.nan}, "No link was reviewed"),
        ({"review": TABLE["is_match"], "review_prob": 0}, "above 0"),
    ],
)
def test_refusals_of_correct(options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.correct(logistic, np.zeros(2), DATA, **options)
