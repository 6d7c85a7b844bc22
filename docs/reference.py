"""An MkDocs hook that lists every public name on one of the API pages."""

import inspect

import jaxlink as jl
from jaxlink.core.result import Result

PAGES = {
    "analysis": ("linkage", "analysis", "review", "io", "errors"),
    "results": ("estimand",),
    "methods": ("correction", "model"),
    "engine": ("engine",),
    "simulation": ("scenario", "study", "report"),
}


def page_of(name):
    found = getattr(jl, name)
    is_result = inspect.isclass(found) and issubclass(found, Result | jl.Fits | jl.Table)
    if is_result or name.endswith(("_plot", "side_by_side")):
        return "results"
    (page,) = (page for page, folders in PAGES.items() if found.__module__.split(".")[1] in folders)
    return page


def on_page_markdown(markdown, page, **_):
    first = ["Linkage", "fit", "Estimates"]
    names = [*first, *sorted(set(jl.__all__) - {*first}, key=str.swapcase)]
    own = [name for name in names if page.file.name == f"api-{page_of(name)}"]
    return markdown + "".join(f"\n\n::: {getattr(jl, name).__module__}.{name}" for name in own)
