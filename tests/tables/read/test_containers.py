"""Workbooks, compressed files, Parquet and Arrow, and code pages."""

import bz2
import gzip
import io
import lzma
import re
import struct
import tracemalloc
import zipfile
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter
from support import ods, ods_cell, zipped

import jaxlink as jl
from jaxlink.errors import JaxlinkError
from jaxlink.formula.formula import Formula
from jaxlink.tables.columns import binary_column, label_column, numeric_column
from jaxlink.tables.read import unpacking
from jaxlink.tables.read.table import read_table


def read(data, **options):
    return read_table(io.BytesIO(data), **options)


def written(write):
    write(out := io.BytesIO())
    return out.getvalue()


def notes(table):
    return " ".join(table.attrs["notes"])


def xlsx(rows, *merges):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for merge in merges:
        book.active.merge_cells(merge)
    return written(book.save)


def edited(data, pattern, replacement, part="xl/worksheets/sheet1.xml"):
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = {name: archive.read(name).decode() for name in archive.namelist()}
    members[part], count = re.subn(pattern, replacement, members[part])
    assert count
    return zipped(members)


def prefixed(data):
    return edited(edited(data, r"<(/?)(?=\w)", r"<\1x:"), "xmlns=", "xmlns:x=")


def strict(data):
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = {name: archive.read(name).decode() for name in archive.namelist()}
    for space in ("spreadsheetml/2006/main", "officeDocument/2006/relationships"):
        spellings = (
            f"schemas.openxmlformats.org/{space}",
            f"purl.oclc.org/ooxml/{space.replace('/2006', '')}",
        )
        members = {name: xml.replace(*spellings) for name, xml in members.items()}
    return edited(
        zipped(members), "<workbook ", '<workbook conformance="strict" ', "xl/workbook.xml"
    )


def survey_xlsx():
    days = [datetime(2024, 1, day) for day in (1, 2, 3)]
    body = zip(["North", None, "South"], [1, 2, 3], days, [0.5, "#DIV/0!", 2.5], strict=True)
    rows = [["Linked survey"], ["site", "x", "seen", "ratio"], *body, ["Source: our own survey"]]
    return xlsx([[], *([None, *row] for row in rows)], "B2:E2", "B4:B5", "B7:E7")


def survey_ods():
    across, down = 'table:number-columns-spanned="4"', 'table:number-rows-spanned="2"'
    error = 'table:formula="of:=1/0" office:string-value="" calcext:value-type="error"'
    day = '<table:table-cell office:value-type="date" office:date-value="2024-01-0{}"/>'.format
    rows = [
        [ods_cell("Linked survey", across)],
        map(ods_cell, ["site", "x", "seen", "ratio"]),
        [ods_cell("North", down), ods_cell(1), day(1), ods_cell(0.5)],
        ["<table:covered-table-cell/>", ods_cell(2), day(2), ods_cell("#DIV/0!", error)],
        [ods_cell("South"), ods_cell(3), day(3), ods_cell(2.5)],
        [ods_cell("Source: our own survey", across)],
    ]
    margin = '<table:table-cell table:number-columns-repeated="2"/>'
    return ods([[margin], *([margin, *row] for row in rows)])


SURVEYS = {
    "xlsx": survey_xlsx,
    "prefixed xlsx": lambda: prefixed(survey_xlsx()),
    "ods": survey_ods,
    # The same sheet, after a cover sheet, written by xlwt.
    "xls": Path(__file__).with_name("table.xls.gz").read_bytes,
}


@pytest.mark.parametrize("kind", SURVEYS)
@pytest.mark.parametrize("skip", [None, 2])
def test_workbooks_with_merged_titles_and_cells(kind, skip):
    table = read(SURVEYS[kind](), skip=skip)
    assert list(table["site"]) == ["North", "North", "South"]
    assert list(table["x"]) == [1, 2, 3] and table["x"].dtype == np.int64
    assert table["seen"][2] == pd.Timestamp("2024-01-03")
    assert "1 in 'site'" in notes(table) and "1 line of totals or remarks" in notes(table)
    with pytest.raises(JaxlinkError, match="'#DIV/0!' in row 2"):
        numeric_column(table, "ratio")


def test_a_strict_workbook_is_refused_by_name():
    with pytest.raises(JaxlinkError, match="Strict Open XML"):
        read(strict(survey_xlsx()))


