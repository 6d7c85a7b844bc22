"""The statistical claims in docs/explanation/accuracy.md. Run with -s to see the figures."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxlink as jl
from jaxlink.simulation.study.replicates import draw_replicate

pytestmark = pytest.mark.slow

REPS = 2000
FIVE = {"beta": (-0.5, 1, -0.5, 0.5, 0, 0.3), "covariates": jl.Normal(3, 0.3, binary=(0.3, 0.5))}
RARE = {"beta": (-3, 0.8, -0.5), "covariates": jl.Normal(2), "match_rate": jl.Curve(1.8, -0.5)}


def tangled(x):
    return jax.nn.sigmoid(2.5 - 0.8 * x[0] ** 2 + 0.7 * x[1] * x[2])


def skewed(key, n):
    return jnp.exp(0.5 * jax.random.normal(key, (n, 2))) - 1


FURTHER = {
    "five covariates": jl.Scenario(**FIVE, match_rate=jl.Curve(1.7, (-0.6, 0.5))),
    "rare outcome": jl.Scenario(**RARE),
    "rare outcome, five covariates": jl.Scenario(
        **{**FIVE, "beta": (-3.5, 0.7, -0.5, 0.5, 0, 0.3)}, n=5000, match_rate=0.85
    ),
    "tangled errors": jl.Scenario(
        beta=(-0.5, 1, -0.5, 0.5, 0),
        covariates=jl.Normal(4),
        match_rate=tangled,
        false_response=jl.Curve(-0.3, (-0.8, 0.5)),
    ),
    "skewed covariates": jl.Scenario(beta=(-0.5, 1, -0.7), covariates=skewed, match_rate=0.85),
    "review that depends on x": jl.Scenario.design("B", review_rate=jl.Curve(-2.3, 0.5)),
    "gaussian": jl.Scenario(family="gaussian", beta=(1, 2), match_rate=jl.Curve(1.5, -0.5)),
    "poisson": jl.Scenario(family="poisson", beta=(0.5, 0.7), match_rate=jl.Curve(1.5, -0.5)),
    "gamma": jl.Scenario(family="gamma", beta=(0.5, 0.8), dispersion=0.25, match_rate=0.85),
}


def measured(name, scenario, methods, reps=REPS):
    summary = jl.simulate(scenario, methods, reps=reps, seed=0).summary()
    summary["n_mse"] = scenario.n * summary["mse"]
    shown = ["method", "term", "failed", "bias", "n_mse", "se_ratio", "coverage"]
    slope = summary[summary["term"] == "x1"]
    print(f"\n{name}\n{slope[shown].round(3).to_string(index=False)}")
    return {method: rows.set_index("term") for method, rows in summary.groupby("method")}


def test_design_e_reproduces_its_exact_variances():
    exact = {
        "chipperfield:known": (6.092923, 4.017919),
        "optimal:known": (5.976278, 3.631205),
        "chipperfield:cells": (32.381363, 30.317655),
        "optimal:cells": (35.830660, 42.960668),
    }
    results = measured("E", jl.Scenario.design("E", n=200_000), list(exact), reps=10_000)
    for method, variances in exact.items():
        rows = results[method]
        print(method, (200_000 * rows["emp_se"] ** 2).round(2).tolist(), rows["coverage"].tolist())
        gap = rows["emp_se"] - np.sqrt(np.array(variances) / 200_000)
        assert (gap.abs() < 3 * rows["emp_se_mcse"]).all()
        assert rows["coverage"].between(0.94, 0.96).all() and not rows["failed"].any()


@pytest.mark.parametrize("letter", "ABCDH")
def test_the_standard_designs(letter):
    methods = ["naive", "reviewed", "chipperfield", "mixture", "augmented", "augmented:efficient"]
    results = measured(letter, jl.Scenario.design(letter), methods)
    slope = {method: rows.loc["x1"] for method, rows in results.items()}
    ratio, efficient = (slope[method]["mse"] / slope["reviewed"]["mse"] for method in methods[-2:])
    print(f"over reviewed: augmented {ratio:.3f}, efficient {efficient:.3f}")
    assert slope["augmented"]["failed"] < 0.01 * REPS
    if letter == "H":
        assert slope["augmented"]["coverage"] >= 0.91 and ratio <= 1
    else:
        assert all(0.93 <= slope[method]["coverage"] <= 0.97 for method in methods[-2:])
        # The default stands for the records whose links are worst too, which costs precision.
        assert efficient <= 0.40 and ratio <= 0.6
    if letter in "AB":
        assert slope["mixture"]["mse"] <= 0.6 * slope["chipperfield"]["mse"]
        assert 0.93 <= slope["mixture"]["coverage"] <= 0.97


@pytest.mark.parametrize("name", FURTHER)
def test_augmented_on_further_designs(name):
    results = measured(name, FURTHER[name], ["reviewed", "augmented"])
    own, ratio = results["augmented"], results["augmented"]["mse"] / results["reviewed"]["mse"]
    print("coverage", own["coverage"].round(3).tolist(), "MSE ratio", ratio.round(2).tolist())
    assert own["failed"].max() < 0.01 * REPS
    assert own["coverage"].min() >= 0.93 and (ratio <= 1).all()
    if own["coverage"].max() > 0.97:
        pytest.xfail("The allowance for heavy reviews makes some intervals too wide.")


@pytest.mark.parametrize(
    ("family", "reps"), [("gaussian", 1000), ("poisson", 1000), ("gamma", 400)]
)
def test_the_modelled_methods_remove_the_bias_in_other_families(family, reps):
    results = measured(family, FURTHER[family], ["naive", "chipperfield", "mixture"], reps)
    slope = {method: rows.loc["x1"] for method, rows in results.items()}
    for method in ("chipperfield", "mixture"):
        assert abs(slope[method]["bias"]) < 0.05 * abs(slope["naive"]["bias"])
        assert slope[method]["coverage"] >= 0.9


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_chambers_under_permutation_within_blocks(family):
    errors = jl.Permuted((0.05, 0.1, 0.3, 0.4), shifts=(-0.5, 0, 0, 0.5))
    methods = ["chambers:ratio", "chambers:ll", "chambers", "chambers:audit"]
    results = measured(family, jl.Scenario(family=family, match_rate=errors), ["naive", *methods])
    assert results["naive"].loc["x1", "coverage"] < 0.5
    for method in methods:
        slope = results[method].loc["x1"]
        assert abs(slope["bias"]) < 0.02 and slope["coverage"] >= 0.93


@pytest.mark.parametrize(("letter", "pilot"), [("A", 0), ("B", 0.025)])
def test_a_planned_review_delivers_what_it_promises(letter, pilot):
    """Plan afresh on every data set, carry the plan out, and compare a uniform review as large."""
    scenario, reps, budget = jl.Scenario.design(letter, n=4000, review_rate=1.0), 1000, 300
    found = {"targeted": [], "uniform": []}
    for number in range(reps):
        links, random = draw_replicate(scenario, 0, number), np.random.default_rng(number)
        table = pd.DataFrame({"x": links.x[1], "y": links.response})
        in_pilot = random.permutation(4000) < pilot * 4000
        basis = (
            {"review": np.where(in_pilot, links.review, np.nan)}
            if pilot
            else {"mismatch_rate": 0.2}
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jl.JaxlinkWarning)
            plan = jl.plan("y ~ x", table, budget=budget, budgets=[], seed=number, **basis)
            uniform = (
                np.argsort(np.argsort(random.random(4000) - in_pilot)) < in_pilot.sum() + budget
            )
            designs = {
                "targeted": (
                    in_pilot | (plan.links["to_review"] == 1),
                    plan.links["review_prob"],
                    "se",
                ),
                "uniform": (uniform, None, "se_uniform"),
            }
            for name, (chosen, chances, column) in designs.items():
                review = np.where(chosen, links.review, np.nan)
                fit = jl.fit("y ~ x", table, review=review, review_prob=chances)
                found[name].append((fit.params["x"], fit.bse["x"], plan.curve[column].item()))
    realised = {}
    for name, rows in found.items():
        estimate, error, predicted = np.transpose(rows)
        realised[name], coverage = estimate.std(ddof=1), np.mean(abs(estimate - 1) < 1.96 * error)
        print(
            f"\n{letter} {name}: predicted {predicted.mean():.4f}, "
            f"realised {realised[name]:.4f}, coverage {coverage:.3f}"
        )
        assert predicted.mean() == pytest.approx(realised[name], rel=0.1)
        assert coverage >= 0.92
    assert realised["targeted"] < realised["uniform"]
