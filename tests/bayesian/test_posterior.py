"""The posterior, against plain NumPy and against the mixture."""

import json
import sys
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import linked

import jaxlink as jl
from jaxlink.bayesian import model
from jaxlink.bayesian.posterior import _data, _request
from jaxlink.bayesian.priors import Given, priors_for
from jaxlink.cli.main import main
from jaxlink.core.prepare import prepare

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
TABLE, FORMULA, SHORT = linked(4, 800), "y ~ a + b", {"draws": 500, "warmup": 200}


def candidates(seed, n, each=3, reviewed=0.1):
    random = np.random.default_rng(seed)
    person, x = np.repeat(np.arange(n), each), random.normal(size=n)
    true = (np.arange(each * n) % each == person % each) & (random.random(n) < 0.85)[person]
    y = np.where(true, random.normal(x[person]), random.normal(0, 2**0.5, each * n))
    table = {"person": person, "x": x[person], "y": y, "true": true}
    table["score"] = (random.normal(2.0 * true) - 1) * 2 / np.log(2)
    table["is_match"] = np.where(random.random(each * n) < reviewed, true, np.nan)
    return pd.DataFrame(table)


def standard(values):
    return (values - values.mean()) / values.std(ddof=0)


@pytest.mark.parametrize("each", [1, 3])
def test_the_log_density_is_the_sum_over_which_candidate_is_true(each):
    table = candidates(0, 60, each, reviewed=0.3)
    options = {"review": "is_match", "record": "person" if each > 1 else None}
    prepared = prepare(_request("y ~ x", table, "gaussian", options), model.Bayes())
    given = Given({"Intercept": (0.1, 2), "x": (0.5, 1)}, (2, 7), 0.7, (0.2, 0.9))
    data = _data(prepared)[0]._replace(priors=priors_for(prepared.sample, given, 2)[0])

    def by_hand(b0, b1, log_variance, level, slope, shift, log_scale):
        x, y, said = (table[name].to_numpy().reshape(-1, each) for name in ("x", "y", "is_match"))
        odds = np.exp(level + slope * standard(x)) / each
        chances = np.column_stack([odds, np.ones(len(x))]) / (1 + odds.sum(axis=1))[:, None]
        f = stats.norm.pdf(y, b0 + b1 * x, np.exp(log_variance / 2))
        g = stats.norm.pdf(y, y.mean(), y.std(ddof=1)) * np.exp(-log_scale)
        g *= np.exp((standard(y) ** 2 - ((standard(y) - shift) * np.exp(-log_scale)) ** 2) / 2)
        likelihood = sum(
            chance * np.where(state, f, g).prod(axis=1) * (said != 1 - state).all(axis=1)
            for chance, state in zip(chances.T, np.eye(each + 1, each), strict=True)
        )
        none = chances[:, -1]
        prior = stats.beta.logpdf(none.mean(), 2, 7) + np.log(np.mean(none * (1 - none)))
        values = [b0, b1, log_variance, slope, shift, log_scale]
        prior += stats.norm.logpdf(values, [0.1, 0.5, 0.2, 0, 0, 0], [2, 1, 0.9, 0.7, 1, 1]).sum()
        return np.log(likelihood).sum() + prior

    points = np.random.default_rng(1).normal(0, 0.5, (3, 7))
    with jax.enable_x64(True):
        found = [float(jax.jit(model.log_posterior)(data, point)) for point in points]
    assert np.allclose(np.diff(found), np.diff([by_hand(*point) for point in points]))


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(jl.JaxlinkError, match=r"pip install 'jaxlink\[bayes\]'"):
        jl.posterior(FORMULA, TABLE, review="is_match")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (FORMULA, {"prior": {"age": (0, 1)}}, "the terms are"),
        (FORMULA, {"prior": {"a": (0, 0)}}, "standard deviation above 0"),
        (FORMULA, {"false_rate_prior": (-1, 2)}, "beta distribution"),
        (FORMULA, {"dispersion_prior": (0, 1)}, "no dispersion"),
        (FORMULA, {"cluster": "b"}, "too narrow"),
        (FORMULA, {"target_accept": 80}, "between 0 and 1"),
        ("Surv(pi0, y) ~ a", {}, "full likelihood"),
    ],
)
def test_a_mistake_is_refused(formula, options, words):
    with pytest.raises(jl.JaxlinkError, match=words):
        jl.posterior(formula, TABLE, review="is_match", **options)


@pytest.mark.parametrize(
    ("kind", "words"),
    [("skewed", "are skewed"), ("heavy", "have tails"), ("alike", "parts from"), ("sound", None)],
)
def test_only_a_mixture_that_the_review_contradicts_is_refused_whatever_the_prior(
    kind, words, monkeypatch
):
    random, n = np.random.default_rng(0), 10_000
    x, true = random.normal(size=n), random.random(n) < 0.8
    others = {"skewed": random.gamma(4, 0.5, n), "heavy": random.standard_t(3, n) / 2}
    y = x + others.get(kind, random.normal(size=n))
    strangers = random.normal(2 * x) if kind == "alike" else random.permutation(y)
    table = {"x": x, "y": np.where(true, y, strangers)}
    review = np.where(np.arange(n) < 1000, true, np.nan)
    monkeypatch.setattr("jaxlink.engine.nuts.sampled", Mock(side_effect=StopIteration("sampled")))
    with pytest.raises(jl.JaxlinkError if words else StopIteration, match=words or "sampled"):
        jl.posterior("y ~ x", table, family="gaussian", review=review, prior={"x": (3, 1e-3)})


