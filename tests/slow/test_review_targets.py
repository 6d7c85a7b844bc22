"""The claims on the accuracy page for reviews that stop, and for forecasts. Run with -s."""

import os

import numpy as np
import pandas as pd
import pytest
from register import followed, people
from scipy.special import expit
from support import logistic

import jaxlink as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")]
# Constants are tuned with SEEDS=5000,5300, and never on these.
SEEDS = range(*map(int, os.environ.get("SEEDS", "0,1000").split(",")))


def scored(seed, n=6000, separation=2.0, slope=0.6):
    """The formula omits a curve, and false links go with x."""
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    own = 1.0 * (random.random(n) < expit(-1 + 0.7 * x - 0.15 * x**2))
    true = random.random(n) < expit(1.9 - slope * x)
    columns = {"x": x, "y": np.where(true, own, random.permutation(own)), "true": 1.0 * true}
    return pd.DataFrame(columns).assign(score=random.normal(separation * true), is_match=np.nan)


def with_a_perfect_linkage():
    x, y, true = scored(99_999, 2_000_000)[["x", "y", "true"]].to_numpy().T
    return logistic(np.column_stack([np.ones(len(x)), x]), y, true / expit(1.9 - 0.6 * x))[0][1]


def register(seed, n=8000):
    return followed(people(n, seed, reviews=0)[0]).table


def rate_ratio(cohort):
    return jl.rates(cohort, by="smoker").derive(lambda rate: rate[1] / rate[0])


ALIVE = {"linked": "linked", "if_unlinked": {"event": 0, "time": "time_to_end"}}
# For each: its table, its options, what is planned for, the truth, and a target standard error.
DESIGNS = {
    "scored": (scored, {"score": "score"}, "y ~ x", with_a_perfect_linkage, 0.05),
    "register": (
        register,
        ALIVE,
        rate_ratio,
        lambda: rate_ratio(followed(people(2_000_000, 99_999)[1])).params.item(),
        0.105,
    ),
}


def wave(table, aim, options, budget, seed, stop=np.inf):
    chances = {"review_prob": "review_prob"} if "review_prob" in table else {}
    links = jl.Linkage(table, review="is_match", **chances, **options)
    planned = jl.plan(aim, links, budget=budget, budgets=[], seed=seed)
    table = planned.links
    table["is_match"] = table["is_match"].mask(table["review_order"] <= stop, table["true"])
    return jl.collect(table), planned.bse[planned.term]


def estimated(table, aim, options):
    chances = {"review_prob": "review_prob"} if "review_prob" in table else {}
    links = jl.Linkage(table, review="is_match", **chances, **options)
    found = aim(links) if callable(aim) else jl.fit(aim, links)
    return found.params.iloc[-1], found.bse.iloc[-1], table["is_match"].count()


@pytest.mark.parametrize("design", DESIGNS)
def test_stopping_early_going_on_in_waves_and_stopping_at_a_target(design):
    draw, options, aim, truth, target = DESIGNS[design]
    found = {"a third": [], "three waves": [], "at a target": [], "uniform": []}
    forecasts = []
    for seed in SEEDS:
        whole = draw(seed)
        # The first wave is planned at 450, and stops at 150.
        tables = [wave(whole, aim, options, 450, seed, stop=150)[0]]
        results = [estimated(tables[0], aim, options)]
        while len(tables) < 3 or (results[-1][1] > target and len(tables) < 7):
            table, forecast = wave(tables[-1], aim, options, 150, seed)
            forecasts += [forecast] * (len(tables) == 2)
            tables.append(table)
            results.append(estimated(table, aim, options))
        links = whole.index[whole["true"].notna()]
        seen = np.random.default_rng([seed, 2]).choice(links, 450, replace=False)
        uniform = estimated(whole.assign(is_match=whole["true"][seen]), aim, options)
        stopped = next((each for each in results if each[1] <= target), results[-1])
        for own, result in zip(
            found.values(), [results[0], results[2], stopped, uniform], strict=True
        ):
            own.append(result)
    truth, worst = truth(), []
    for name, rows in found.items():
        values, errors, sizes = np.transpose(rows)
        coverage = np.mean(abs(values - truth) < 1.96 * errors)
        bias = (values.mean() - truth) / values.std()
        print(
            f"\n{design}, {name}: coverage {coverage:.3f}, bias {bias:.2f} SE, error "
            f"{values.std():.4f}, {sizes.mean():.0f} reviews ({sizes.min():.0f} to "
            f"{sizes.max():.0f})"
        )
        worst.append(coverage)
    realised = np.std([row[0] for row in found["three waves"]])
    print(f"forecast before the third wave {np.mean(forecasts):.4f}, realised {realised:.4f}")
    assert min(worst) >= 0.93 and np.mean(forecasts) == pytest.approx(realised, rel=0.15)


@pytest.mark.parametrize("separation", [0, 4])
def test_with_no_pilot_the_range_runs_from_a_sharp_score_to_a_useless_one(separation):
    found = []
    for seed in SEEDS[:300]:
        table = scored(seed, separation=separation)
        planned = jl.plan("y ~ x", table, score="score", mismatch_rate=0.15, budget=300, budgets=[])
        table = planned.links.assign(is_match=table["true"].where(planned.links["to_review"] == 1))
        found.append(
            [
                *planned.curve[["se_low", "se_high"]].iloc[0],
                estimated(table, "y ~ x", {"score": "score"})[0],
            ]
        )
    (low, high, _), realised = np.mean(found, axis=0), np.std(found, axis=0)[2]
    print(f"\nseparation {separation}: {low:.4f} to {high:.4f}, realised {realised:.4f}")
    assert (low if separation else high) == pytest.approx(realised, rel=0.15)


def test_a_plan_for_the_precision_forecasts_the_audit():
    found = []
    for seed in SEEDS[:300]:
        first = wave(scored(seed), None, {"score": "score"}, 150, seed)[0]
        table, forecast = wave(first, None, {"score": "score"}, 250, seed)
        audit = jl.audit(table, review="is_match", review_prob="review_prob", score="score")
        found.append([forecast, audit.precision - table["true"].mean()])
    forecast, realised = np.mean(found, axis=0)[0], np.std(found, axis=0)[1]
    print(f"\nprecision: forecast {forecast:.4f}, realised {realised:.4f}")
    assert forecast == pytest.approx(realised, rel=0.15)
