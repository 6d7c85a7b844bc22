"""What a file said is kept until its use is known: codes, spellings, levels and decimals."""

import io
import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxlink as jl
from jaxlink.formula.formula import Formula
from jaxlink.tables.read.table import load_table
from jaxlink.tables.write.files import write_table


def design(terms, source, **reading):
    table = load_table(io.StringIO(source) if isinstance(source, str) else source, **reading)
    formula = Formula.parse(f"~ {terms}", table, response=False)
    return formula.design(table[~formula.missing(table)])


def column(terms, source, **reading):
    return design(terms, source, **reading).columns[-1].tolist()


@pytest.fixture(params=["sav", "dta"])
def labelled(request, tmp_path):
    frame = pd.DataFrame({"smokes": [1, 2, 2, 1], "school": [3, 1, 2, 9], "sex": [0, 1, 1, 0]})
    labels = {
        "smokes": {1: "Yes", 2: "No"},
        "school": {1: "NA", 2: "", 3: "College", 9: "Other"},
        "sex": {0: "Male", 1: "Female"},
    }
    path = tmp_path / f"table.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(frame, path, variable_value_labels=labels)
    return path


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("smokes", [1, 0, 0, 1]),
        ("I(2 - smokes)", [1, 0, 0, 1]),
        ("I(smokes == 2)", [0, 1, 1, 0]),
        ("I(smokes == 'no')", [0, 1, 1, 0]),
        ("I(smokes & (school > 3))", [0, 0, 0, 1]),
        ("where(smokes, 5, 7)", [5, 7, 7, 5]),
        ("center(school)", [-0.75, -2.75, -1.75, 5.25]),
        ("I(school in [1, 'College'])", [1, 1, 0, 0]),
        ("I(sex == 'Male')", [1, 0, 0, 1]),
        ("C(school, reference=9)", [1, 0, 0, 0]),
        ("C(school, levels=[9, 3, 2, 1])", [0, 1, 0, 0]),
    ],
)
def test_numbers_mean_the_codes_and_text_the_labels(labelled, terms, expected, tmp_path):
    table = jl.read_table(labelled)
    write_table(table, tmp_path / "again.parquet")
    for source in (labelled, table[table["sex"] >= 0].copy(), tmp_path / "again.parquet"):
        assert column(terms, source) == expected


def test_new_rows_may_give_codes_or_labels(labelled):
    built = design("smokes + school + I(smokes * school)", labelled)
    assert built.names[2:5] == ["school[T.2]", "school[T.College]", "school[T.Other]"]
    for new in ({"smokes": [2], "school": [1]}, {"smokes": ["No"], "school": ["NA"]}):
        assert np.ravel(built.rebuild(pd.DataFrame(new)).columns).tolist() == [1, 0, 0, 0, 0, 2]


