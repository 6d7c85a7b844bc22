"""`derive` and shares, and the options that every function shares with `fit`."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import assert_same_fit, cohort, exchanged, linked, reweighted

import jaxlink as jl

TABLE, COHORT = linked(), cohort()
ALIVE = {"linked": "linked", "if_unlinked": {"died": 0, "time": "end"}}
DEATHS = jl.Linkage(COHORT, review="is_match", **ALIVE)
uncorrected = pytest.mark.filterwarnings("ignore:No review or error rate")


@pytest.fixture(scope="module")
def fit():
    return jl.fit("y ~ a + b", TABLE, review="is_match")


def test_derive_is_the_delta_method(fit):
    found = fit.derive(
        lambda b: {"ratio": b["a"] / b["b"], "both": jnp.exp(b["a"] * jnp.arange(2))}
    )
    assert list(found.params.index) == ["ratio", "both[0]", "both[1]"]
    for derived, source in [(found, fit), (found.naive, fit.naive)]:
        _, a, b = source.params
        slopes = np.array([[0, 1 / b, -a / b**2], [0, 0, 0], [0, np.exp(a), 0]])
        assert np.allclose(derived.params, [a / b, 1, np.exp(a)], rtol=1e-12)
        assert np.allclose(derived.cov_params(), slopes @ source.cov_params().values @ slopes.T)
    again = found.derive(lambda d: jnp.log(d["both[1]"]))
    assert np.allclose(again.conf_int(0.1), fit.conf_int(0.1).loc["a"])
    assert "ratio" in str(found) and found.to_dict()["naive_params"]["both[0]"] == 1


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda b: b["c"], "no estimate 'c'. There are 'Intercept', 'a', 'b'"),
        (lambda b: np.exp(b["a"]), "use jax.numpy"),
        (lambda b: {"word": "text"}, "must return numbers"),
        (lambda b: {}, "must return numbers"),
    ],
)
def test_refusals_of_derive(fit, function, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        fit.derive(function)


def test_a_plot_goes_on_the_callers_axes(fit):
    figure = Figure()
    assert fit.plot(ax=(axes := figure.subplots())) is figure
    assert np.allclose(axes.lines[0].get_xdata(), np.exp(fit.params[["a", "b"]]))
    assert np.allclose(axes.lines[1].get_xdata(), np.exp(fit.naive.params[["a", "b"]]))


@uncorrected
@pytest.mark.parametrize("rows", [300, 2000])
def test_row_and_column_shares_have_binomial_errors(rows):
    table = TABLE[:rows]
    found, counts = jl.tabulate("b", "y", table), pd.crosstab(table["b"], table["y"]).to_numpy()
    for shares, axis in [(found.row_shares, 1), (found.column_shares, 0)]:
        total = counts.sum(axis, keepdims=True)
        assert np.allclose(shares.params, p := counts / total)
        assert np.allclose(shares.bse, np.sqrt(p * (1 - p) / total))
    odds = found.derive(lambda p: jnp.log(p[0, 0] * p[1, 1] / (p[0, 1] * p["1", "0"])))
    assert odds.bse.item() == pytest.approx(np.sum(1 / counts) ** 0.5)


def test_a_table_of_deaths_counts_every_record():
    found = jl.tabulate("x2", "died", DEATHS)
    truth = pd.crosstab(COHORT["x2"], COHORT["true"], normalize=True).to_numpy()
    assert np.all(abs(found.params - truth) < 2 * found.bse) and found.nobs == len(COHORT)
    assert np.allclose(found.naive, pd.crosstab(COHORT["x2"], COHORT["linked"], normalize=True))
    assert abs(found.naive.params.iloc[1, 1] - truth[1, 1]) > 3 * found.bse.iloc[1, 1]
    seen = COHORT.assign(is_match=COHORT["true"].where(COHORT["linked"] == 1))
    whole = jl.tabulate("x2", "died", seen, review="is_match", missed_rate=0.2, **ALIVE)
    assert np.allclose(whole.params[1], truth[:, 1] / 0.8)


def test_what_the_first_file_holds_needs_no_correction():
    found = jl.tabulate("x2", DEATHS)
    assert np.allclose(found.params["proportion"], COHORT["x2"].value_counts(normalize=True))
    plain = jl.fit("x2 ~ x1", COHORT[["x1", "x2"]], method="naive")
    assert_same_fit(jl.fit("x2 ~ x1", DEATHS), plain, rtol=1e-7)
    filled = jl.Linkage(COHORT.assign(early=COHORT["time"] < 2), review="is_match", **ALIVE)
    with pytest.raises(jl.JaxlinkError, match="must say what 'early' is"):
        jl.tabulate("early", filled)


@uncorrected
def test_a_curves_covariance_is_greenwoods():
    table = exchanged(500)[0]
    curves = jl.kaplan_meier("Surv(time, event) ~ high", table, times=[0.5, 1, 1e9])
    between = curves.derive(lambda s: {"gap": s["high=1", 0.5] - s["high=1", 1]})
    times = table.query("high == 1")["time"]
    share = ((times > 0.5) & (times <= 1)).mean()
    assert between.params.item() == pytest.approx(share)
    assert between.bse.item() == pytest.approx(np.sqrt(share * (1 - share) / len(times)))


@pytest.mark.filterwarnings("ignore:Every row is an event")
def test_curves_at_a_stated_rate_are_the_unmixed_shares():
    table = exchanged(2000)[0]
    curves = jl.kaplan_meier("Surv(time, event) ~ inside", table, mismatch_rate=0.25, times=[0.3])
    alive = table.assign(alive=table["time"] > 0.3)
    shares = jl.tabulate("inside", "alive", alive, mismatch_rate=0.25).row_shares
    wanted = (alive.groupby("inside")["alive"].mean() - 0.25 * alive["alive"].mean()) / 0.75
    assert np.allclose(curves.params, wanted) and np.allclose(shares.params.iloc[:, 1], wanted)
    assert np.allclose(curves.cov_params(), shares.cov[1::2, 1::2], rtol=1e-6, atol=0)


def logit(beta, row):
    x = jnp.array([1, row["x1"], row["x2"]])
    return x * (row["died"] - jax.nn.sigmoid(x @ beta))


def test_correct_takes_records_as_fit_does():
    seen = COHORT.assign(is_match=COHORT["true"].where(COHORT["linked"] == 1), name="A. Person")
    links = jl.Linkage(seen, review="is_match", missed_rate=0.1, **ALIVE).where("x1 < 1")
    found, fit = jl.correct(logit, np.zeros(3), links), jl.fit("died ~ x1 + x2", links)
    assert np.allclose(found.params, fit.params) and np.allclose(found.bse, fit.bse, rtol=0.02)
    assert np.allclose(found.naive.params, fit.naive.params)
    assert found.derive(lambda beta: beta[1] + beta[2]).params.item() == found.params[1:].sum()


@pytest.mark.slow
def test_correct_takes_those_options_with_arrays_too():
    table = reweighted()

    def linear(beta, row):
        return row["x"] * (row["y"] - row["x"] @ beta)

    data = {
        "x": np.column_stack([np.ones(len(table)), table["x"]]),
        "y": table["y"],
        "z": table["z"],
    }
    options = {"review": table["is_match"], "linked": table["linked"], "link_model": "~ z"}
    found = jl.correct(linear, np.zeros(2), data, **options)
    fit = jl.fit("y ~ x", table, family="gaussian", **options)
    assert np.all(abs(found.params - fit.params) < fit.bse / 2)
    assert abs(found.params[1] - 1) < 2 * found.bse[1] < abs(found.naive.params[1] - 1)


def test_a_batch_of_linkages_or_of_arrays_is_fit_on_each():
    table = TABLE.assign(answer=TABLE["is_match"].mask(TABLE["is_match"] * TABLE["a"] > 1.5, 0.5))
    links = jl.Linkage(table, review="answer", unsure=0.7, review_strata="b", where="a > -1")
    fit = jl.fit("y ~ a", links, method="reviewed")
    assert np.array_equal(jl.fit_batch("y ~ a", [links] * 2, "reviewed").bse, [fit.bse] * 2)
    arrays = {"review": table["answer"], "review_strata": table["b"], "where": table["a"] > -1}
    x = np.column_stack([np.ones(len(table)), table["a"]])
    found = jl.fit_batch(x[None], table["y"].to_numpy()[None], "reviewed", unsure=0.7, **arrays)
    assert np.allclose(found.params, fit.params) and np.allclose(found.bse, fit.bse)


def test_a_method_that_only_gives_counts_serves_every_estimand():
    @dataclass(frozen=True)
    class Oracle(jl.Estimator):
        accepts = jl.Estimator.accepts | {"score"}
        needs_review = False

        def counts(self, links):
            return jl.Counts(links.score, links.weighting)

    truth = COHORT.assign(
        died=COHORT["true"], time=COHORT["time"].where(COHORT["true"] == 1, COHORT["end"])
    )
    links, formula = jl.Linkage(COHORT, score="true", **ALIVE), "Surv(time, died) ~ x2"
    assert_same_fit(
        jl.fit(formula, links, method=Oracle()),
        jl.fit(formula, truth.drop(columns="linked"), method="naive"),
    )


def test_a_comparison_derives_within_each_method_and_knows_nothing_between_them():
    found = jl.compare("y ~ a + b", TABLE, review="is_match", methods=["naive", "reviewed"])
    sums = found.derive(lambda b: {"sum": b["a"] + b["b"]})
    for method, fit in found.fits.items():
        assert found.params[method].equals(fit.params.rename_axis("term"))
        assert np.allclose(found.conf_int().loc[method], fit.conf_int())
        assert sums.bse[method, "sum"] ** 2 == pytest.approx(fit.cov_params().values[1:, 1:].sum())
    assert np.allclose(sums.naive.params, found.fits["naive"].params[1:].sum())
    gap = sums.derive(lambda s: s["reviewed", "sum"] - s["naive", "sum"])
    assert np.isfinite(gap.params.item()) and np.isnan(gap.bse.item())


@uncorrected
def test_a_thin_curve_is_warned_of_by_its_group():
    table = exchanged(500)[0].assign(arm=np.repeat(["rare", "usual"], [3, 497]))
    with pytest.warns(jl.JaxlinkWarning, match="4 rows carry the estimate for 'arm=rare', so"):
        jl.kaplan_meier("Surv(time, event) ~ arm", table)


@pytest.mark.parametrize(
    ("condition", "message"),
    [("a >", "Cannot read the condition 'a >'"), ("a > 0 & b > 0", "In 'a > 0 & b > 0', put")],
)
def test_a_condition_is_quoted_as_it_was_written(condition, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.Linkage(TABLE).where(condition)
