"""The direction of imports, and the developer's page."""

import ast
import inspect
import re
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest
from support import ROOT

import jaxlink as jl
from jaxlink.inputs import FitOptions, LinkageOptions, inputs_of
from jaxlink.methods.registry import METHODS

LAYERS = ["runtime", "engine", "io", "formula", "linkage", "model", "correction", "fitting"]
LAYERS += ["plots", "estimand", "analysis", "review", "scenario", "study", "report", "cli"]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in (ROOT / "jaxlink").rglob("*.py")
}


def imported_by(module):
    # What only a type checker imports ties nothing together.
    source = re.sub(r"if TYPE_CHECKING:.*\n( +from .*\n)+", "", SOURCES[module])
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            names = [node.module, *(f"{node.module}.{name.name}" for name in node.names)]
            yield from SOURCES.keys() & names


def test_imports_point_down_and_form_no_circle():
    def height(module):
        folder = module.split(".")[1]
        return LAYERS.index(folder) if folder in LAYERS else -1

    graph = {module: set(imported_by(module)) for module in SOURCES if "__" not in module}
    TopologicalSorter(graph).prepare()
    for module, imported in graph.items():
        assert all(height(other) <= height(module) for other in imported), module


def test_only_the_corrections_ask_which_method_they_hold():
    classes = "|".join([*(type(method).__name__ for method in METHODS.values()), "MatchWeighted"])
    names = "|".join(METHODS)
    asking = (
        rf"isinstance\(.*\b({classes})\b|attr\((method|chosen), \"|(==|!=| in) \(?\"({names})\""
    )
    for module, source in SOURCES.items():
        assert module.startswith("jaxlink.correction") or not re.search(asking, source), module


@pytest.mark.slow
def test_the_examples_of_adding_an_input_a_method_and_a_model(tmp_path):
    shutil.copytree(ROOT / "jaxlink", tmp_path / "jaxlink")
    page = (ROOT / "docs" / "reference" / "developing.md").read_text("utf-8")
    for kind, name, code in re.findall(r'```(\w+) title="(.*?)"\n(.*?)```', page, re.DOTALL):
        if kind == "diff":
            lines, before = code.splitlines(keepends=True), (tmp_path / name).read_text("utf-8")
            old, new = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
            assert before.count(old) == 1
            code = before.replace(old, new)
        (tmp_path / name).write_text(code, "utf-8")
    done = subprocess.run([sys.executable, "use.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "hazard ratio" in done.stdout and "Mean trust: 0." in done.stdout
    assert "trust must be between 0 and 1, but row 1 of 'age'" in done.stderr


def test_help_shows_every_option():
    for function, options in [(jl.fit, FitOptions), (jl.Linkage.__init__, LinkageOptions)]:
        assert set(inspect.signature(function).parameters) > set(inputs_of(options))
        assert "review_strata: Strata within which" in function.__doc__
