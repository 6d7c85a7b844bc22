"""Simulation studies, drawing included."""

from dataclasses import replace

import jax
import numpy as np
from scipy.special import expit

import jaxlink as jl
from bench.agreement import Answer, difference
from bench.cases.contenders import loop
from bench.data import REVIEW_RATE, draw_outcomes
from bench.peers import numpy_counts, with_delicatessen, with_statsmodels
from bench.race import Contender, race
from bench.results import Result, Target, cost, speedup
from jaxlink.methods.augmented import working_model
from jaxlink.simulation.scenario.draws import draw_counts
from jaxlink.simulation.scenario.expectations import cell_table
from jaxlink.simulation.study.replicates import draw_replicate

_SEED = 0
_PAPER = ["chipperfield", "optimal"]
_LEVELS = np.arange(-2.0, 3.0)
_DRAWING = (
    "Each peer is timed drawing as many data sets as it fits, with NumPy. It then fits jaxlink's "
    "first replicates in their place, so that the answers can be compared."
)


def design_e(quick: bool) -> Result:
    reps, looped, repeats = (2048, 3, 2) if quick else (50_000, 40, 7)
    scenario = jl.Scenario.design("E", n=10_000)
    tables = _tables(scenario, reps)
    larger = _simulation("jaxlink, n = 1,000,000", scenario.replace(n=1_000_000), _PAPER, reps)
    entered = [
        _simulation("jaxlink", scenario, _PAPER, reps),
        _statsmodels_on_rows(scenario, tables[:looped]),
        _numpy_on_counts(scenario, tables),
        replace(larger, same_data=False),
    ]
    own, statsmodels, on_counts, at_million = timings = race(entered, repeats)
    at_million.difference = _against_numpy(scenario.replace(n=1_000_000), _PAPER, reps)
    targets = [
        speedup(own, statsmodels, 300),
        speedup(own, on_counts, 1),
        cost("time at n = 1,000,000 over n = 10,000", at_million, own, 1.5),
    ]
    title = "`simulate`, design E, n = 10,000: `chipperfield` and `optimal` with estimated π."
    return Result(title, timings, targets, [_DRAWING])


def design_b(quick: bool) -> Result:
    reps, looped, repeats = (64, 8, 2) if quick else (2000, 100, 7)
    scenario, rng = jl.Scenario.design("B", n=2000), np.random.default_rng(_SEED)
    with jax.enable_x64(True):
        constants = (
            REVIEW_RATE,
            np.asarray(working_model.penalties(np.array([True]), True)),
            working_model._FARTHEST,
        )

    def draw_and_fit(links, **setting):
        x = rng.standard_normal(scenario.n)
        draw_outcomes(rng, expit(x - 0.5), expit(1.5 - x), scenario.false_response)
        rows = links.x.T, links.response, links.review
        params, bse = with_delicatessen.augmented(*rows, *constants, **setting)
        return [params], [bse]

    replicates = [draw_replicate(scenario, _SEED, number) for number in range(looped)]
    entered = [
        _simulation("jaxlink", scenario, ["augmented:efficient"], reps),
        loop("delicatessen", draw_and_fit, replicates, with_delicatessen.SETTINGS),
    ]
    own, delicatessen = timings = race(entered, repeats)
    title = "`simulate`, design B, n = 2,000: `augmented:efficient`."
    return Result(title, timings, [speedup(own, delicatessen, 15)], [_DRAWING])


def million_replicates(quick: bool) -> Result:
    reps, repeats = (10_240, 2) if quick else (1_000_000, 3)
    scenario, methods = jl.Scenario.design("E", n=10_000), ["naive", "reviewed", *_PAPER]
    entered = [
        _simulation("jaxlink", scenario, methods, reps, summarise=True),
        _simulation("jaxlink, a tenth", scenario, methods, reps // 10, summarise=True),
    ]
    # The longer run goes first and does the compiling, so that its peak memory is its own.
    whole, tenth = timings = race([entered[0], replace(entered[1], compiles=False)], repeats)
    whole.difference = _against_numpy(scenario, methods, min(reps, 10_000))
    targets = [
        Target("peak memory of the process", whole.peak_bytes / 1e9, "<", 2, " GB"),
        cost("time for ten times the replicates", whole, tenth, 11),
    ]
    title = f"`simulate` and `summary()`, design E, n = 10,000: {', '.join(methods)}."
    note = "The paper's estimators are checked against NumPy on the first 10,000 replicates."
    return Result(title, timings, targets, [note])


def _simulation(name, scenario, methods, reps, *, summarise=False) -> Contender:
    label = "simulate, summary" if summarise else "simulate"
    settings = {label: lambda: _simulate(scenario, methods, reps, summarise=summarise)}
    return Contender(name, reps, settings, compiles=True)


def _simulate(scenario, methods, reps, *, summarise=False) -> Answer:
    study = jl.simulate(scenario, methods, reps=reps, seed=_SEED, progress=False)
    if summarise:
        study.summary()
    return Answer(study.results[0].params, study.results[0].bse)


def _against_numpy(scenario, methods, reps) -> tuple[float, float]:
    columns = [methods.index(method) for method in _PAPER]
    own = Answer(*(part[:, columns] for part in _simulate(scenario, methods, reps)))
    peer = numpy_counts.paper_estimators(_tables(scenario, reps), _LEVELS, REVIEW_RATE)
    return difference(f"NumPy on counts at n = {scenario.n:,}", peer, own)


def _tables(scenario, reps: int) -> np.ndarray:
    """jaxlink's first replicates, laid out as `numpy_counts` takes them."""
    cells = cell_table(scenario.process)
    status = np.nan_to_num(cells.review + 1).astype(int)
    tables = np.zeros((reps, 3, 2, len(_LEVELS)))
    counts = draw_counts(cells.frequency, scenario.n, _SEED, 0, reps)
    tables[:, status, cells.response.astype(int), cells.cell] = counts
    return tables


def _numpy_on_counts(scenario, tables: np.ndarray) -> Contender:
    rng, probs = np.random.default_rng(_SEED), cell_table(scenario.process).frequency

    def draw_and_fit() -> Answer:
        rng.multinomial(scenario.n, probs, len(tables))
        return numpy_counts.paper_estimators(tables, _LEVELS, REVIEW_RATE)

    return Contender("NumPy on counts", len(tables), {"Newton": draw_and_fit}, uses_blas=True)


def _statsmodels_on_rows(scenario, tables: np.ndarray) -> Contender:
    rng = np.random.default_rng(_SEED)
    mean, match_rate = expit(_LEVELS - 0.5), np.array(scenario.match_rate)

    def rows_of(table: np.ndarray) -> tuple[np.ndarray, ...]:
        cells = rng.permutation(np.repeat(np.arange(table.size), table.ravel().astype(int)))
        status, y, level = np.unravel_index(cells, table.shape)
        x = np.column_stack([np.ones(len(y)), _LEVELS[level]])
        return x, y.astype(float), np.array([np.nan, 0, 1])[status], level

    def draw_and_fit(rows, **setting):
        level = rng.integers(len(_LEVELS), size=scenario.n)
        draw_outcomes(rng, mean[level], match_rate[level], mean.mean())
        return with_statsmodels.paper_estimators(*rows, REVIEW_RATE, **setting)

    datasets = [rows_of(table) for table in tables]
    return loop("statsmodels on rows", draw_and_fit, datasets, with_statsmodels.SETTINGS)
