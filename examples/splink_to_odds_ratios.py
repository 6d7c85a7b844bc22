"""From linking with Splink to odds ratios that are corrected for false links.

Needs `pip install "splink>=5"`. The people are simulated, so the true odds ratios are known:
2.5 for smoking and 1.5 for ten years of age.
"""

import numpy as np
import pandas as pd
import splink.comparison_library as cl
from splink import DuckDBAPI, Linker, SettingsCreator, block_on

import jaxlink as jl

rng = np.random.default_rng(0)
N = 20_000
IDENTIFIERS = {"initials": 200, "birth_month": 12, "birth_day": 28, "district": 40}


def recorded(people: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """A file about these people, with IDs of its own and 10% of each identifier mistyped."""
    file = people[["person", *IDENTIFIERS, *columns]].sample(frac=1, random_state=rng)
    for name, levels in IDENTIFIERS.items():
        file[name] = file[name].mask(rng.random(N) < 0.1, rng.integers(levels, size=N))
    return file.assign(unique_id=range(N)).reset_index(drop=True)


# 1. Two files on the same people, with no key in common. `person` is the hidden truth.
people = pd.DataFrame({name: rng.integers(levels, size=N) for name, levels in IDENTIFIERS.items()})
people = people.assign(person=range(N), smoker=rng.binomial(1, 0.3, N), age=rng.integers(20, 80, N))
log_odds = -1 + np.log(2.5) * people.smoker + np.log(1.5) * (people.age - 50) / 10
people["admitted"] = rng.binomial(1, 1 / (1 + np.exp(-log_odds)))
survey, hospital = recorded(people, ["smoker", "age"]), recorded(people, ["admitted"])
survey_person, hospital_person = survey.pop("person"), hospital.pop("person")

# 2. Link them. Splink sees only the identifiers.
database = DuckDBAPI()
inputs = [
    database.register(file[["unique_id", *IDENTIFIERS]], dataset_display_name=name)
    for name, file in [("survey", survey), ("hospital", hospital)]
]
settings = SettingsCreator(
    link_type="link_only",
    probability_two_random_records_match=1 / N,
    comparisons=[
        cl.ExactMatch(name).configure(
            m_probabilities=[0.82, 0.18], u_probabilities=[1 / levels, 1 - 1 / levels]
        )
        for name, levels in IDENTIFIERS.items()
    ],
    blocking_rules_to_generate_predictions=[
        block_on("initials", "district"),
        block_on("initials", "birth_month", "birth_day"),
        block_on("district", "birth_month", "birth_day"),
    ],
)
linker = Linker(inputs, settings, log_level="ERROR")
predictions = linker.inference.predict(threshold_match_probability=0.01)

# 3. Make the links one-to-one, and draw a review of 600 from bands of the score.
links = jl.join(predictions, survey, hospital, best=True).sort_values("unique_id_a")
formula = "admitted ~ smoker + I(age / 10)"
plan = jl.plan(formula, links, score="match_weight", mismatch_rate=0.1, budget=600)
print(plan.bands.to_string(index=False), "\n")
sample = plan.links.query("to_review == 1")
same_person = survey_person[sample.unique_id_a].array == hospital_person[sample.unique_id_b].array
labels = pd.DataFrame(
    {
        "source_dataset_l": "survey",
        "unique_id_l": sample.unique_id_a,
        "source_dataset_r": "hospital",
        "unique_id_r": sample.unique_id_b,
        "clerical_match_score": same_person.astype(float),  # stands in for a reviewer
    }
)

# 4. Join the review to the links, and fit.
table = jl.join(predictions, survey, hospital, labels=labels, best=True)
table["band"] = table["unique_id_a"].map(plan.links.set_index("unique_id_a")["band"])
naive = jl.fit(formula, table, method="naive")
print("Odds ratios if every link is taken as true:", np.exp(naive.params).round(2).to_dict(), "\n")
print(jl.fit(formula, table, review="is_match", review_strata="band", score="match_weight"))
