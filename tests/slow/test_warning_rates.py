"""On sound data, warnings are rare."""

from collections import Counter

import numpy as np
import pytest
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
