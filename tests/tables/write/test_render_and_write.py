import csv
import io
import os
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import jaxlink as jl
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.tables.read.table import read_table
from jaxlink.tables.write.files import write_table
from jaxlink.tables.write.render import Table

RESULTS = Table(
    "Fit",
    [("Links", "4,377"), ("Method", "optimal")],
    pd.DataFrame(
        {
            "term": ["Intercept", "年齢", "x"],
            "estimate": [-1.234567, 1234.56, 3e-7],
            "p": [1e-9, 0.04321, np.nan],
        }
    ),
    ["A note."],
)


def table_naming(name):
    return Table(name, [(name, name)], pd.DataFrame({name: [name]}), [name])


def test_text_is_aligned_on_the_decimal_point():
    assert str(RESULTS).splitlines() == [
        "Fit",
        "",
        "Links   4,377",
        "Method  optimal",
        "",
        "term           estimate        p",
        "--------------------------------",
        "Intercept    -1.235      <0.0001",
        "年齢       1235           0.0432",
        "x             3.000e-07",
        "",
        "A note.",
    ]


def test_csv_keeps_full_precision():
    read = pd.read_csv(io.StringIO(RESULTS.render("csv")))
    pd.testing.assert_frame_equal(read, RESULTS.frame, rtol=1e-15, atol=0)


def test_an_unknown_format_is_refused():
    with pytest.raises(JaxlinkError, match="markdown"):
        RESULTS.render("word")


@pytest.mark.parametrize("format", ["text", "markdown", "latex", "csv", "html"])
def test_no_format_passes_terminal_escapes(format):
    assert not set("\x1b\x07\r\u202e") & set(table_naming("\x1b[2J\x07\r\u202e").render(format))
    assert plain("é\x1b[0m\n") == r"é\x1b[0m\n"


PIECES = [*"\\`*_[]()<>|~$#&!-+=\"'a", "1. ", "<b>", "&lt;", "[a](b)", "**", "a b"]
NAMES = st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join).map(str.strip)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(NAMES)
def test_names_stay_text_in_markdown_and_html(name):
    table = table_naming(name)
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    for html in (parser.render(table.to_markdown()), table._repr_html_()):
        root = ElementTree.fromstring(f"<div>{html}</div>")
        leaves = [node for node in root.iter() if node.tag in ("h3", "li", "p", "th", "td")]
        texts = ["".join(node.itertext()) for node in leaves]
        assert texts == [name, f"{name}: {name}", name, name, name]


def test_names_stay_text_in_latex():
    latex = table_naming(r"[\input{x}] 5% & $_#^~").to_latex()
    escaped = r"{[}\textbackslash{}input\{x\}{]} 5\% \& \$\_\#\textasciicircum{}\textasciitilde{}"
    assert latex.count(escaped) == 6
    assert r"Intercept &" in RESULTS.to_latex() and "$-$1.235" in RESULTS.to_latex()


def test_latex_spells_out_symbols_and_has_no_empty_tabular():
    latex = Table("χ² ≥ σ₂", [("Links", "5")], pd.DataFrame()).to_latex()
    assert r"\caption{$\chi$$^2$ $\geq$ $\sigma$$_2$}" in latex and "tabular" not in latex


AWKWARD = pd.DataFrame(
    {
        "id": ["007", "010", "1", "2", "3"],
        "=name": ["=1+1", "+cmd", "@SUM(A1)", "'=kept", 'a;"b",\tc'],
        "x": [-1.5, 0.1 + 0.25, np.nan, 1e-300, 2.0],
        "n": [-3, 0, 1, 10**12, 5],
    }
)


@pytest.mark.parametrize("ending", ["csv", "TSV", "csv.gz", "tsv.gz", "parquet", "xlsx"])
def test_tables_read_back_as_written(ending, tmp_path):
    write_table(AWKWARD, tmp_path / f"out.{ending}")
    pd.testing.assert_frame_equal(read_table(tmp_path / f"out.{ending}"), AWKWARD, check_exact=True)
    assert os.listdir(tmp_path) == [f"out.{ending}"]


def test_no_cell_is_a_spreadsheet_formula(tmp_path):
    write_table(AWKWARD, tmp_path / "out.csv")
    for text in ((tmp_path / "out.csv").read_text(), Table("", [], AWKWARD).to_csv()):
        cells = [cell for row in csv.reader(io.StringIO(text)) for cell in row]
        assert [cell for cell in cells if cell.startswith(tuple("=+-@"))] == ["-1.5", "-3"]
    write_table(AWKWARD, tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert {cell.data_type for cell in sheet["B"]} == {"s"}


def test_a_workbook_keeps_what_xml_cannot_hold(tmp_path):
    labels = ["a\ufffeb", "a\uffffb", "a\x1bb", "a\r\nb", "a_x000D_b", "a_x0041\x01b"]
    write_table(pd.DataFrame({"g": [*labels, "a\udc80"]}, dtype=object), tmp_path / "out.xlsx")
    assert list(read_table(tmp_path / "out.xlsx")["g"]) == [*labels, r"a\udc80"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.xlsx"
    path.write_text("old")
    with pytest.raises(JaxlinkError, match="32,767 characters"):
        write_table(pd.DataFrame({"x": ["a" * 40_000]}), path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["out.xlsx"]


@pytest.mark.parametrize(("name", "message"), [("no/out.csv", "Cannot write"), ("out.doc", ".csv")])
def test_a_bad_path_is_refused(name, message, tmp_path):
    with pytest.raises(JaxlinkError, match=message):
        write_table(AWKWARD, tmp_path / name)


def test_a_tilde_is_the_home_folder_for_every_kind_of_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    links = jl.Linkage(jl.example_links(), review="is_match")
    links.save("~/links.toml")
    write_table(links.table, "~/links.csv")
    jl.tabulate("smoker", "admitted", links).plot("~/shares.png")
    assert {"links.toml", "links.csv", "shares.png"} <= {path.name for path in tmp_path.iterdir()}
