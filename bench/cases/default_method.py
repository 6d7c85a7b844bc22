"""What users run: the default method and the mixture, on large files and in batches."""

import numpy as np
from statsmodels.discrete.discrete_model import Logit

from bench import workloads
from bench.agreement import Answer, difference, gathered
from bench.race import Contender, race
from bench.results import Result, Target, speedup


def long(quick: bool) -> Result:
    return _against_statsmodels(50_000 if quick else 1_000_000, 10, 2 if quick else 5)


def wide(quick: bool) -> Result:
    return _against_statsmodels(20_000 if quick else 200_000, 50, 2 if quick else 5)


def memory(quick: bool) -> Result:
    n = 200_000 if quick else 5_000_000
    fit = workloads.one_fit(n, 10, {"score": "s"})
    (own,) = timings = race([_own(fit)], 1)
    rise = own.rise_bytes and own.rise_bytes / (8 * n * 11)
    name = "peak memory above the loaded table, compiling included, in design matrices"
    return Result(_title(n, 10), timings, [Target(name, rise, "≤", 4)])


def mixture(quick: bool) -> Result:
    arguments = (50_000 if quick else 1_000_000, 10, {"method": "mixture"})
    timings = race([_own(workloads.one_fit(*arguments))], 1 if quick else 3)
    title = f"One `fit` by `mixture`, with its test: {arguments[0]:,} links, 10 covariates."
    return Result(title, timings, [])


def design_b(quick: bool) -> Result:
    reps = 64 if quick else 2000
    timings = race([_own(workloads.design_b(reps), reps)], 7)
    return Result("`simulate`, design B: `augmented`.", timings, [])


def design_l(quick: bool, with_score: bool = False) -> Result:
    count, n = (8, 10_000) if quick else (400, 40_000)
    timings = race([_own(workloads.design_l(count, n, with_score), count)], 5)
    score = "the score" if with_score else "no score"
    title = f"`fit_batch`, `augmented`: {count} data sets of design L, with {score}."
    return Result(title, timings, [])


def design_l_scored(quick: bool) -> Result:
    return design_l(quick, with_score=True)


def _against_statsmodels(n: int, covariates: int, repeats: int) -> Result:
    table, formula = workloads.scored_table(n, covariates)
    x, y = np.column_stack([np.ones(n), table.iloc[:, :covariates]]), table["y"].to_numpy()

    def naive() -> Answer:
        fit = Logit(y, x, check_rank=False).fit(disp=0, cov_type="HC0")
        return gathered([(fit.params, fit.bse)])

    peer = Contender("statsmodels, naive", 1, {"Newton": naive}, uses_blas=True, same_data=False)
    own, other = timings = race([_own(workloads.fit_of(table, formula, score="s")), peer], repeats)
    other.difference = difference(
        peer.name, naive(), workloads.fit_of(table, formula, method="naive")()
    )
    note = (
        "statsmodels is handed the finished design matrix, corrects nothing, and skips its "
        "check of rank. It is checked against `naive`."
    )
    return Result(_title(n, covariates), timings, [speedup(own, other, 1)], [note])


def _own(run, count: int = 1) -> Contender:
    return Contender("jaxlink", count, {"default": run}, compiles=True)


def _title(n: int, covariates: int) -> str:
    return f"One default `fit`: {n:,} links, {covariates} covariates, 2,000 reviews and a score."
