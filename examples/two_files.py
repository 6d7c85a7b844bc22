"""Write the four small files that the manual's first page starts from."""

import numpy as np

import jaxlink as jl

links = jl.example_links()
links["person_id"] = np.arange(len(links)) + 1
links["patient_id"] = np.random.default_rng(0).permutation(len(links)) + 90_001
pair = ["person_id", "patient_id"]

links[["person_id", "age", "smoker"]].to_csv("survey.csv", index=False)
links[["patient_id", "admitted"]].sort_values("patient_id").to_csv("hospital.csv", index=False)
links[[*pair, "match_weight"]].to_csv("pairs.csv", index=False)
links[[*pair, "is_match"]].dropna().to_csv("review.csv", index=False, float_format="%g")
