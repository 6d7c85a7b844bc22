"""On sound data, warnings are rare."""

from collections import Counter

import numpy as np
import pytest
from inexact import CURVE
from scipy.special import expit
from test_monte_carlo_targets import FURTHER

import jaxlink as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")]
REPS = 1000
WARNINGS = {
    "rows": "rows carry",
    "clusters": "clusters carry",
    "reviews": "decide the coefficient",
    "true links": "were true. That coefficient",
    "score": "'match_weight'",
    "mismatch_rate": "contradicts mismatch_rate",
    "match_prob": "contradicts match_prob",
}


def warning_rates(scenario, has_known_errors):
    study, counts = jl.simulate(scenario, "naive", reps=REPS), Counter()
    formula = f"y ~ {' + '.join(scenario.terms[1:])}"
    for number in range(REPS):
        table, random = study.replicate(number), np.random.default_rng(number)
        table = table.loc[table.index.repeat(table["count"])]
        table["match_weight"] = random.normal(size=len(table)) - table["x1"]
        table["site"] = random.integers(40, size=len(table))
        cases = [{"review_prob": "review_prob"}, {"method": "naive", "cluster": "site"}]
        if has_known_errors:
            true = np.where(table["y"], table["match_prob1"], table["match_prob0"])
            cases += [{"mismatch_rate": 1 - true.mean()}, {"match_prob": "match_prob0,match_prob1"}]
        fits = (
            jl.fit(formula, table, family=scenario.family, review="is_match", **c) for c in cases
        )
        said = " ".join(warning for fit in fits for warning in fit.warnings)
        counts.update(name for name, words in WARNINGS.items() if words in said)
    return {name: counts[name] / REPS for name in WARNINGS}


@pytest.mark.parametrize("name", [*"ABCDEH", *FURTHER])
def test_warnings_are_rare_on_sound_data(name):
    rates = warning_rates(FURTHER.get(name) or jl.Scenario.design(name), name not in FURTHER)
    print(f"\n{name}: {rates}")
    assert max(rates.values()) < 0.01


@pytest.mark.parametrize(
    ("name", "response", "options"),
    [
        ("L", "y", {}),
        ("L", "y", {"score": "score"}),
        ("X-curve", "y", {"score": "score"}),
        ("X-cox", "Surv(time, status)", {"score": "score"}),
        ("S", "Surv(time, status)", {}),
        ("U", "y", {"linked": "linked", "if_unlinked": {"y": "y_if_unlinked"}}),
        ("W", "y", {"linked": "linked", "link_model": "~ z1"}),
        ("P", "y", {"record": "record", "score": "score"}),
    ],
)
def test_any_warning_is_rare_with_scores_survival_and_records(name, response, options):
    scenario = jl.Scenario.design(name)
    study = jl.simulate(scenario, "naive", reps=REPS)
    formula = f"{response} ~ {' + '.join(t for t in scenario.terms if t != 'Intercept')}"
    options = options | {"review": "is_match", "review_prob": "review_prob"}
    fits = (jl.fit(formula, study.replicate(n), **options) for n in range(REPS))
    rate = np.mean([bool(fit.warnings) for fit in fits])
    print(f"\n{name} {options}: {rate}")
    assert rate < 0.01


@pytest.mark.parametrize("coefficients", [20, 40])
def test_warnings_are_rare_on_wide_fits_with_a_score(coefficients):
    """A number, and a category whose rarest levels have about five of the 500 reviews."""
    random, n, found = np.random.default_rng(0), 20_000, []
    shares, beta = np.arange(1, coefficients) ** -0.7, np.resize([0.3, -0.2, 0.1], coefficients - 1)
    for _ in range(200):
        x, level = random.normal(size=n), random.choice(len(shares), n, p=shares / shares.sum())
        y = random.random(n) < expit(-1 + beta[0] * x + beta[level] * (level > 0))
        true = random.random(n) < 0.93
        table = {"y": np.where(true, y, np.roll(y, 1)), "x": x, "level": level}
        review, score = np.where(np.arange(n) < 500, true, np.nan), random.normal(3 * true)
        fit = jl.fit("y ~ x + C(level)", table, review=review, score=score)
        found.append([bool(fit.warnings), np.mean(abs(fit.params[1:] - beta) < 1.96 * fit.bse[1:])])
    rate, coverage = np.mean(found, axis=0)
    print(f"\n{coefficients} coefficients: warned {rate}, coverage {coverage:.3f}")
    assert rate < 0.05 and coverage >= 0.93


def test_unsure_answers_that_cost_coverage_are_warned_of():
    """Half of the false links, and 5.5% of the true ones, are answered as unsure."""
    random, found = np.random.default_rng(0), []
    design = CURVE.but(index=lambda x: -1 + 0.7 * x[0] + 0.5 * x[1])
    for _ in range(REPS // 2):
        drawn = design.draw(random)
        is_unsure = random.random(design.n) < np.where(drawn["true"], 0.055, 0.5)
        review = np.where(is_unsure & (drawn["review"] >= 0), 0.5, drawn["review"])
        table = {"y": drawn["y"], "x1": drawn["x"][:, 1], "x2": drawn["x"][:, 2]}
        fit = jl.fit("y ~ x1 + x2", table, review=review, unsure=0.5)
        is_warned = "unsure answers matter" in " ".join(fit.warnings)
        found.append([is_warned, abs(fit.params["x1"] - 0.7) < 1.96 * fit.bse["x1"]])
    rate, coverage = np.mean(found, axis=0)
    print(f"\nunsure: warned {rate}, coverage {coverage}")
    assert rate > 0.9


def test_few_unequal_clusters_are_warned_of_and_the_jackknife_covers():
    """Forty clusters of lognormal sizes, with their own effects and their own level of x."""
    random, found = np.random.default_rng(0), []
    for _ in range(REPS):
        site = np.arange(40).repeat(np.ceil(70 * random.lognormal(0, 0.8, 40)).astype(int))
        x = random.normal(size=40)[site] + 0.5 * random.normal(size=len(site))
        y = 0.5 * x + 0.7 * random.normal(size=40)[site] + random.normal(size=len(site))
        true = random.random(len(site)) < 0.9
        table = {"y": np.where(true, y, random.permutation(y)), "x": x, "site": site}
        options = {"family": "gaussian", "cluster": "site"}
        options["review"] = np.where(random.random(len(site)) < 0.1, true, np.nan)
        plain, jackknife = (
            jl.fit("y ~ x", table, small_sample=s, **options) for s in (False, True)
        )
        limits = [*plain.conf_int().to_numpy(), *jackknife.conf_int().to_numpy()]
        covers = [
            low < value < high for (low, high), value in zip(limits, [0, 0.5] * 2, strict=True)
        ]
        found.append(["small_sample" in " ".join(plain.warnings), *covers])
    rate, *coverage = np.mean(found, axis=0)
    print(f"\nclusters: warned {rate}, sandwich {coverage[:2]}, jackknife {coverage[2:]}")
    assert rate > 0.9 and min(coverage[2:]) >= 0.92
