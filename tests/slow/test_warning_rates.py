"""On sound data, each warning on support or on a contradicted statement is rare."""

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
