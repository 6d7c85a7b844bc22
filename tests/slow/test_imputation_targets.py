"""The claims on the accuracy page for imputation. Run with -s."""

import os

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from test_score_targets import italian_links

import jaxlink as jl
from jaxlink.simulation.study.replicates import draw_replicate
from jaxlink.simulation.study.tables import links_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")]
# Constants are tuned with SEED=7, and never on this one.
SEED, REPS = int(os.environ.get("SEED", 0)), int(os.environ.get("REPS", 500))


def replicates(scenario, reps):
    for number in range(reps):
        table = links_table(draw_replicate(scenario, SEED, number))
        options = {name: name for name in ("score", "record", "linked") if name in table}
        if "linked" in table:
            options |= {"if_unlinked": {"y": 0}}
            options |= {"missed_rate": rate} if (rate := table["missed_rate"][0]) else {}
        elif "review_prob" in table:
            options |= {"review_prob": "review_prob"}
        yield jl.Linkage(table, review="is_match", **options)


def by_statsmodels(imputed, terms):
    fits, start = [], None
    for table in imputed.tables:
        model = sm.Logit(table["y"].to_numpy(), sm.add_constant(table[terms].to_numpy()))
        fits.append(model.fit(start, disp=False))
        start = fits[-1].params
    return jl.pool(fits)


def measured(name, linkages, formula, target, family="binomial", pool=lambda own: own.pooled):
    found, warned = [], []
    for seed, links in enumerate(linkages):
        imputed = jl.impute(formula, links, family=family, seed=seed)
        fits = [pool(imputed), *filter(None, [imputed.default])]
        found.append(np.full((2, 3, len(target)), np.nan))
        found[-1][: len(fits)] = [[own.params, *own.conf_int().to_numpy().T] for own in fits]
        warned.append(any("default method" in each for each in imputed.warnings))
    values, lower, upper = np.moveaxis(np.array(found) - np.array(target), 2, 0)
    covers, errors = (lower <= 0) & (upper >= 0), np.sqrt(np.nanmean(values**2, axis=0)).round(3)
    bias = (abs(values.mean(axis=0)) / values.std(axis=0))[0].round(2)
    print(
        f"\n{name}: coverage {covers[:, 0].mean(0)}, bias {bias} SE, error {errors[0]} against the "
        f"default's {errors[1]}, which covers {covers[:, 1].mean(0)}; warned {np.mean(warned):.3f}"
    )
    return covers[:, 0].mean(axis=0), np.mean(warned)


@pytest.mark.parametrize("design", ["A", "B", "L", "U", "P"])
def test_pooled_fits_by_statsmodels_cover(design):
    scenario = jl.Scenario.design(design)
    terms = scenario.terms[1:]
    coverage, warned = measured(
        *(design, replicates(scenario, REPS), f"y ~ {' + '.join(terms)}", scenario.target),
        pool=lambda imputed: by_statsmodels(imputed, terms),
    )
    assert coverage.min() >= 0.93 and warned < 0.1


OTHERS = {
    "gaussian": jl.Scenario.design("B", family="gaussian", false_response="marginal"),
    "poisson": jl.Scenario.design(
        "B", family="poisson", false_response="marginal", beta=(0.5, 0.5)
    ),
    "gamma": jl.Scenario.design("B", family="gamma", false_response="marginal", dispersion=0.3),
    "cox": jl.Scenario.design("S"),
    "missed": jl.Scenario.design("U", n=5000, linkage=jl.Register(0.03, 0.15)),
    **{
        name: jl.Scenario.design(name)
        for name in ("X-interaction", "X-curve", "X-gaussian", "X-cox")
    },
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_models_and_formulas_that_are_not_exact(name):
    scenario = OTHERS[name]
    response = "Surv(time, status)" if scenario.family == "cox" else "y"
    formula = f"{response} ~ {' + '.join(t for t in scenario.terms if t != 'Intercept')}"
    linkages = replicates(scenario, REPS * 2 // 5)
    assert measured(name, linkages, formula, scenario.target, scenario.family)[0].min() >= 0.9


@pytest.mark.xfail(strict=True, reason="The model of match status is only roughly right there.")
def test_the_italian_survey(shared):
    x, y, true, score = italian_links(shared / "data" / "italy")
    whole = pd.DataFrame(x[:, 1:], columns=["before", "age", "woman"]).assign(y=y, score=score)
    random = np.random.default_rng(SEED)
    target = jl.fit_batch(x[None], y[None], review=true[None]).params[0]

    def resampled():
        rows = random.integers(len(y), size=len(y))
        review = np.where(np.arange(len(y)) < 500, true[rows], np.nan)
        return jl.Linkage(whole.iloc[rows].reset_index(), review=review, score="score")

    linkages = (resampled() for _ in range(REPS * 2 // 5))
    assert measured("Italy", linkages, "y ~ before + age + woman", target)[0].min() >= 0.85
