"""No output takes the place of an input or of reviewers' answers, unless it is told to."""

import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxlink as jl
from jaxlink.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
TABLE = jl.example_links().head(1500).assign(name_a="Ann", name_b="Anne")
FIT = ["fit", "links.csv", "admitted ~ smoker", "--review", "is_match"]
PLAN = ["plan", "bare.csv", "--budget", "20", "--out"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("links.csv", index=False)
    TABLE.drop(columns="is_match").to_csv("bare.csv", index=False)
    os.link("bare.csv", "alias.csv")
    Path("margins.csv").write_text("variable,level,total\nsmoker,0,4000\nsmoker,1,1000\n")
    Path("new.csv").write_text("smoker\n0\n1\n")
    Path("own.toml").write_text('version = 1\nreview = "is_match"\ncalibrate = "margins.csv"\n')
    Path("pairs.csv").write_text("unique_id_l,unique_id_r\na1,b1\n")
    Path("a.csv").write_text("unique_id,x\na1,1\n")
    Path("b.csv").write_text("unique_id,y\nb1,1\n")


def assert_kept_until_told(path, *command):
    before = Path(path).read_bytes()
    assert main([*command, path]) == 1 and Path(path).read_bytes() == before
    assert main([*command, path, "--overwrite"]) == 0 and Path(path).read_bytes() != before


@pytest.mark.parametrize(
    ("path", "command"),
    [
        ("links.csv", [*FIT, "--out"]),
        ("alias.csv", PLAN),
        ("margins.csv", [*FIT, "--calibrate", "margins.csv", "--out"]),
        ("margins.csv", [*FIT[:3], "--linkage", "own.toml", "--out"]),
        ("new.csv", [*FIT, "--predict", "new.csv", "--out"]),
        ("b.csv", ["join", "pairs.csv", "a.csv", "b.csv", "--out"]),
        ("links.csv", ["impute", *FIT[1:], "-m", "2", "--no-check", "--out"]),
        ("new.csv", ["demo", "--save"]),
    ],
)
def test_a_command_keeps_its_inputs(path, command):
    assert_kept_until_told(path, *command)


def test_what_loses_nothing_can_be_run_again():
    update = [*FIT[:3], "--linkage", "own.toml", "--save-linkage", "own.toml"]
    for command in [
        [*FIT, "--out", "o.csv"],
        [*PLAN, "p.csv"],
        ["demo", "--save", "d.csv"],
        update,
    ]:
        assert main(command) == main(command) == 0


@pytest.mark.parametrize("column", ["is_match", "Verdict"])
@pytest.mark.parametrize("path", ["plan.csv", "plan.xlsx"])
def test_answers_that_were_typed_into_a_planned_table_are_kept(path, column):
    main([*PLAN, path])
    table = jl.read_table(path)
    table[column] = np.where(table["review_order"] <= 3, "yes", None)
    (table.to_csv if path.endswith("csv") else table.to_excel)(path, index=False)
    assert_kept_until_told(path, *PLAN)


def test_an_answer_on_any_sheet_of_a_workbook_is_kept():
    plan = jl.plan(TABLE.drop(columns="is_match"), budget=20)
    for _ in range(2):
        jl.write_review(plan, "review.xlsx", ["name"], reviewers=2)
    book = openpyxl.load_workbook("review.xlsx")
    book.worksheets[1]["A3"] = "match"
    book.save("review.xlsx")
    with pytest.raises(jl.JaxlinkError, match="answers on 1 pair"):
        jl.write_review(plan, "review.xlsx", ["name"])
    jl.write_review(plan, "review.xlsx", ["name"], overwrite=True)
    assert jl.read_table("review.xlsx")["answer"].isna().all()


def test_a_function_keeps_the_files_that_its_table_came_from():
    TABLE.drop(columns="is_match").to_excel("bare.xlsx", index=False)
    links = jl.Linkage(jl.read_table("bare.csv").assign(m=TABLE["is_match"]), review="m")
    imputed = jl.impute("admitted ~ smoker", links, m=2, check=False)
    for write in (
        lambda: imputed.save("alias.csv"),
        lambda: jl.write_review(jl.plan("bare.xlsx", budget=20), "bare.xlsx", ["name"]),
    ):
        with pytest.raises(jl.JaxlinkError, match="would overwrite an input"):
            write()
    imputed.save("bare.csv", overwrite=True)
    assert list(pd.read_csv("bare.csv")) == [".imp", ".id", "smoker", "admitted"]
