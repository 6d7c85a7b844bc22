"""Declared orders, indexes and types that pass through Arrow."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxlink.errors import JaxlinkError
from jaxlink.tables.columns import label_column, numeric_column
from jaxlink.tables.read.table import read_table

SIZES = ["small", "medium", "large"]
ROWS = ["large", "small", None, "medium"]


def saved(write):
    write(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def arrow_backed(table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


ROUTES = {
    "table": lambda table: table,
    "frame": arrow_backed,
    "index": lambda table: arrow_backed(table).set_index("g"),
    "series": lambda table: {"g": arrow_backed(table)["g"]},
    "table of a frame": lambda table: pa.table(arrow_backed(table)),
    "parquet": lambda table: saved(arrow_backed(table).to_parquet),
    "feather": lambda table: saved(arrow_backed(table).to_feather),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("maker", ["ordered", "unordered", "enum"])
def test_groups_keep_a_declared_order(maker, route):
    if maker == "enum":
        table = pl.DataFrame({"g": pl.Series(ROWS, dtype=pl.Enum(SIZES))}).to_arrow()
    else:
        table = pa.table({"g": pd.Categorical(ROWS, SIZES, ordered=maker == "ordered")})
    if (maker, route) == ("enum", "index") and pa.__version__.startswith("17."):
        pytest.skip("pandas cannot make this index with pyarrow 17")
    found = label_column(read_table(ROUTES[route](table)), "g")
    assert (found.labels, list(found.codes)) == (SIZES, [2, 0, -1, 1])


def test_the_order_of_the_rows_declares_nothing():
    table = pa.table({"g": pa.array(SIZES).dictionary_encode()})
    assert label_column(read_table(arrow_backed(table)), "g").labels == sorted(SIZES)


@pytest.mark.parametrize("route", ["table", "frame", "series", "table of a frame"])
@pytest.mark.parametrize("kind", [pa.string_view(), pa.binary_view()])
def test_views_are_text(kind, route):
    table = read_table(ROUTES[route](pa.table({"g": pa.array(["2.5", None, "1"], kind)})))
    assert label_column(table, "g").labels == ["1", "2.5"]
    np.testing.assert_array_equal(numeric_column(table, "g"), [2.5, np.nan, 1])


def test_integers_of_128_bits():
    frame = pl.DataFrame({"n": [3, -4], "id": [2**126, 1]}, {"n": pl.Int128, "id": pl.Int128})
    for source in (frame, frame.lazy(), frame.to_dict()):
        assert read_table(source).to_dict("list") == {"n": [3, -4], "id": [str(2**126), "1"]}
    for write in (frame.write_parquet, frame.write_ipc):
        with pytest.raises(JaxlinkError, match=r"Int128\. Cast that"):
            read_table(saved(write))


NUMBERED = pd.DataFrame(
    {"twice": [20, 22, 24, 26], "k": [1, 0, 1, 0]}, pd.RangeIndex(10, 14, name="id")
)


def test_ids_that_the_parts_do_not_hold_are_not_made_up(tmp_path):
    NUMBERED.to_parquet(tmp_path, partition_cols=["k"])
    table = read_table(tmp_path)
    assert list(table.columns) == ["twice", "k"] and "index 'id'" in table.attrs["notes"][0]
    assert "only its range" in read_table(pq.read_table(tmp_path)).attrs["notes"][0]


def test_parts_with_and_without_a_column_of_ids_are_refused(tmp_path):
    for number, rows in enumerate([slice(1), [3, 1, 2]]):
        NUMBERED.iloc[rows].to_parquet(tmp_path / f"{number}.parquet")
    with pytest.raises(JaxlinkError, match="Only some parts have 'id'"):
        read_table(tmp_path)
