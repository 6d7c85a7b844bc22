"""What users run: the default method and the mixture, against statsmodels and the first release."""

import numpy as np
from statsmodels.discrete.discrete_model import Logit

from bench import workloads
from bench.agreement import Answer, difference, gathered
from bench.peers import released
from bench.race import Contender, race
from bench.results import Result, Target, speedup

_CORRECTED = (
    "The default's weights and errors were since corrected, so only the release's estimates are "
    "checked, against `augmented:efficient`."
)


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
    peer = Contender(released.NAME, 1, {"fit": released.call("one_fit", *arguments)}, compiles=True)
    timings = race([_own(workloads.one_fit(*arguments)), peer], 1 if quick else 3)
    title = f"One `fit` by `mixture`, with its test: {arguments[0]:,} links, 10 covariates."
    return Result(title, timings, [speedup(*timings, 3)])


def design_b(quick: bool) -> Result:
    reps = 64 if quick else 2000
    timings = _against_release(reps, "design_b", reps)
    title = "`simulate`, design B: `augmented`."
    return Result(title, timings, [speedup(*timings, 2)], [_CORRECTED])


def design_l(quick: bool) -> Result:
    count, n = (8, 10_000) if quick else (400, 40_000)
    timings = _against_release(count, "design_l", count, n, None)
    title = f"`fit_batch`, `augmented`: {count} data sets of design L, with no score."
    return Result(title, timings, [speedup(*timings, 4)], [_CORRECTED])


def design_l_scored(quick: bool) -> Result:
    count, n = (8, 10_000) if quick else (400, 40_000)
    settings = {"predictors=": released.call("design_l", count, n, "predictors")}
    peer = Contender(released.NAME, count, settings, compiles=True, same_data=False)
    timings = race([_own(workloads.design_l(count, n, "score"), count), peer], 5)
    note = "The release has no `score`. It is given as a predictor, so the estimates differ."
    title = f"`fit_batch`, `augmented`: {count} data sets of design L, with the score."
    return Result(title, timings, [speedup(*timings, 4)], [note])


def _against_release(count: int, workload: str, *arguments) -> list:
    work, release = getattr(workloads, workload), released.call(workload, *arguments)
    peer = Contender(
        released.NAME, count, {"the same call": release}, compiles=True, same_data=False
    )
    timings, answer = (
        race([_own(work(*arguments), count), peer], 7),
        work(*arguments, "augmented:efficient")(),
    )
    comparable = Answer(release().params, answer.bse)
    timings[1].difference = difference(released.NAME, comparable, answer)[0], np.nan
    return timings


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
