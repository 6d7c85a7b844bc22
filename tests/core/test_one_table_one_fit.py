"""One table, saved in each format and type that we read, gives one fit."""

import tempfile
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ods, ods_cell

import jaxlink as jl

SCHOOLS = {1: "Basic", 2: "College", 5: "Doctoral"}
TERMS = [
    "a1c",
    "I(a1c >= 5.7)",
    "I(a1c in [5.6, 5.9])",
    "C(a1c)",
    "log(a1c)",
    "school",
    "I(school == 'College')",
    "C(school, reference='Doctoral')",
    "smoker",
    "I((smoker == 'yes') & (a1c < 5.8))",
    "C(age // 30)",
    "poly(age, 2)",
    "bs(age, df=4)",
    "center(age)",
]


def table_from(seed):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": random.normal(size=120).round(3),
            "a1c": random.choice([5.5, 5.6, 5.7, 5.8, 5.9, np.nan], 120),
            "age": random.integers(1, 90, 120),
            "school": random.choice(list(SCHOOLS.values()), 120),
            "smoker": random.choice(["no", "yes"], 120),
        }
    )


@cache
def versions(seed):
    table, folder = table_from(seed), tempfile.TemporaryDirectory()
    labels = {"school": SCHOOLS, "smoker": {1: "yes", 2: "no"}}
    coded = table.assign(
        **{n: table[n].map({v: k for k, v in own.items()}) for n, own in labels.items()}
    )
    narrow = table.astype({"a1c": "float32", "age": "int8"})
    decimals = table.assign(a1c=[None if v != v else Decimal(str(v)) for v in table["a1c"]])
    rows = [table.columns, *table.astype(object).where(table.notna(), "").to_numpy()]
    writers = {
        "csv": table.to_csv,
        "european.csv": lambda path: table.to_csv(path, sep=";", decimal=",", na_rep="NA"),
        "r.txt": lambda path: table.to_csv(path, sep=" ", index_label=False, na_rep="NA"),
        "csv.bz2": table.to_csv,
        "xlsx": lambda path: table.to_excel(path, index=False),
        "ods": lambda path: path.write_bytes(ods(map(ods_cell, row) for row in rows)),
        "parquet": narrow.astype({"school": "category"}).to_parquet,
        "decimal.parquet": decimals.to_parquet,
        "parts": lambda path: table.to_parquet(path, partition_cols=["school"]),
        "feather": narrow.to_feather,
        "dta": lambda path: narrow.astype({"school": "category"}).to_stata(path),
        "sav": lambda path: pyreadstat.write_sav(coded, path, variable_value_labels=labels),
        "xpt": lambda path: pyreadstat.write_xport(table, path),
    }
    found = {
        "narrow": narrow,
        "nullable": narrow.convert_dtypes(),
        "arrow": narrow.convert_dtypes(dtype_backend="pyarrow"),
        "text": table.map(str),
        "decimals": decimals,
        "polars": pl.DataFrame(table.to_dict("list")).cast({"school": pl.Categorical}),
    }
    with folder:
        for ending, write in writers.items():
            write(path := Path(folder.name, f"table.{ending}"))
            found[ending] = jl.read_table(path)
    return table, found


def fit(formula, table):
    return jl.fit(formula, table, method="naive", family="gaussian")


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
@settings(derandomize=True, max_examples=8, deadline=None, database=None)
@given(st.integers(0, 1), st.permutations(TERMS))
@pytest.mark.slow
def test_every_format_and_type_gives_one_fit(seed, terms):
    table, others = versions(seed)
    starts = ("a1c", "school", "age")
    chosen = [next(term for term in terms if start in term) for start in starts]
    formula = f"y ~ {' + '.join(chosen)} + smoker"
    expected = fit(formula, table)
    for name, other in others.items():
        found = fit(formula, other)
        assert list(found.params.index) == list(expected.params.index), name
        assert found.dropped_by == expected.dropped_by, name
        # A float32 that is a term of its own is used as stored.
        assert_allclose(found.params, expected.params, 1e-4, 1e-5, err_msg=f"{name}: {formula}")
        assert_allclose(found.bse, expected.bse, 1e-4, err_msg=f"{name}: {formula}")
