import json
import re
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import linked

import jaxlink as jl
from jaxlink.cli.main import main


@pytest.fixture
def run(capsys):
    def command(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return command


@pytest.fixture
def file(tmp_path):
    linked().to_csv(tmp_path / "links.csv", index=False)
    return tmp_path / "links.csv"


@pytest.mark.parametrize("method", ["naive", "reviewed", "chipperfield", "optimal"])
def test_the_health_data_agree_with_the_reference(run, shared, method):
    reference = json.loads((shared / "reference" / "paper_health.json").read_text())
    arguments = (shared / reference["file"], reference["formula"], "--review", "is_match")
    code, out, err = run("fit", *arguments, "--method", method, "--json")
    result, expected = json.loads(out), reference["fits"][method]
    assert (code, err, result["method"], result["nobs"], result["warnings"]) == (
        0,
        "",
        method,
        4377,
        [],
    )
    assert list(result["params"]) == list(expected["params"])
    assert result["params"] == pytest.approx(expected["params"], abs=1e-7)
    assert result["bse"] == pytest.approx(expected["bse"], rel=1e-6)


def test_joining_the_health_files_gives_the_same_fit(run, shared, tmp_path):
    folder = shared / "data" / "health"
    files = [folder / f"{name}.csv" for name in ("predictions_one_to_one", "people", "outcomes")]
    assert (
        run("join", *files, "--labels", folder / "labels.csv", "--out", tmp_path / "j.csv")[0] == 0
    )
    model = ("frequent_visits ~ chronic + limited + free_care", "--review", "is_match", "--json")
    joined, given = (
        json.loads(run("fit", path, *model)[1])
        for path in (tmp_path / "j.csv", folder / "links.csv")
    )
    assert joined["params"] == pytest.approx(given["params"])
    assert joined["bse"] == pytest.approx(given["bse"])


def test_the_command_equals_python(run, file):
    expected = jl.fit("y ~ a + b", file, review="is_match").to_dict()
    assert (
        json.loads(run("fit", file, "y ~ a + b", "--review", "is_match", "--json")[1]) == expected
    )


@pytest.mark.parametrize("output", ["text", "json", "csv", "markdown", "latex", "html"])
@pytest.mark.parametrize(
    "command", [["fit"], ["fit", "--margins"], ["compare", "--methods", "reviewed"], ["plan"]]
)
def test_every_output_says_what_was_guessed_and_dropped(run, tmp_path, command, output):
    table = linked().assign(town="Québec")
    table.loc[:6, "b"] = 99
    table.to_csv(tmp_path / "links.csv", index=False, encoding="cp1252")
    model = (tmp_path / "links.csv", "y ~ a + b", "--review", "is_match", "--missing", "b=99")
    code, out, err = run(*command, *model, "--format", output)
    said = (err if output == "csv" else out).replace("&#x27;", "'")
    assert code == 0 and all(note in said for note in ("--encoding", "7 in 'b'", "7 for 'b'"))


def test_rows_margins_and_formats(run, file, tmp_path):
    model = ("fit", file, "y ~ a + b", "--review", "is_match")
    code, out, _ = run(*model, "--margins", "--format", "csv", "--out", tmp_path / "rows.csv")
    fit, rows = jl.fit("y ~ a + b", file, review="is_match"), pd.read_csv(tmp_path / "rows.csv")
    assert code == 0 and float(out.splitlines()[1].split(",")[1]) == fit.margins()["effect"]["a"]
    assert_allclose(rows["predicted_mean"], fit.predict())
    assert_allclose(rows["estimated_match_prob"], fit.match_probabilities())
    assert run(*model, "--format", "latex")[1].startswith(r"\begin{table}")


def test_plan_and_compare(run, file, tmp_path):
    model = (file, "y ~ a + b", "--review", "is_match", "--json")
    code, out, err = run("plan", *model, "--budget", 100, "--out", tmp_path / "plan.csv")
    assert code == 0 and json.loads(out)["budget"] == 100 and "--review-prob review_prob" in err
    assert pd.read_csv(tmp_path / "plan.csv")["to_review"].sum() == 100
    out = run("compare", *model, "--methods", "reviewed,augmented", "--plot", tmp_path / "f.svg")[1]
    assert list(json.loads(out)["fits"]) == ["reviewed", "augmented"]
    assert "<svg" in (tmp_path / "f.svg").read_text()


def test_a_warning_goes_to_standard_error_and_into_the_json(run, file):
    code, out, err = run("fit", file, "y ~ a + b", "--json")
    assert code == 0 and err == f"jaxlink: warning: {json.loads(out)['warnings'][0]}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["y ~ missing"], "no column 'missing'"),
        (["y ~ __import__('os').getcwd()"], "formula"),
        (["y ~ a", "--method", "naive", "--weighting", "ll"], "--weighting"),
        (["y ~ a", "--out", "FILE"], "links.csv"),
    ],
)
def test_a_refusal_is_one_line_on_standard_error(run, file, arguments, message):
    before = file.read_bytes()
    code, out, err = run("fit", file, *(file if word == "FILE" else word for word in arguments))
    assert (code, out, err.count("\n")) == (1, "", 1) and message in err
    assert file.read_bytes() == before


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxlink", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "jaxlink.cli.main" in imported and not imported & {"jax", "pandas", "numpy"}


def test_help_shows_the_common_flags_first(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    text = capsys.readouterr().out
    assert text.startswith("usage: jaxlink fit [options] FILE FORMULA\n")
    flags = re.findall(r"^  (--[a-z-]+)", text, re.MULTILINE)
    assert len(flags) > 60
    assert {"--review", "--score", "--family", "--linkage", "--plot"} < set(flags[:15])
