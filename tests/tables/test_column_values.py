import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlink.errors import JaxlinkError
from jaxlink.tables.columns import (
    binary_column,
    find_column,
    label_column,
    merged_note,
    numeric_column,
    score_column,
)
from jaxlink.tables.read.table import load_table


def table_of(values):
    return pd.DataFrame({"c": values})


def test_names_are_found_in_any_case_spacing_or_unicode_form():
    table = pd.DataFrame(columns=[" Âge  moyen", "x", "X", "Is Match", "income"])
    assert find_column(table, "a\u0302ge moyen") == " Âge  moyen"
    assert find_column(table, "is_match") == "Is Match"
    assert find_column(table, "X") == "X"
    with pytest.raises(JaxlinkError, match="any of the columns 'x', 'X'"):
        find_column(table, "x ")
    with pytest.raises(JaxlinkError, match="Did you mean 'income'"):
        find_column(table, "incme")


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=5),
    st.sampled_from([("", "."), (",", "."), (" ", "."), ("", ","), (".", ","), ("\xa0", ",")]),
)
def test_formatted_numbers_read_back(cents, marks):
    swap = {ord(","): marks[0], ord("."): marks[1]}
    cells = [f"{value / 100:,.2f}".translate(swap) for value in cents]
    assert list(numeric_column(table_of(cells), "c")) == [value / 100 for value in cents]


@pytest.mark.parametrize(
    "cell",
    ["1O", "12%", "1.2.3", "0x1F", "1_000", "1 2", "-", "None", "#DIV/0!", "2,5", np.inf, "1e999"],
)
def test_a_bad_cell_is_named_with_its_original_row(cell):
    table = table_of(["0.5", "1.5", "NA", cell, "2.5"]).iloc[1:]
    with pytest.raises(JaxlinkError) as refusal:
        numeric_column(table, "c")
    assert f"'c' has '{cell}' in row 4" in str(refusal.value)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.to_datetime(["2024-01-01"]), "dates"),
        (["1,234"], "may be 1234 or 1.234"),
        ([1j], "not a"),
    ],
)
def test_other_things_are_not_numbers(values, message):
    with pytest.raises(JaxlinkError, match=message):
        numeric_column(table_of(values), "c")


@pytest.mark.parametrize(
    ("one", "zero", "reported"),
    [
        (1, 0, None),
        ("1.0", "0", None),
        (True, False, "True"),
        ("TRUE", "false", "TRUE"),
        (" Yes ", "NO", "Yes"),
        ("Y", "n", "Y"),
        ("match", "Non-Match", "match"),
        ("Match", "no match", "Match"),
        ("oui", "non", "oui"),
    ],
)
@pytest.mark.parametrize("blank", [None, " ", "NA"])
def test_codings_and_blanks(one, zero, reported, blank):
    binary = binary_column(table_of([zero, blank, one]), "c", role="review")
    np.testing.assert_array_equal(binary.values, [0, np.nan, 1])
    assert binary.one == reported


def test_reviewers_may_mix_their_words():
    binary = binary_column(table_of(["y", "Yes", 1, "N", "non-match"]), "c", role="review")
    assert list(binary.values) == [1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0, 1, 3], "'0', '1', '3'; '3' in row 3"),
        ([1, 2, 2], r"'1', '2'.*I\(c == 2\)"),
        ([0, 0.5, 1], "'0.5' in row 2"),
        ([-1, 1], "'-1' in row 1"),
        (["yes", "maybe", "no"], "'maybe' in row 2"),
        (["1", "?", "0"], r"'\?' in row 2"),
        (["dead", "alive"], r"I\(c == 'dead'\)"),
        (["M", "F"], "'M' in row 1"),
        (["T", "F", "N"], "mixes two codings"),
    ],
)
def test_ambiguous_codings_are_refused(values, message):
    with pytest.raises(JaxlinkError, match=f"response column 'c'.*{message}"):
        binary_column(table_of(values), "c", role="response")


@pytest.mark.parametrize("values", [[0, 1, 2, 5], [21.5, 30.25, 27], ["1,5", "2,25", "3"]])
def test_only_a_response_of_numbers_is_pointed_to_another_family(values):
    with pytest.raises(JaxlinkError, match=r"--family gaussian.*--family poisson"):
        binary_column(table_of(values), "c", role="response")
    with pytest.raises(JaxlinkError, match=r"nor no\. For yes and no"):
        binary_column(table_of(values), "c", role="review")


@pytest.mark.parametrize("word", ["inf", "Inf", "INF", "Infinity", "∞"])
@pytest.mark.parametrize("number", ["2", "2.5", "2,5", "2.5000001"])
def test_only_a_score_may_be_infinite(number, word):
    cells = [word, number, f"-{word}", "NA"]
    text = "c;d\n" + "".join(f"{cell};0\n" for cell in cells)
    for table in (table_of(cells), load_table(io.StringIO(text))):
        expected = [np.inf, float(number.replace(",", ".")), -np.inf, np.nan]
        np.testing.assert_array_equal(score_column(table, "c"), expected)
        with pytest.raises(JaxlinkError, match="row 1, which is not a finite number"):
            numeric_column(table, "c")
    assert load_table(io.StringIO(text), missing=word)["c"].isna().sum() == 2


def test_groups():
    codes, labels, _ = label_column(table_of([10.0, np.nan, 2.0, 10.0]), "c")
    assert (list(codes), repr(labels)) == ([1, -1, 0, 1], "[2, 10]")
    assert label_column(table_of(["10", "b ", "9", ".", "b"]), "c").labels == ["9", "10", "b"]
    found = label_column(table_of(["North", "north", "East", "north"]), "c")
    assert (list(found.codes), found.labels) == ([1, 1, 0, 1], ["East", "north"])
    assert "'north' = 'North'" in merged_note(table_of(["North"])["c"], found)
