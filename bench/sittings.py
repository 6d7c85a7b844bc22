"""An analyst's sitting: ten different models on one table. Each side imports its own libraries."""

import time
import warnings

import numpy as np
import pandas as pd

SITTINGS = {
    # A model that grows a term at a time, and then other outcomes.
    "growing": [
        ("binomial", "admitted ~ smoker"),
        ("binomial", "admitted ~ smoker + age"),
        ("binomial", "admitted ~ smoker + age + sex"),
        ("binomial", "admitted ~ smoker + age + sex + C(region)"),
        ("binomial", "admitted ~ smoker * sex + age + C(region)"),
        ("binomial", "admitted ~ smoker + age + I(age**2) + sex + C(region) + bmi"),
        ("gaussian", "cost ~ smoker + age + sex"),
        ("poisson", "visits ~ smoker + age + sex + bmi"),
        ("cox", "smoker + age"),
        ("cox", "smoker + age + sex + bmi"),
    ],
    # Wider models, and fewer that have a family in common.
    "varied": [
        ("gaussian", "cost ~ smoker * age + bmi"),
        ("gaussian", "cost ~ smoker + C(hospital)"),
        ("poisson", "visits ~ age + C(region)"),
        ("poisson", "visits ~ smoker * C(region) + sex"),
        ("binomial", "admitted ~ C(region) * sex + age"),
        ("binomial", "admitted ~ smoker + age + bmi + C(hospital)"),
        ("binomial", "admitted ~ age * bmi"),
        ("cox", "smoker"),
        ("cox", "smoker * sex + age"),
        ("cox", "smoker + age + C(region)"),
    ],
}


def patients(n: int) -> pd.DataFrame:
    """A tenth of the links are false, and 500 were reviewed."""
    random = np.random.default_rng(1)
    (age, bmi), smoker = random.normal(size=(2, n)), 1 * (random.random(n) < 0.3)
    is_true, own_risk = random.random(n) < 0.9, 0.6 * smoker + 0.4 * age
    ratio = np.exp(np.where(is_true, own_risk, np.roll(own_risk, 1)))
    days = np.ceil(random.exponential(7300 / ratio))
    return pd.DataFrame(
        {
            **{"age": age, "bmi": bmi, "smoker": smoker, "sex": random.integers(0, 2, n)},
            "region": random.choice(["north", "east", "south", "west", "centre"], n),
            "hospital": random.integers(0, 12, n),
            "admitted": 1 * (random.random(n) < ratio / (ratio + 4.5)),
            "cost": random.normal(np.log(ratio)),
            "visits": random.poisson(ratio),
            **{"days": np.minimum(days, 3650), "died": 1 * (days < 3650)},
            "weight": random.normal(2.5 * is_true),
            "is_match": np.where(np.arange(n) < 500, is_true, np.nan),
        }
    )


def seconds(side: str, sitting: str, n: int) -> float:
    table, summary = patients(n), {"jaxlink": _by_jaxlink, "peers": _by_peers}[side]
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    for family, formula in SITTINGS[sitting]:
        str(summary(table, family, formula))
    return time.perf_counter() - start


def _by_jaxlink(table: pd.DataFrame, family: str, formula: str) -> object:
    import jaxlink as jl

    given = {"review": "is_match", "score": "weight"}
    if family == "cox":
        return jl.fit(f"Surv(days, died) ~ {formula}", table, **given).summary()
    return jl.fit(formula, table, family=family, **given).summary()


def _by_peers(table: pd.DataFrame, family: str, formula: str) -> object:
    if family == "cox":
        from lifelines import CoxPHFitter

        return CoxPHFitter().fit(table, "days", "died", formula=formula).summary
    from statsmodels.formula import api

    if family == "gaussian":
        return api.ols(formula, table).fit(cov_type="HC0").summary()
    model = api.logit if family == "binomial" else api.poisson
    return model(formula, table).fit(cov_type="HC0", disp=False).summary()
