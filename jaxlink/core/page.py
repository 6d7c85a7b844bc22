"""One HTML file that needs no other file, script or network."""

import base64
import html
import io
import os
import warnings

from matplotlib import rc_context
from matplotlib.figure import Figure

from jaxlink.escaping import plain
from jaxlink.tables.write.whole import output_file

_STYLE = """
:root { color-scheme: light }
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 68rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin: 2.2rem 0 .4rem; border-bottom: 1px solid #ddd }
nav a { margin-right: 1rem; white-space: nowrap; color: #005a9c }
img { display: block; max-width: 100%; height: auto; margin: 1rem 0 }
.jaxlink { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; vertical-align: top }
th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f5f5f5 }
#measures td { white-space: nowrap }
#measures :is(th, td):nth-last-child(-n+6) { text-align: right !important }
"""


def write_page(
    path: str | os.PathLike[str], title: str, facts: list[tuple[str, str]], sections: dict[str, str]
) -> None:
    """`sections` hold HTML, by heading."""
    anchors = {heading: heading.lower().replace(" ", "-").replace("'", "") for heading in sections}
    lines = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>",
        f"<p>{'<br>'.join(f'<b>{key}</b>: {escaped(value)}' for key, value in facts)}</p>",
        "<nav>",
        *(f'<a href="#{anchor}">{heading}</a>' for heading, anchor in anchors.items()),
        "</nav>",
    ]
    for heading, body in sections.items():
        lines += [f'<section id="{anchors[heading]}">\n<h2>{heading}</h2>', body, "</section>"]
    with output_file(path) as file:
        file.write("\n".join([*lines, "</html>\n"]).encode())


def image(figure: Figure, title: str = "") -> str:
    """SVG with its text as text, so that the browser supplies letters that matplotlib lacks."""
    svg = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    title = (title or figure.get_suptitle()).replace("\n", " ")
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return f'<img alt="{escaped(title)}" src="{source}">'


def escaped(text: str) -> str:
    return html.escape(plain(text))