def test_merging_for_looks_adds_no_row_column_or_value():
    rows = [["x", None, "y"], [1, None, 2], [], [2024], [3, None, 4]]
    table = read(xlsx(rows, "A1:B1", "A2:B3", "C2:C3", "A4:C4", "A5:B5"))
    np.testing.assert_array_equal(table, [[1, 2], [2024, np.nan], [3, 4]])


def test_a_header_of_two_rows():
    rows = [["id", "pressure", None, "y"], [None, "high", "low"], [1, 120, 80, 0], [2, 130, 90, 1]]
    table = read(xlsx(rows, "A1:A2", "B1:C1", "D1:D2"))
    assert list(table.columns) == ["id", "high", "low", "y"]
    assert table.to_numpy().tolist() == rows[2:]


def test_a_name_over_two_columns_picks_neither():
    table = read(xlsx([["id", "pressure", None, "y"], [1, 120, 80, 0], [2, 130, 90, 1]], "B1:C1"))
    with pytest.raises(JaxlinkError, match="could be any of the columns"):
        numeric_column(table, "pressure")


def by_xlsxwriter(labels, **options):
    with xlsxwriter.Workbook(out := io.BytesIO(), options) as book:
        book.add_worksheet().write_column(0, 0, labels)
    return out.getvalue()


@pytest.mark.parametrize("inline", [False, True])
def test_escapes_stand_for_their_characters(inline):
    labels = ["one\r\ntwo", "bell\x07here"]
    table = read(by_xlsxwriter(["my\rname", *labels], constant_memory=inline))
    assert table.to_dict("list") == {"my name": labels}


def with_formulas(*results, total=False):
    with xlsxwriter.Workbook(out := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "y"])
        for row, result in enumerate(results, start=1):
            sheet.write(row, 0, f"p{row}")
            sheet.write_formula(row, 1, "=1*1", value=result)
        if total:
            sheet.write_row(len(results) + 1, 0, ["Total", "=SUM(B2:B3)"])
    return out.getvalue()


UNCALCULATED = {
    "zeros": lambda: with_formulas(0, 0),
    "blanks": lambda: with_formulas("", ""),
    "prefixed zeros": lambda: prefixed(with_formulas(0, 0)),
    "prefixed": lambda: prefixed(edited(with_formulas(5, 1), "<v>5</v>", "")),
    "shared": lambda: edited(with_formulas(0, 0), "<f>.*?</f>", '<f t="shared" si="0"/>'),
    "as text": lambda: edited(with_formulas(5, 1), "><f>1.1</f><v>.</v>", ' t="str"><f>1</f>'),
    "ods": lambda: ods(
        [map(ods_cell, "xy"), [ods_cell(1), '<table:table-cell table:formula="of:=1"/>']]
    ),
}


@pytest.mark.parametrize("kind", UNCALCULATED)
def test_formulas_that_were_never_calculated_are_refused(kind):
    with pytest.raises(JaxlinkError, match="Cell B2 holds a formula"):
        read(UNCALCULATED[kind]())


def test_stored_results_are_read():
    assert list(read(with_formulas(0, 1, total=True))["y"]) == [0, 1]
    calculated = edited(with_formulas(0, 0), ' fullCalcOnLoad="1"', "", "xl/workbook.xml")
    assert list(read(calculated)["y"]) == [0, 0]


def test_a_password_is_named():
    entry = "<manifest:file-entry><manifest:encryption-data></manifest:encryption-data>"
    with pytest.raises(JaxlinkError, match="without a password"):
        read(ods([], entry + "</manifest:file-entry>"))


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": lambda data: zipped({"t.csv": data}),
    "bzip2 in zip": lambda data: zipped({"t.csv": data}, zipfile.ZIP_BZIP2),
}


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_ALLOWED_BYTES", 1_000_000)


@pytest.mark.parametrize("kind", ["gzip", "bzip2", "xz"])
def test_members_that_follow_each_other(kind):
    assert list(read(PACKERS[kind](b"x,y\n1,2\n") + PACKERS[kind](b"3,4\n"))["x"]) == [1, 3]


@pytest.mark.parametrize("kind", PACKERS)
def test_a_small_file_may_expand_any_number_of_times(kind, low_limit):
    assert len(read(PACKERS[kind](b"x,y\n" + b"0,1\n" * 200_000))) == 200_000


