"""The claims in docs/explanation/accuracy.md. Run with -s to see the figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import jaxlink as jl
from jaxlink.simulation.study.replicates import draw_replicate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")]

REPS, SEED = 1000, 0


def measured(scenario, methods, reps=REPS):
    summary = jl.simulate(scenario, methods, reps=reps, seed=SEED).summary()
    summary["n_mse"] = scenario.n * summary["mse"]
    shown = summary[["method", "term", "failed", "bias", "n_mse", "coverage"]]
    print(f"\n{scenario.name}\n{shown.round(3).to_string(index=False)}")
    return {method: rows.set_index("term") for method, rows in summary.groupby("method")}


@pytest.mark.parametrize(("design", "prototype"), [("S", 11), ("S-rare", 79), ("S-hostile", 34)])
def test_the_survival_designs(design, prototype):
    methods = ["naive", "reviewed", "augmented", "augmented:true-links", "augmented:efficient"]
    found = measured(jl.Scenario.design(design), methods)
    fits = found["augmented"]
    assert found["augmented:true-links"].loc["x1", "n_mse"] <= 1.1 * prototype
    assert fits["failed"].max() < 0.005 * REPS
    assert found["augmented:efficient"]["coverage"].between(0.93, 0.97).all()
    assert fits["coverage"].min() >= 0.93
    if fits["coverage"].max() > 0.97:
        pytest.xfail("The default's allowance for heavy reviews makes x2's interval too wide.")


def test_mixture_and_chambers_are_consistent_on_untied_times():
    scenario = jl.Scenario.design("S", n=10_000, match_rate=jl.Permuted([0.1, 0.3]))
    for fits in measured(scenario, ["mixture:no-review", "mixture", "chambers"]).values():
        assert fits["bias"].abs().max() < 0.01 and fits["coverage"].min() >= 0.93


def logistic(beta, row):
    return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ beta))


@pytest.mark.parametrize("letter", "ABCDEH")
def test_correct_is_nearly_as_precise_as_the_default(letter):
    scenario, errors = jl.Scenario.design(letter), []
    for number in range(REPS):
        links = draw_replicate(scenario, SEED, number)
        copies = np.asarray(links.frequency, int)
        x, y, review = (np.repeat(a, copies, -1).T for a in (links.x, links.response, links.review))
        own = jl.correct(logistic, np.zeros(2), {"x": x, "y": y}, review=review).params
        fits = jl.fit_batch(x[None], y[None], review=review[None], stands_for="true links")
        errors.append([own, fits.params[0]])
    own, default = np.sqrt(np.mean((np.array(errors) - scenario.beta) ** 2, axis=0))
    print(f"\n{letter}: error over the default's {(own / default).round(3)}")
    assert np.all(own <= 1.15 * default)


def huber(beta, row):
    return row["x"] * jnp.clip(row["y"] - row["x"] @ beta, -1.345, 1.345)


def multinomial(beta, row):
    shares = jax.nn.softmax(jnp.append(0, beta @ row["x"]))
    return jnp.outer((jnp.arange(3) == row["y"])[1:] - shares[1:], row["x"])


def draw_huber(random, x, beta):
    return x @ beta + random.standard_t(3, len(x))


def draw_multinomial(random, x, beta):
    shares = softmax(np.column_stack([0 * x[:, 0], x @ beta.T]), axis=1)
    return np.sum(random.random((len(x), 1)) > shares.cumsum(axis=1), axis=1)


@pytest.mark.parametrize(
    ("psi", "draw", "beta"),
    [(huber, draw_huber, [1, 1.5]), (multinomial, draw_multinomial, [[-0.3, 1], [0.2, -0.7]])],
)
def test_correct_on_other_estimating_functions(psi, draw, beta):
    random, beta, n, found = np.random.default_rng(SEED), np.array(beta, float), 3000, []
    for _ in range(REPS):
        x = np.column_stack([np.ones(n), random.normal(size=n)])
        y, true = draw(random, x, beta), random.random(n) < expit(1.5 - 0.5 * x[:, 1])
        data, seen = {"x": x, "y": np.where(true, y, np.roll(y, 1))}, random.random(n) < 0.1
        own = jl.correct(psi, 0 * beta, data, review=np.where(seen, true, np.nan))
        found.append(
            [
                own.params - beta,
                own.bse,
                jl.solve(psi, 0 * beta, data, weights=seen & true).params - beta,
            ]
        )
    error, se, alone = np.swapaxes(found, 0, 1).reshape(3, REPS, -1)
    coverage = np.mean(abs(error) < 1.96 * se, axis=0)
    ratio = np.sum(error**2, 0) / np.sum(alone**2, 0)
    print(f"\n{psi.__name__}: coverage {coverage}, MSE over the reviewed links' {ratio.round(2)}")
    assert np.all((coverage >= 0.93) & (coverage <= 0.97) & (ratio < 1))


def test_curves_and_tables_cover():
    scenario = jl.Scenario.design("S", beta=(0, -0.7), n=2000, review_rate=0.15)
    times = np.array([0.4, 1])
    curve = np.exp(-np.outer([1, np.exp(-0.7)], times**1.5)).ravel()
    random, covered = np.random.default_rng(SEED), []
    for number in range(2 * REPS):
        links = draw_replicate(scenario, SEED, number)
        table = pd.DataFrame(
            {"t": links.response[0], "d": links.response[1], "g": links.x[1], "seen": links.review}
        )
        found = jl.kaplan_meier("Surv(t, d) ~ g", table, review="seen", times=times).table
        row, true = random.integers(3, size=2000), random.random(2000) < 0.8
        col = random.random(2000) < 0.2 + 0.3 * row
        table = {
            "row": row,
            "col": np.where(true, col, np.roll(col, 1)),
            "other": random.integers(3, size=2000),
        }
        table["seen"] = np.where(random.random(2000) < 0.15, true, np.nan)
        cells = jl.tabulate("row", "col", table, review="seen").table()
        shares = np.array([8, 2, 5, 5, 2, 8]) / 30
        rejects = jl.tabulate("row", "other", table, review="seen").test.pvalue < 0.05
        holds = [(f["lower"] < v) & (v < f["upper"]) for f, v in ((found, curve), (cells, shares))]
        covered.append([*holds[0], *holds[1], rejects])
    *coverage, level = np.mean(covered, axis=0)
    print(f"\ncurves {np.round(coverage[:4], 3)}, cells {np.round(coverage[4:], 3)}, test {level}")
    assert min(coverage) >= 0.93 and level <= 0.07
