import numpy as np
import pandas as pd
import pytest

import jaxlink as jl

HOSTILE = [
    "</script><img src=x onerror=alert(1)>",
    "=1+1",
    "<!--",
    "$data ${x}",
    'O"Neill, Jr;',
    "Ŝø\u2028李",
]


@pytest.fixture(scope="session")
def unreviewed():
    table = jl.example_links().assign(is_match=np.nan)
    names = pd.Series([f"Person{row}x" for row in table.index])
    return table.assign(
        name_a=names, name_b=names.mask(table.index % 3 == 0, "Other"), person=table.index + 70_000
    )


@pytest.fixture(scope="session")
def plan(unreviewed):
    return jl.plan(
        "admitted ~ smoker", unreviewed, score="match_weight", mismatch_rate=0.4, budget=60
    )


@pytest.fixture(scope="session")
def hostile(plan):
    """The plan's table, with names that are markup or formulas on its first pairs."""
    table = plan.links.copy()
    table.loc[table["review_order"].nsmallest(len(HOSTILE)).index, "name_a"] = HOSTILE
    return table, HOSTILE
