"""One `fit` of a long pandas table, formula and all: `chipperfield` with known π."""

from dataclasses import replace

import numpy as np
import pandas as pd

import jaxlink as jl
from bench.agreement import Answer, difference, gathered
from bench.cases.contenders import loop
from bench.data import REVIEW_RATE, Linked, normal_links
from bench.peers import numpy_rows, with_statsmodels
from bench.race import Contender, race
from bench.results import Result, Target, cost, speedup

_TERMS = 10
_COVARIATES = [f"x{j}" for j in range(1, _TERMS)]


def million_links(quick: bool) -> Result:
    n, repeats = (50_000, 2) if quick else (1_000_000, 5)
    links = normal_links(np.random.default_rng(0), n, _TERMS)
    entered = [
        _jaxlink("jaxlink", _table(links)),
        loop("statsmodels", with_statsmodels.chipperfield, [links], with_statsmodels.SETTINGS),
        loop("NumPy", numpy_rows.chipperfield, [links], {"Newton": {}}),
    ]
    own, statsmodels, _ = timings = race(entered, repeats)
    note = "The peers are handed the finished design matrix; jaxlink builds it from the formula."
    return Result(_title(n), timings, [speedup(own, statsmodels, 4)], [note])


def ten_million_links(quick: bool) -> Result:
    n, repeats = (400_000, 2) if quick else (10_000_000, 3)
    table = _table(normal_links(np.random.default_rng(0), n, _TERMS))
    smaller = replace(_jaxlink("jaxlink, a tenth", table.iloc[: n // 10]), same_data=False)
    whole, tenth = timings = race([_jaxlink("jaxlink", table), smaller], repeats)
    # Only now, so that the peer's arrays are no part of the peak.
    peer = numpy_rows.chipperfield(normal_links(np.random.default_rng(0), n, _TERMS))
    whole.difference = difference("NumPy", gathered([peer]), _fit(table))

    design_bytes = 8 * n * _TERMS
    rise = None if whole.rise_bytes is None else whole.rise_bytes / design_bytes
    targets = [
        cost("time for ten times the links", whole, tenth, 12),
        Target("peak memory above the loaded table, in design matrices", rise, "≤", 4),
        Target(
            "peak memory of the process, in design matrices",
            whole.peak_bytes / design_bytes,
            "≤",
            4,
        ),
    ]
    note = (
        f"The design matrix takes {design_bytes / 1e6:,.0f} MB and the table "
        f"{table.memory_usage().sum() / 1e6:,.0f} MB. The answer is checked against NumPy's."
    )
    return Result(_title(n), timings, targets, [note])


def _table(links: Linked) -> pd.DataFrame:
    columns = dict(zip(_COVARIATES, links.x.T[1:], strict=True))
    columns |= dict(zip(("pi0", "pi1"), links.match_prob.T, strict=True))
    return pd.DataFrame(columns | {"y": links.y, "is_match": links.review})


def _fit(table: pd.DataFrame) -> Answer:
    given = {"review": "is_match", "review_prob": REVIEW_RATE, "match_prob": ("pi0", "pi1")}
    fit = jl.fit(f"y ~ {' + '.join(_COVARIATES)}", table, method="chipperfield", **given)
    return gathered([(fit.params, fit.bse)])


def _jaxlink(name: str, table: pd.DataFrame) -> Contender:
    return Contender(name, 1, {"fit": lambda: _fit(table)}, compiles=True)


def _title(n: int) -> str:
    return f"One `fit`: {n:,} links, p = {_TERMS}, `chipperfield` with known π."
