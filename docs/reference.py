"""An MkDocs hook that lists every public name on the reference page."""

import jaxlink as jl

SECTIONS = {
    "Analysis": ("analysis",),
    "Files": ("io",),
    "Methods": ("correction", "model"),
    "The engine": ("engine",),
    "Simulation": ("scenario", "study"),
    "Plots and pages": ("report",),
    "Errors": ("errors",),
}


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference.md":
        return markdown
    homes = {name: getattr(jl, name).__module__ for name in sorted(jl.__all__, key=str.swapcase)}
    for heading, folders in SECTIONS.items():
        names = [name for name, home in homes.items() if home.split(".")[1] in folders]
        markdown += f"\n\n## {heading}\n\n" + "\n".join(f"::: {homes.pop(n)}.{n}" for n in names)
    if homes:
        raise ValueError(f"No section of the reference holds {', '.join(homes)}.")
    return markdown
