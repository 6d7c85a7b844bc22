"""The manual's code, the public names, and the direction of imports."""

import ast
import re

import pytest
from support import ROOT

import jaxlink as jl

LAYERS = ["engine", "linkage", "io", "regression", "simulation", "report", "cli"]


@pytest.mark.parametrize(
    "page", ["README.md", "docs/fitting.md", "docs/engine.md", "docs/workbench.md"]
)
def test_the_code_in_the_manual_runs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), page, "exec"), {"__name__": "__main__"})


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_loads_and_is_known_to_type_checkers():
    stub = ast.parse((ROOT / "jaxlink" / "__init__.pyi").read_text())
    typed = [name.asname for node in stub.body for name in getattr(node, "names", [])]
    assert sorted(typed) == jl.__all__
    assert all(callable(getattr(jl, name)) for name in jl.__all__)


def test_imports_point_down():
    for height, layer in enumerate(LAYERS):
        for file in (ROOT / "jaxlink" / layer).glob("*.py"):
            imported = re.findall(r"(?:from|import) jaxlink\.(\w+)", file.read_text("utf-8"))
            assert not set(imported) & set(LAYERS[height + 1 :]), file
