"""pdflatex compiles every kind of summary, with no package."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from support import linked

from jaxlink.cli.main import main
from jaxlink.tables.write.render import Table

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex (texlive-latex-base)"),
]
REVIEW = ("--review", "is_match")
MODEL = ("links.csv", "y ~ a + dose", *REVIEW)
CRUDE = ("--model", "Crude", "y ~ a")
COMMANDS = {
    "fit": ("fit", *MODEL),
    "margins": ("fit", *MODEL, "--margins"),
    "Wald tests": ("fit", *MODEL, "--wald"),
    "compare": ("compare", *MODEL, "--methods", "naive,reviewed,augmented"),
    "two models": ("side-by-side", "links.csv", *REVIEW, *CRUDE, "--model", "Adjusted", MODEL[1]),
    "three models": (
        *("side-by-side", "links.csv", *REVIEW, *CRUDE, "--model", "Adjusted", "y ~ a + b"),
        *("--model", "Full", "y ~ a * b"),
    ),
    "plan": ("plan", *MODEL, "--budget", "100"),
    "audit": ("audit", "links.csv", *REVIEW, "--score", "score", "--by", "dose"),
    "table": ("tabulate", "links.csv", "dose", "y", *REVIEW),
    "curves": ("kaplan-meier", "links.csv", "Surv(years, y) ~ dose", *REVIEW),
    "sensitivity": ("sensitivity", *MODEL[:2], "--mismatch-rate", "0", "0.1"),
    "study": ("simulate", "--reps", "20"),
}


def assert_compiles(latex, folder):
    document = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
    (folder / "paper.tex").write_text(document, "utf-8")
    line = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
    return done.stdout


@pytest.mark.parametrize("kind", COMMANDS)
def test_every_summary(kind, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dose, years = np.resize(["≥ 5 μg", '"low" & 1%', "高"], 2000), 1 + np.arange(2000) % 7
    linked().assign(dose=dose, years=years).to_csv("links.csv", index=False)
    assert main([*COMMANDS[kind], "--format", "latex"]) == 0
    latex = capsys.readouterr().out
    assert r"\begin{tabular}" in latex
    assert r"Overfull \hbox" not in assert_compiles(latex, tmp_path)


def test_any_character_in_any_place(tmp_path):
    codes = [*range(0x500), *range(0x1E00, 0x1F00), *range(0x2000, 0x2300), 0xFFFE, 0x1F600]
    names = ["".join(map(chr, codes[start : start + 400])) for start in range(0, len(codes), 400)]
    tables = [Table(name, [(name, name)], pd.DataFrame({name: [name]}), [name]) for name in names]
    assert_compiles("\n".join(table.to_latex() for table in tables), tmp_path)
