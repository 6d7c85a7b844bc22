"""Work for the default method. Each builds its data first."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxlink as jl
from bench.agreement import Answer, gathered

REVIEWS = 2000


def scored_table(n: int, covariates: int) -> tuple[pd.DataFrame, str]:
    """About 5% of the links are false. Also the formula."""
    random = np.random.default_rng(0)
    x = random.normal(size=(covariates, n))
    mean = expit(np.full(covariates, covariates**-0.5) @ x - 1)
    true = random.random(n) < expit(3 - 0.4 * x[0])
    review, seen = np.full(n, np.nan), random.choice(n, REVIEWS, replace=False)
    review[seen] = true[seen]
    columns = {f"x{j}": column for j, column in enumerate(x)}
    y = (random.random(n) < np.where(true, mean, mean.mean())).astype(float)
    table = pd.DataFrame(columns | {"y": y, "is_match": review, "s": random.normal(2.5 * true)})
    return table, f"y ~ {' + '.join(columns)}"


def fit_of(table: pd.DataFrame, formula: str, **options) -> Callable[[], Answer]:
    def fit() -> Answer:
        found = jl.fit(formula, table, review="is_match", **options)
        return gathered([(found.params, found.bse)])

    return fit


def one_fit(n: int, covariates: int, options: dict) -> Callable[[], Answer]:
    return fit_of(*scored_table(n, covariates), **options)


def design_b(reps: int) -> Callable[[], Answer]:
    def simulate() -> Answer:
        return Answer(*jl.simulate("B", ["augmented"], reps=reps, progress=False).results[0][:2])

    return simulate


def design_l(count: int, n: int, with_score: bool) -> Callable[[], Answer]:
    """With 5% of the links false, and 300 of them reviewed."""
    random, x = np.random.default_rng(0), np.ones((count, n, 3))
    x[..., 1], x[..., 2] = random.normal(size=(count, n)), random.random((count, n)) < 0.3
    mean = expit(x @ [-2, 0.7, 0.5])
    true = random.random((count, n)) < expit(x @ [np.log(19) + 0.3, -0.4, -0.5])
    y = (random.random((count, n)) < np.where(true, mean, mean.mean())).astype(float)
    options = {"review": np.where(np.arange(n) < 300, true, np.nan)}
    if with_score:
        options["score"] = random.normal(2.5 * true)

    def fit() -> Answer:
        fits = jl.fit_batch(x, y, "augmented", **options)
        return Answer(fits.params, fits.bse)

    return fit
