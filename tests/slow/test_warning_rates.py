"""On sound data, warnings are rare."""

from collections import Counter

import numpy as np
import pytest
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
}


def warning_rates(scenario):
    study, counts = jl.simulate(scenario, "naive", reps=REPS), Counter()
    formula = f"y ~ {' + '.join(scenario.terms[1:])}"
    for number in range(REPS):
        table, random = study.replicate(number), np.random.default_rng(number)
        table = table.loc[table.index.repeat(table["count"])]
        table["match_weight"] = random.normal(size=len(table)) - table["x1"]
        table["site"] = random.integers(40, size=len(table))
        cases = [{"review_prob": "review_prob"}, {"method": "naive", "cluster": "site"}]
        fits = (
            jl.fit(formula, table, family=scenario.family, review="is_match", **c) for c in cases
        )
        said = " ".join(warning for fit in fits for warning in fit.warnings)
        counts.update(name for name, words in WARNINGS.items() if words in said)
    return {name: counts[name] / REPS for name in WARNINGS}


@pytest.mark.parametrize("name", [*"ABCDEH", *FURTHER])
def test_warnings_are_rare_on_sound_data(name):
    rates = warning_rates(FURTHER.get(name) or jl.Scenario.design(name))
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
