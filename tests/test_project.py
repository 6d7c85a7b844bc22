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

PAGE = (ROOT / "docs" / "reference" / "developing.md").read_text("utf-8")
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in (ROOT / "jaxlink").rglob("*.py")
}


def imported_by(module):
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom):
            names = [node.module, *(f"{node.module}.{name.name}" for name in node.names)]
            yield from SOURCES.keys() & names


def rows_of_the_table(heading):
    lines = PAGE[PAGE.index(f"| {heading} |") :].split("\n\n")[0].splitlines()[2:]
    return [[re.findall("`(.*?)`", cell) for cell in line.split("|")[1:-1]] for line in lines]


def folder_of(module):
    parts = module.split(".")
    return parts[1] if len(parts) > 2 else ""


def test_imports_are_those_of_the_developers_page_and_form_no_circle():
    layers = [*(row[0][0] for row in rows_of_the_table("Layer")), ""]
    allowed = {layer: layers[place:] for place, layer in enumerate(layers)}
    for (feature,), _, others in rows_of_the_table("Feature"):
        allowed[feature] = [feature, *others, *layers]
    assert not allowed.keys() & set(jl.__all__)
    graph = {module: set(imported_by(module)) for module in SOURCES if "__" not in module}
    TopologicalSorter(graph).prepare()
    for module, imported in graph.items():
        folder = folder_of(module)
        if folder != "cli":
            folders = allowed[folder] + ["cli"] * module.endswith(".commands")
            assert set(map(folder_of, imported)) <= set(folders), module


def test_only_the_corrections_ask_which_method_they_hold():
    classes = "|".join([*(type(method).__name__ for method in METHODS.values()), "MatchWeighted"])
    names = "|".join(METHODS)
    asking = (
        rf"isinstance\(.*\b({classes})\b|attr\((method|chosen), \"|(==|!=| in) \(?\"({names})\""
    )
    for module, source in SOURCES.items():
        assert module.startswith("jaxlink.methods") or not re.search(asking, source), module


@pytest.mark.slow
def test_the_examples_of_adding_a_feature_an_input_a_method_and_a_model(tmp_path):
    shutil.copytree(ROOT / "jaxlink", tmp_path / "jaxlink")
    for kind, name, code in re.findall(r'```(\w+) title="(.*?)"\n(.*?)```', PAGE, re.DOTALL):
        if kind == "diff":
            lines, before = code.splitlines(keepends=True), (tmp_path / name).read_text("utf-8")
            old, new = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
            assert before.count(old) == 1
            code = before.replace(old, new)
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(code, "utf-8")
    done = subprocess.run([sys.executable, "use.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "r.png").stat().st_size > 1000
    assert "hazard ratio" in done.stdout and "Mean trust: 0." in done.stdout
    assert "trust must be between 0 and 1, but row 1 of 'age'" in done.stderr


def test_help_shows_every_option():
    for function, options in [(jl.fit, FitOptions), (jl.Linkage.__init__, LinkageOptions)]:
        assert set(inspect.signature(function).parameters) > set(inputs_of(options))
        assert "review_strata: Strata within which" in function.__doc__