@pytest.mark.parametrize("kind", PACKERS)
def test_a_bomb_is_refused_before_it_is_unpacked(kind, low_limit):
    bomb = PACKERS[kind](bytes(20_000_000))
    tracemalloc.start()
    with pytest.raises(JaxlinkError, match=r"1 MB and 250 times.*unpack it yourself"):
        read(bomb)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10_000_000


def test_a_large_ordinary_file_meets_only_the_absolute_limit(low_limit, monkeypatch):
    data = gzip.compress(b"x,y\n" + b"".join(b"%d,1\n" % row for row in range(200_000)), 1)
    assert len(read(data)) == 200_000
    monkeypatch.setattr(unpacking, "MAX_BYTES", 1_000_000)
    with pytest.raises(JaxlinkError, match=r"more than 0\.001 GB"):
        read(data)


def test_bombs_inside_other_formats(low_limit):
    book = zipped({"[Content_Types].xml": bytes(4_000_000)})
    understated = book.replace(struct.pack("<I", 4_000_000), struct.pack("<I", 10))
    table = pa.table({"x": np.zeros(2_000_000, int)})
    parquet = written(lambda out: pq.write_table(table, out))
    arrow = written(lambda out: table.to_pandas().to_feather(out, compression="zstd"))
    repeated = ods([[ods_cell(1, 'table:number-columns-repeated="100000"')]])
    for bomb in [repeated, book, understated, gzip.compress(book), parquet, arrow]:
        with pytest.raises(JaxlinkError, match="which is the limit"):
            read(bomb)


LONG = "long text " * 200


def repeats(kind=None):
    return pa.array([LONG] * 1000, kind)


def parquet_of(column, **options):
    table = pa.table({"x": column})
    return written(lambda out: pq.write_table(table, out, compression="zstd", **options))


def ods_repeating(cell):
    row = '<table:table-row table:number-rows-repeated="1000">'
    return edited(ods([[cell]]), "<table:table-row>", row, "content.xml")


def feather_of(column):
    return written(lambda out: pd.DataFrame({"x": column}).to_feather(out, compression="zstd"))


REPEATERS = {
    "ods text": lambda: ods_repeating(ods_cell(LONG)),
    "ods value": lambda: ods_repeating(ods_cell("", f'office:string-value="{LONG}"')),
    "ods spaces": lambda: ods_repeating(ods_cell('a<text:s text:c="2000"/>b')),
    "shared strings": lambda: by_xlsxwriter([LONG] * 1000),
    "merged cells": lambda: xlsx([["x", "y"], [LONG * 10, 0], *[[None, 1]] * 99], "A2:A101"),
    "parquet": lambda: parquet_of(repeats()),
    "parquet after a short one": lambda: parquet_of(["a"] + [LONG] * 1000),
    "parquet after a null": lambda: parquet_of([None] + [LONG] * 1000),
    "parquet lists": lambda: parquet_of([[LONG] * 1000]),
    "parquet structs": lambda: parquet_of([{"text": LONG}] * 1000),
    "parquet fixed width": lambda: parquet_of(repeats(pa.binary(len(LONG)))),
    "parquet prefixes": lambda: parquet_of(
        repeats(), use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY"
    ),
    "arrow": lambda: feather_of([LONG] * 1000),
    "arrow levels": lambda: feather_of(pd.Categorical([LONG * 1000])),
    "arrow views": lambda: written(pl.select(x=pl.repeat(LONG, 1000)).write_ipc),
}


@pytest.mark.parametrize("kind", REPEATERS)
def test_text_counts_as_often_as_it_is_repeated(kind, monkeypatch):
    data = REPEATERS[kind]()
    read(data)
    monkeypatch.setattr(unpacking, "ALWAYS_ALLOWED_BYTES", 1_000_000)
    monkeypatch.setattr(unpacking, "MAX_EXPANSION", 1)
    with pytest.raises(JaxlinkError, match="which is the limit"):
        read(data)


def test_repeats_across_a_folder_and_in_a_zsav(low_limit, tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "MAX_EXPANSION", 1)
    folder = write_parts(tmp_path / "parts", {name: {"x": ["a" * 100] * 6000} for name in "ab"})
    assert len(read_table(folder / "a")) == 6000
    pyreadstat.write_sav(pd.DataFrame({"x": ["a" * 200] * 9000}), tmp_path / "z", compress=True)
    for path in (folder, tmp_path / "z"):
        with pytest.raises(JaxlinkError, match="which is the limit"):
            read_table(path)


