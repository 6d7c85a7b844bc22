"""One table, in every format and form that people save it in, gives the same model columns."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

from jaxlink.errors import JaxlinkError
from jaxlink.formula.formula import Formula
from jaxlink.tables.columns import binary_column, numeric_column
from jaxlink.tables.read.table import read_table

DATA = {
    "dose": [1.5, -1234.25, 0.125, 20500.5, 7.0, 3.25],
    "income": [950, 12000, 1250000, 43000, 800, 5100],
    "region": ["Québec", "West", "North East", "West", "Québec", "North East"],
    "y": [1, 0, 0, 1, 1, 0],
    "is_match": [1.0, None, 0.0, None, 1.0, None],
}
FRAME = pd.DataFrame(DATA)
EXPECTED = [[1] * 6, DATA["dose"], DATA["income"], [1, 0, 0, 0, 1, 0], [0, 1, 0, 1, 0, 0]]


def assert_is_the_table(table):
    formula = Formula.parse("y ~ dose + income + region", table, response=True)
    design = formula.design(table)
    assert design.names == ["Intercept", "dose", "income", "region[T.Québec]", "region[T.West]"]
    np.testing.assert_array_equal(design.columns, EXPECTED)
    np.testing.assert_array_equal(formula.response_values(table, binary=True).values, DATA["y"])
    review = binary_column(table, "is_match", role="review").values
    np.testing.assert_array_equal(review, FRAME["is_match"])


def text(delimiter=",", number=str, missing="", quoting=csv.QUOTE_MINIMAL):
    def cell(value):
        return missing if value is None else value if isinstance(value, str) else number(value)

    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n", quoting=quoting)
    writer.writerows([DATA, *(map(cell, row) for row in zip(*DATA.values(), strict=True))])
    return out.getvalue()


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def read_bytes(data, **options):
    return read_table(io.BytesIO(data if isinstance(data, bytes) else data.encode()), **options)


def zipped(*names):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return out.getvalue()


CLEAN = text()
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-32", "cp1252"]},
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip("\n"),
    "tabs": text("\t"),
    "pipes": text("|"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "quoted after spaces": text(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "semicolons": text(";", grouped("", ",")),
    "german": text(";", grouped(".", ",")),
    "french": text(";", grouped("\u202f", ",")),
    "swiss": text(";", grouped("’", ".")),
    "english thousands": text(",", grouped(",", ".")),
    "quoted decimal commas": text(",", grouped("", ",")),
    "exponents": text(number=lambda value: f"{value:.8E}" if value > 1 else str(value)),
    "typeset minus": CLEAN.replace("-", "−"),
    "sep line": "sep=;\n" + text(";"),
    "title": "Linked survey\n\n" + CLEAN,
    "padded title": "Linked survey,,,,\nExported,2024,,,\n,,,,\n" + CLEAN,
    "title with commas": "Survey, linked, final, v2, draft\n\n" + CLEAN,
    "title over semicolons": "Survey, 2024\n" + text(";", grouped("", ",")),
    "footnote": CLEAN + "\nSource: our own survey\n",
    "total": pd.concat(
        [FRAME.assign(id=list("abcdef")).set_index("id"), FRAME[["y"]].sum().to_frame("Total").T]
    ).to_csv(),
    "empty rows": HEADER + "\n\n,,,,\n" + BODY + "  \n,,,,\n",
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter in header": HEADER + ",\n" + BODY,
    "padded with a NUL": CLEAN.replace("West", "West\0", 1),
    "spaces": CLEAN.replace(",", " , "),
    "header case": HEADER.upper().replace("_", " ") + "\n" + BODY,
    "row labels": FRAME.to_csv(),
    **{f"missing {marker}": text(missing=marker) for marker in ["NA", ".", "n/a", " ", "NULL"]},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped("table.csv"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(form):
    assert_is_the_table(read_bytes(FORMS[form]))


WRITERS = {
    "parquet": FRAME.to_parquet,
    "arrow": lambda path: FRAME.to_feather(path),
    "xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "114.dta": lambda path: FRAME.to_stata(path, version=114),
    "118.dta": lambda path: FRAME.to_stata(path, version=118),
    "labelled.dta": lambda path: FRAME.astype({"region": "category"}).to_stata(path, version=118),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "5.xpt": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_formats_are_known_by_their_content(ending, tmp_path):
    path = tmp_path / f"table.{ending}"
    WRITERS[ending](path)
    assert_is_the_table(read_table(path))
    assert_is_the_table(read_bytes(gzip.compress(path.read_bytes())))


def test_sas7bdat():
    # pyreadstat cannot write this format. The file holds DATA, written by ReadStat's C library.
    assert_is_the_table(read_table(Path(__file__).with_name("table.sas7bdat.gz")))


def test_spss_portable(tmp_path):
    pyreadstat.write_por(FRAME[["dose", "y"]], tmp_path / "table.por")
    assert list(numeric_column(read_table(tmp_path / "table.por"), "dose")) == DATA["dose"]


IN_MEMORY = {
    "pandas": lambda: FRAME.set_axis(list("uvwxyz")),
    "named index": lambda: FRAME.set_index("region"),
    "nullable": lambda: FRAME.convert_dtypes().astype({"is_match": "boolean"}),
    "arrow-backed": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda: FRAME.astype(object),
    "all text": lambda: FRAME.map(str),
    "polars": lambda: pl.DataFrame(DATA),
    "polars categorical": lambda: pl.DataFrame(DATA).cast({"region": pl.Categorical}),
    "lazy polars": lambda: pl.LazyFrame(DATA),
    "arrow": lambda: pa.table(DATA),
    "lists": lambda: DATA,
    "arrays": lambda: {name: np.array(values) for name, values in DATA.items()},
    "arrow arrays": lambda: {name: pa.array(values) for name, values in DATA.items()},
    "masked": lambda: {**DATA, "is_match": np.ma.array([1, 0, 0, 0, 1, 0], mask=[0, 1] * 3)},
    "records": lambda: FRAME.to_records(index=False),
}


@pytest.mark.parametrize("kind", IN_MEMORY)
def test_tables_in_memory(kind):
    assert_is_the_table(read_table(IN_MEMORY[kind]()))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert_is_the_table(read_table("-"))


def test_a_frame_is_neither_copied_nor_changed():
    frame = pd.DataFrame({"x": [1.0, -99.0], 7: [1, 2]}, index=[5, 3])
    before = frame.copy()
    assert np.shares_memory(read_table(frame)["x"], frame["x"])
    table = read_table(frame, missing="-99")
    assert list(table.index) == [0, 1] and list(table.columns) == ["x", "7"]
    assert list(table["x"].isna()) == [False, True]
    pd.testing.assert_frame_equal(frame, before)
    assert frame.attrs == {}


@pytest.mark.parametrize(
    ("form", "note"),
    [("cp1252", "cp1252"), ("title", "1 line above"), ("footnote", "below the table")],
)
def test_what_was_assumed_is_noted(form, note):
    (only,) = read_bytes(FORMS[form]).attrs["notes"]
    assert note in only
    assert read_bytes(CLEAN).attrs["notes"] == []


@pytest.mark.parametrize(
    ("data", "point", "comma"),
    [("x;y\n950;0\n1.234;1\n", 1.234, 1234), ('x,y\n950,0\n"1,234",1\n', 1234, 1.234)],
)
def test_an_ambiguous_mark_is_refused_until_named(data, point, comma):
    with pytest.raises(JaxlinkError, match=r"'x' has '1[.,]234' in row 2.*--decimal"):
        read_bytes(data)
    assert read_bytes(data, decimal="point")["x"][1] == point
    assert read_bytes(data, decimal=",")["x"][1] == comma


def test_other_columns_settle_an_ambiguous_mark():
    table = read_bytes("x;z\n1.234;0,5\n950;1\n")
    assert list(table["x"]) == [1234, 950]
    assert "'1.234' was read as 1234" in table.attrs["notes"][0]
    assert read_bytes("x,z\n1.234,1\n")["x"][0] == 1.234


def test_identifiers_keep_every_character():
    table = read_bytes('a,b,c,d\n007,12345678901234567890,1.10,="01"\n12,,1.1,2\n', identifiers="c")
    assert list(table.iloc[0]) == ["007", "12345678901234567890", "1.10", "01"]
    assert read_table(pa.table({"id": [2**53 + 1, None]}))["id"][0] == 2**53 + 1


def test_a_slip_far_down_a_numeric_column_is_found():
    table = read_bytes("x,y\n" + "0.5,1\n" * 300 + "O.5,1\n")
    with pytest.raises(JaxlinkError, match=r"'x' has 'O\.5' in row 301"):
        numeric_column(table, "x")


def test_options():
    table = read_bytes(
        "a b\nx y\nŽ -99\n".encode("cp1250"),
        encoding="cp1250",
        delimiter="space",
        skip=1,
        missing=["-99"],
    )
    assert table["x"][0] == "Ž" and np.isnan(table["y"][0])


def test_a_line_break_in_a_cell_is_kept():
    assert list(read_bytes('x,remark\n1,"first, a\nsecond"\n2,b\n')["x"]) == [1, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        ("x,y\n", "no rows"),
        ("1,2\n3,4\n", "where column names should be"),
        ("x,y\n1,2\n3\n4,5\n", "Line 3 has 1 fields"),
        ("x,y\n1,2\n1,5,2\n4,5\n", "Line 3 has 3 fields"),
        ("x,y,z\n1,2,3\n4,5", "Line 3 has 2 fields"),
        ('x,remark\n1,"oops\n2,b\n3,c\n', "Line 2 opens a quotation mark"),
        ('x,remark\na,b\nc,"oops\nd,e\nf,g\n', "Line 3 opens a quotation mark"),
        (CLEAN.encode().replace("é".encode(), b"\xe9", 1), "Line 2 is not valid UTF-8, as others"),
        (CLEAN.replace("é", "e").encode("utf-16-le"), "--encoding utf-16-le"),
        (FORMS["gzip"][:-20], "damaged"),
        (b"PAR1\x15 and no more", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as xlsx"),
        (zipped("a.csv", "b.csv"), "'a.csv', 'b.csv'"),
    ],
)
def test_broken_files_are_refused(data, message):
    with pytest.raises(JaxlinkError, match=message):
        read_bytes(data)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("no such file.csv", {}, "no such file.csv: No such file"),
        (3, {}, "from int"),
        ({"x": [1, 2], "y": [1]}, {}, "'y' has 1 values"),
        ({"x": np.ones((2, 2))}, {}, "shape"),
        ({"x": pd.Series([1, 2]), "y": pd.Series([1, 2], [1, 0])}, {}, "different indexes"),
        (DATA, {"encoding": "klingon"}, "Unknown encoding"),
        (DATA, {"decimal": ";"}, "point or comma"),
        (DATA, {"sheet": "one"}, "not a workbook"),
    ],
)
def test_bad_arguments_are_refused(source, options, message):
    with pytest.raises(JaxlinkError, match=message):
        read_table(source, **options)


def workbook(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def test_sheets():
    data = workbook(About=[["Read me"]], One=[["x", "y"], [1, 2]], Two=[["x", "y"], [3, 4]])
    assert read_bytes(data)["x"][0] == 1
    assert "'Two'" in read_bytes(data).attrs["notes"][0]
    assert read_bytes(data, sheet="two")["x"][0] == read_bytes(data, sheet=3)["x"][0] == 3
    with pytest.raises(JaxlinkError, match="no sheet 'Three'"):
        read_bytes(data, sheet="Three")


def test_stored_numbers_are_not_reread_with_the_decimal_comma_of_text_cells():
    data = workbook(One=[["x", "y"], [1.234, 1], ["2,5", 0], ["NA", 1]])
    np.testing.assert_array_equal(read_bytes(data)["x"], [1.234, 2.5, np.nan])


def test_an_uncalculated_formula_is_not_taken_for_a_blank():
    with pytest.raises(JaxlinkError, match="Cell B2"):
        read_bytes(workbook(One=[["x", "y"], [1, "=A2*2"], [2, 3]]))


def test_value_labels_and_declared_missing_values(tmp_path):
    frame = pd.DataFrame({"y": [1, 2, 9], "area": [3, 1, 2], "age": [30, 99, 40], "sex": [0, 1, 0]})
    labels = {
        "y": {1: "Yes", 2: "No", 9: "Refused"},
        "area": {1: "West", 2: "East", 3: "North"},
        "age": {99: "Unknown"},
        "sex": {0: "Male", 1: "Female"},
    }
    path = tmp_path / "table.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"y": [9]})
    table = read_table(path)
    np.testing.assert_array_equal(binary_column(table, "y", role="response").values, [1, 0, np.nan])
    design = Formula.parse("~ area + sex", table, response=False).design(table)
    assert design.names == ["Intercept", "area[T.East]", "area[T.North]", "sex"]
    assert any("99 = 'Unknown'" in note for note in table.attrs["notes"])
    np.testing.assert_array_equal(read_table(path, missing="Unknown")["age"], [30, np.nan, 40])


@pytest.mark.parametrize("ids", ["AB {} 34 C", "Ann Marie Lee{}", "Smith, J {}.", "{}"])
@pytest.mark.parametrize("foot", [[], ["Source: our register"], ["---", "Deaths", "By age"]])
def test_survivors_at_the_foot_are_people_and_remarks_are_not(ids, foot):
    people = [ids.format(row) for row in range(30)]
    table = pd.DataFrame({"person": people + foot})
    table["died"] = pd.Series(["2015-03-02"] * 5)
    book = io.BytesIO()
    table.to_excel(book, index=False)
    for data in (table.to_csv(index=False), book.getvalue()):
        assert list(read_bytes(data)["person"].astype(str)) == people


def test_survivors_with_no_delimiter_are_refused_and_never_dropped():
    with pytest.raises(JaxlinkError, match="Line 3 has 1 fields"):
        read_bytes("person,died\nAB 10 C,2015-03-02\nAB 11 C\nAB 12 C\n")