@pytest.mark.parametrize("kind", ["float32", "Float32", "float[pyarrow]", "float16"])
def test_a_narrow_float_is_the_decimal_that_was_typed(kind):
    table = pd.DataFrame({"x": [5.6, 5.7, 5.8]}).astype(kind)
    assert column("I(x >= 5.7)", table) == [0, 1, 1]
    assert column("I(x in [5.7])", table) == column("I(x == 5.7)", table) == [0, 1, 0]
    assert design("C(x)", table).names[1:] == ["C(x)[T.5.7]", "C(x)[T.5.8]"]
    assert jl.read_table(table, missing=5.7)["x"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("code", ["-99,9", "-99.9", "-99,90", -99.9])
def test_a_missing_code_is_matched_by_value_and_counted(code):
    table = jl.read_table(io.StringIO("x;z\n-99,90;-99,9\n1,5;2\n-99,9;3\n"), missing=[code])
    np.testing.assert_array_equal(table, [[np.nan, np.nan], [1.5, 2], [np.nan, 3]])
    assert "2 in 'x', 1 in 'z'" in table.attrs["notes"][0]


@pytest.mark.parametrize("missing", [{"Income": 99}, {"income": ["99"]}, ["income=99"]])
def test_a_missing_code_for_one_column(missing):
    for source in (io.StringIO("age,income\n99,5\n30,99\n"), {"age": [99, 30], "income": [5, 99]}):
        table = jl.read_table(source, missing=missing)
        np.testing.assert_array_equal(table, [[99, 5], [30, np.nan]])


@pytest.mark.parametrize("missing", ["98", "agee=99", {"agee": 99}])
def test_a_missing_code_that_matches_nothing_is_a_warning(missing):
    with pytest.warns(jl.JaxlinkWarning, match="matches no cell"):
        assert jl.read_table({"age": [99]}, missing=missing)["age"][0] == 99


CODES = "id,dx\n1,38.9\n2,250.1\n3,250.10\n4,250.10\n"


def test_dotted_codes_are_distinct_labels_and_equal_numbers():
    assert design("C(dx)", CODES).names[1:] == ["C(dx)[T.250.1]", "C(dx)[T.250.10]"]
    assert column("I(dx == '250.10')", CODES) == [0, 0, 1, 1]
    assert column("dx", CODES) == [38.9, 250.1, 250.1, 250.1]
    assert column("C(dx)", CODES.replace(",", ";").replace(".", ",")) == [0, 0, 1, 1]
    assert column("C(k)", "k\n1\n2.0\n2\n1.0\n") == [0, 1, 1, 0]


def test_two_spellings_of_one_number_stay_text_whatever_is_done_to_the_table():
    table = jl.read_table(io.StringIO(CODES))
    assert table["dx"].tolist() == ["38.9", "250.1", "250.10", "250.10"]
    moved = pickle.loads(pickle.dumps(table.iloc[[3, 1, 0]].reset_index(drop=True)))
    assert column("C(dx)", moved) == [1, 0, 0] and column("dx", moved) == [250.1, 250.1, 38.9]


def test_new_rows_cannot_lose_a_dotted_code():
    random = np.random.default_rng(0)
    table = {"dx": random.choice(["38.9", "250.1", "250.10"], 300), "y": random.random(300)}
    fit = jl.fit("y ~ C(dx)", table, family="gaussian", method="naive")
    expected = table["y"][table["dx"] == "250.10"].mean()
    assert fit.predict(io.StringIO("dx\n250.10\n"))[0] == pytest.approx(expected)
    with pytest.raises(jl.JaxlinkError, match="cannot tell its levels"):
        fit.predict({"dx": [250.1]})


REGIONS = "region,x\nNA,1\nEMEA,2\nAPAC,3\n,4\n"


def test_a_level_called_na_is_kept_when_declared():
    assert len(design("region", REGIONS).names) == 2
    assert column("C(region, levels=['APAC', 'EMEA', 'NA'])", REGIONS) == [1, 0, 0]
    assert column("I(region == 'NA')", REGIONS) == [1, 0, 0]
    assert column("region", REGIONS, verbatim="region") == [1, 0, 0]
    assert column("region", {"region": pd.Categorical(["NA", "EMEA", None])}) == [1, 0]
    assert jl.read_table(io.StringIO(REGIONS))["region"].isna().sum() == 2
    with pytest.raises(jl.JaxlinkError, match="no column 'regoin'"):
        jl.read_table(io.StringIO(REGIONS), verbatim="regoin")


def test_levels_that_differ_in_case_are_kept_apart_when_declared():
    genes = "gene\nAA\nAa\naa\nother\n"
    assert "--verbatim" in design("gene", genes).notes[0]
    for built in (
        design("C(gene, levels=['AA', 'Aa', 'aa', 'other'])", genes),
        design("gene", genes, verbatim="gene"),
        design("gene", {"gene": pd.Categorical(genes.split()[1:])}),
    ):
        assert len(built.names) == 4 and not built.notes
        assert np.ravel(built.rebuild(pd.DataFrame({"gene": ["aa"]})).columns).tolist() == [
            1,
            0,
            1,
            0,
        ]


@pytest.mark.parametrize(
    "text",
    [
        '"y" "x"\n"1" 0 1.5\n"2" 1 2.5\n',
        "y x\n1 0 1.5\n2 1 2.5\n",
        '"y"\t"x"\n"a"\t0\t1.5\n"b"\t1\t2.5\n',
        '"y","x"\n"1",0,1.5\n"2",1,2.5\n',
        '"y" "x"\n"1" 0 1,5\n"2" 1 2,5\n',
        "'y','x','town'\n0,'1.5','Ely, Cambs'\n1,2.5,'L''Aquila'\n",
    ],
)
def test_tables_from_r_and_single_quotes(text):
    assert jl.read_table(io.StringIO(text))[["y", "x"]].to_numpy().tolist() == [[0, 1.5], [1, 2.5]]


def test_an_extra_comma_in_every_row_is_not_taken_for_row_names():
    with pytest.raises(jl.JaxlinkError, match="3 fields"):
        jl.read_table(io.StringIO("id,x\n1,0,5\n2,1,25\n"))


def test_names_that_python_reserves():
    table = {"class": [1, 2, 3], "lambda": [1.0, 2, 4], "for sale": [0, 1, 1]}
    assert design("C(class)", table).names[1:] == ["C(class)[T.2]", "C(class)[T.3]"]
    assert column("log2(lambda):class", table) == [0, 2, 6]
    assert column("'for sale'", table) == column("I(class > 1)", table) == [0, 1, 1]