@pytest.mark.slow
def test_a_result_holds_the_coefficients_alone_and_can_be_repeated(tmp_path):
    links = jl.Linkage(TABLE.rename(lambda row: f"p{row}"), review="is_match", score="score")
    found, same, other = (jl.posterior(FORMULA, links, seed=seed, **SHORT) for seed in (1, 1, 2))
    assert found.draws.equals(same.draws) and not found.draws.equals(other.draws)
    assert list(found.params.index) == ["Intercept", "a", "b"] and found.draws.shape == (2000, 3)
    assert np.allclose(found.conf_int(0.5).T, np.quantile(found.draws, [0.25, 0.75], axis=0))
    ratio = found.derive(lambda b: {"ratio": jnp.exp(b["a"])})
    assert ratio.params.item() == pytest.approx(np.exp(found.draws["a"]).mean())
    assert np.allclose(found.naive.params, jl.fit(FORMULA, TABLE, method="naive").params)
    chances, seen = found.match_probabilities(), links.table["is_match"].dropna()
    assert (
        np.allclose(chances[seen.index], seen) and np.corrcoef(chances, TABLE["truth"])[0, 1] > 0.7
    )
    assert found.match_probabilities(use_review=False)[seen.index].min() > 0
    stored = found.to_arviz()
    assert stored.posterior["a"].shape == stored.sample_stats["diverging"].shape == (4, 500)
    assert json.dumps(found.to_dict()) and found.plot(tmp_path / "p.png").axes
    assert found.diagnostics["r_hat"].max() < 1.02 and "No-U-Turn" in found.methods_text()

    firm = jl.posterior(
        FORMULA, links, prior={"a": (3, 1e-3)}, false_rate_prior=(5e4, 5e4), **SHORT
    )
    assert firm.params["a"] == pytest.approx(3, abs=0.01)
    assert firm.to_dict()["false_link_rate"] == pytest.approx(0.5, abs=0.01)
    assert list(found.diagnostics.index[-3:]) == [
        "true link: b",
        "true link: (score)",
        "false links' mean",
    ]
    rushed = jl.posterior(FORMULA, links, draws=25, warmup=25, target_accept=0.05)
    assert all(words in " ".join(rushed.warnings) for words in ("R-hat", "effective", "diverged"))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson", "gamma"])
def test_it_agrees_with_the_mixture_on_a_large_file(family):
    scenario = jl.Scenario.design("B", n=8000, family=family, false_response="marginal")
    table = jl.simulate(scenario, ["naive"], reps=1).replicate(0)
    options = {"review": "is_match", "family": family}
    found = jl.posterior("y ~ x1", table, chains=2, draws=400, warmup=150, **options)
    mixture = jl.fit("y ~ x1", table, method="mixture", **options)
    assert np.all(abs(found.params - mixture.params) < 0.25 * mixture.bse)
    assert np.allclose(found.bse, mixture.bse, rtol=0.2)
    assert abs(found.match_probabilities() - mixture.match_probabilities()).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("review", ["is_match", None])
def test_one_of_a_records_candidates_at_most_is_true(review):
    table = candidates(3, 600)
    links = jl.Linkage(table, record="person", score="score", review=review)
    found = jl.posterior("y ~ x", links, family="gaussian", **SHORT)
    assert np.all(abs(found.params - [0, 1]) < 3 * found.bse) and found.naive.params["x"] < 0.5
    chances = found.match_probabilities()
    assert chances.groupby(table["person"]).sum().max() <= 1 + 1e-9
    by_score = np.mean((expit(np.log(2) * table["score"] - 0.9) - table["true"]) ** 2)
    assert np.mean((chances - table["true"]) ** 2) < 0.8 * by_score


@pytest.mark.slow
def test_the_command_writes_the_draws(tmp_path, capsys):
    TABLE.to_csv(file := str(tmp_path / "links.csv"), index=False)
    flags = "--review is_match --score score --prior a=0,0.01 --draws 100 --warmup 100 --json"
    assert not main(["posterior", file, FORMULA, *flags.split(), "--out", str(tmp_path / "d.csv")])
    mean = json.loads(capsys.readouterr().out)["params"]["a"]
    assert pd.read_csv(tmp_path / "d.csv")["a"].mean() == pytest.approx(mean) and abs(mean) < 0.05


@pytest.mark.slow
def test_a_review_whose_aim_the_model_lacks_gets_a_warning():
    table = TABLE.assign(band=TABLE["score"] < 1)
    table["is_match"] = table["truth"].where(table.index % np.where(table["band"], 2, 10) == 0)
    found = jl.posterior(FORMULA, table, review="is_match", review_strata="band", **SHORT)
    assert any("name the strata in prior_model" in each for each in found.warnings)