def test_levels_and_one_long_value_count_once(low_limit):
    levels, remarks = pd.Categorical([LONG] * 1000), [LONG] + ["short"] * 999
    for data in (parquet_of(levels), feather_of(levels), parquet_of(remarks)):
        assert len(read(data)) == 1000


def write_parts(folder, parts):
    for name, columns in parts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(columns, bytes):
            (folder / name).write_bytes(columns)
        else:
            pq.write_table(pa.table(columns), folder / name)
    return folder


def test_a_partitioned_folder(tmp_path):
    parts = {
        "dose=10/code=7/site=a%2Fb/part-10.parquet": {"y": [3, 4]},
        "dose=10/code=7/site=a%2Fb/part-2.parquet": {"y": [2]},
        "dose=2.5/code=007/site=c/part-0.parquet": {"y": [1.5]},
        "dose=__HIVE_DEFAULT_PARTITION__/code=07/site=c/part-0.parquet": {"y": [None]},
        "_temporary/part-0.parquet": {"y": [9]},
        "_SUCCESS": b"",
        "dose=10/.part-0.parquet.crc": b"crc",
    }
    table = read_table(write_parts(tmp_path, parts))
    np.testing.assert_array_equal(table["y"], [1.5, 2, 3, 4, np.nan])
    np.testing.assert_array_equal(numeric_column(table, "dose"), [2.5, 10, 10, 10, np.nan])
    assert list(table["code"]) == ["007", "7", "7", "7", "07"]
    assert list(table["site"]) == ["c", "a/b", "a/b", "a/b", "c"]


def test_folders_from_pandas_and_polars(tmp_path):
    data = {"y": [5, 6, 7], "k": [1, 1, 2]}
    pd.DataFrame(data).to_parquet(tmp_path / "pandas", partition_cols=["k"])
    pl.DataFrame(data).write_parquet(tmp_path / "polars", partition_by="k")
    for folder in tmp_path.iterdir():
        assert read_table(folder).to_dict("list") == data


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({}, "no Parquet parts"),
        ({"a.parquet": {"y": [1]}, "b.csv": b"y\n1\n"}, "are not .*Parquet"),
        ({"a": {"y": [1]}, "b": {"y": [1], "x": [2]}}, "Only some parts have 'x'"),
        ({"a": {"y": [1]}, "b": {"y": ["one"]}}, "incompatible types"),
        ({"a": {"y": [1]}, "_delta_log/0.json": b"{}"}, "Delta Lake"),
    ],
)
def test_other_folders_are_refused(parts, message, tmp_path):
    with pytest.raises(JaxlinkError, match=message):
        read_table(write_parts(tmp_path, parts))


DECIMALS = {
    "y": [Decimal("1.000000000000000000"), Decimal(0), None],
    "x": [Decimal("5.700000000000000000"), Decimal("0.1"), Decimal("-1234.35")],
    "id": [Decimal(2**53 + 1), Decimal(2**53), None],
    "long": [Decimal(10**30 + 1), Decimal(10**30), None],
}


def arrow_backed():
    return pa.table(DECIMALS).to_pandas(types_mapper=pd.ArrowDtype)


DECIMAL_TABLES = {
    "objects": lambda: DECIMALS,
    "arrow": lambda: pa.table(DECIMALS),
    "polars": lambda: pl.DataFrame(DECIMALS),
    "parquet index": lambda: io.BytesIO(written(pd.DataFrame(DECIMALS).set_index("id").to_parquet)),
    "arrow-backed": arrow_backed,
    "parquet": lambda: io.BytesIO(written(pd.DataFrame(DECIMALS).to_parquet)),
    "arrow-backed parquet": lambda: io.BytesIO(written(arrow_backed().to_parquet)),
}


@pytest.mark.parametrize("kind", DECIMAL_TABLES)
def test_decimals(kind):
    table = read_table(DECIMAL_TABLES[kind]())
    np.testing.assert_array_equal(binary_column(table, "y", role="response").values, [1, 0, np.nan])
    assert list(table["x"]) == [5.7, 0.1, -1234.35]
    assert label_column(table, "x").labels == [-1234.35, 0.1, 5.7]
    for name in ["id", "long"]:
        assert [str(cell) for cell in table[name][:2]] == [str(cell) for cell in DECIMALS[name][:2]]


