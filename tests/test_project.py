"""The manual's code, the public names, and the direction of imports."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from support import ROOT

import jaxlink as jl
from jaxlink.correction.methods import METHODS

LAYERS = ["runtime", "engine", "model", "correction", "io", "formula", "analysis", "scenario"]
LAYERS += ["study", "report", "cli"]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in (ROOT / "jaxlink").rglob("*.py")
}


@pytest.mark.parametrize(
    "page", ["README.md", "docs/fitting.md", "docs/engine.md", "docs/workbench.md"]
)
def test_the_code_in_the_manual_runs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), page, "exec"), {"__name__": "__main__"})


def test_links_from_the_readme_lead_somewhere():
    for target in re.findall(r"\]\((?!http)([^)#]*)", (ROOT / "README.md").read_text("utf-8")):
        assert (ROOT / target).exists(), target


@pytest.mark.parametrize("name", jl.__all__)
def test_every_public_name_is_documented(name):
    # A dataclass with no docstring is given its signature for one.
    assert not (getattr(jl, name).__doc__ or f"{name}(").startswith(f"{name}(")


def imported_by(module):
    for node in ast.walk(ast.parse(SOURCES[module])):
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
