"""Unlinked records and candidate pairs in a joined table."""

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl
from jaxlink.cli.main import main

PEOPLE = pd.DataFrame({"person": list("abcd"), "x": range(4)})
DEATHS = pd.DataFrame({"death": [2**60 + 1, 2**60 + 2], "sudden": [True, False]})
PAIRS = pd.DataFrame(
    {
        "person": list("cacc"),
        "death": DEATHS["death"][[0, 1, 1, 0]].to_numpy(),
        "score": [1, 2, 3, 9],
    }
)


def test_every_pair_and_every_record_is_kept_once():
    labels = PAIRS[:2].assign(is_match=[1, 0])
    table = jl.join(
        PAIRS, PEOPLE, DEATHS, labels=labels, best=True, all_pairs=True, keep_unlinked=True
    )
    assert table["person"].tolist() == list("accbd") and table["x"].tolist() == [0, 2, 2, 1, 3]
    assert table["death"][:3].tolist() == [2**60 + 2, 2**60 + 2, 2**60 + 1]
    assert table["linked"].tolist() == [1, 1, 1, 0, 0] and table["is_best"][:3].tolist() == [
        1,
        0,
        1,
    ]
    assert np.array_equal(table["is_match"], [0, np.nan, 1, np.nan, np.nan], equal_nan=True)
    assert table.loc[3:, ["death", "sudden", "score", "is_best"]].isna().all(axis=None)


@pytest.mark.parametrize("ending", ["csv", "parquet", "xlsx"])
def test_the_command_keeps_unlinked_records(tmp_path, ending):
    files = [str(tmp_path / f"{name}.csv") for name in ("pairs", "people", "deaths")]
    for table, file in zip((PAIRS, PEOPLE, DEATHS), files, strict=True):
        table.to_csv(file, index=False)
    out = str(tmp_path / f"cohort.{ending}")
    assert main(["join", *files, "--best", "--keep-unlinked", "--out", out]) == 0
    table = jl.read_table(out)
    assert dict(zip(table["person"], table["linked"], strict=True)) == {
        "a": 1,
        "b": 0,
        "c": 1,
        "d": 0,
    }
    assert table["sudden"].isna().tolist() == [False, False, True, True]


def test_a_column_named_linked_is_not_replaced():
    with pytest.raises(jl.JaxlinkError, match="would replace 'linked'"):
        jl.join(PAIRS, PEOPLE.assign(linked=1), DEATHS, best=True, keep_unlinked=True)