def test_decimals_that_arrow_cannot_hold():
    table = read_table({"x": [Decimal("Infinity"), Decimal("NaN"), None, Decimal("0.5")]})
    np.testing.assert_array_equal(table["x"], [np.inf, np.nan, np.nan, 0.5])


@pytest.mark.parametrize("store_schema", [True, False])
def test_int96_times(store_schema):
    table = pa.table({"end": [datetime(9999, 12, 31), datetime(1, 1, 1)]})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
    data = written(lambda out: pq.write_table(table, out, **options))
    assert list(read(data)["end"].dt.year) == [9999, 1]


LEVELS = ["low", "mid", "high"]


def factor(codes, kind):
    return pa.table({"g": pa.DictionaryArray.from_arrays(pa.array(codes, kind), LEVELS)})


def from_polars(kind):
    return pl.DataFrame({"g": LEVELS}).cast({"g": kind})


DICTIONARIES = {
    "factor in sorted rows": (lambda: factor([0, 1, 2], pa.int8()), "low"),
    "wide indices": (lambda: factor([2, 0, 1], pa.int32()), "low"),
    "unsigned indices": (lambda: factor([0, 1, 2], pa.uint8()), "low"),
    "pandas": (lambda: pa.table(pd.DataFrame({"g": pd.Categorical(LEVELS, LEVELS)})), "low"),
    "enum": (lambda: from_polars(pl.Enum(LEVELS)).to_arrow(), "low"),
    "categorical": (lambda: from_polars(pl.Categorical).to_arrow(), "high"),
    "unmarked": (lambda: pa.table({"g": from_polars(pl.Categorical)["g"].to_arrow()}), "high"),
    "encoded by arrow": (lambda: pa.table({"g": pa.array(LEVELS).dictionary_encode()}), "high"),
}


def reference_level(source):
    table = read_table(source)
    names = Formula.parse("~ g", table, response=False).design(table).names
    (reference,) = (level for level in LEVELS if f"g[T.{level}]" not in names)
    return reference


@pytest.mark.parametrize("kind", DICTIONARIES)
def test_only_a_declared_order_decides_the_reference(kind):
    make, reference = DICTIONARIES[kind]
    assert reference_level(make()) == reference
    assert (
        reference_level(io.BytesIO(written(lambda out: pq.write_table(make(), out)))) == reference
    )


@pytest.mark.parametrize(
    ("kind", "reference"), [(pl.Enum(LEVELS), "low"), (pl.Categorical, "high")]
)
def test_categories_of_polars(kind, reference):
    frame = from_polars(kind)
    files = [io.BytesIO(written(write)) for write in (frame.write_parquet, frame.write_ipc)]
    for source in [frame, {"g": frame["g"]}, *files]:
        assert reference_level(source) == reference


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", "Северный Южный округ"),
        ("koi8_r", "Москва Казань Омск"),
        ("cp866", "Москва Казань Омск"),
        ("gb18030", "北京 上海 广州"),
        ("cp950", "台北市 高雄市 台中市 成功"),  # 功 ends in the byte of \
        ("cp932", "ポイント ソフト 表示 東京、大阪"),  # ポ ends in the byte of |
        ("cp949", "서울 부산 대구"),
        ("cp1252", "été Zürich São Þórður þú"),
        ("cp1252", "sí não Åre £10 µg/m³"),
    ],
)
def test_code_pages(encoding, labels):
    table = jl.example_links().head(300)
    table["g"] = np.resize(labels.split(), len(table))
    found = read(table.to_csv(index=False).encode(encoding))
    assert list(found["g"]) == list(table["g"])
    assert f"read as {encoding}; --encoding" in notes(found)


@pytest.mark.parametrize("labels", ["sí no", "não sim", "Åre Øst", "Zoë", "£10 £20–30"])
def test_a_few_western_accents_are_not_taken_for_another_script(labels):
    text = pd.DataFrame({"g": labels.split(), "y": 1}).to_csv(index=False)
    assert list(read(text.encode("cp1252"))["g"]) == labels.split()


def test_too_little_to_tell_names_the_option():
    data = "g\n男\n女".encode("gbk")
    assert "--encoding" in notes(read(data))
    assert list(read(data, encoding="gbk")["g"]) == ["男", "女"]
