"""A study as one HTML file that needs no other file, script or network."""

import base64
import html
import io
import os
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from jaxlink.escaping import plain
from jaxlink.io.write.render import Table
from jaxlink.io.write.whole import output_file
from jaxlink.report.study.plots import plot_study, require_study
from jaxlink.study.jobs import current_versions
from jaxlink.study.record import in_words
from jaxlink.study.study import Study

_MOST_IN_DETAIL = 4
_ACROSS_THE_GRID = {
    "efficiency": (
        "Efficiency",
        "Higher is more precise: at 2, the reference needs twice the data to match the method. "
        "The variance ignores bias, so read this beside the next plot.",
    ),
    "mse": ("Mean squared error", "The same comparison, with bias counted. Higher is better."),
    "coverage": ("Coverage", "How often the 95% interval holds the true value."),
    "bias": ("Bias", "The mean estimate less the true value."),
}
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


def write_report(
    study: Study,
    path: str | os.PathLike[str],
    *,
    term: str | None = None,
    reference: str | None = None,
    exact: bool = False,
) -> None:
    """Write plots for one term, by default the first slope, and tables for all of them."""
    require_study(study)
    table = study.table(reference=reference, exact=exact)
    sections = {
        heading: f"<p>{caption}</p>\n"
        + _image(plot_study(study, kind, term=term, reference=reference))
        for kind, (heading, caption) in _ACROSS_THE_GRID.items()
    }
    sections |= _replicates(study, term)
    sections |= {
        "Failures": _failures(study),
        "Measures": replace(table, title="", facts=[], notes=table.notes[:2]).to_html(),
        "Design": _design(study),
    }
    facts = [*table.facts, ("Methods", ", ".join(study.methods))]
    anchors = {heading: heading.lower().replace(" ", "-") for heading in sections}
    lines = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>Simulation study</title>\n<style>{_STYLE}</style>\n<h1>Simulation study</h1>",
        f"<p>{'<br>'.join(f'<b>{key}</b>: {_escaped(value)}' for key, value in facts)}</p>",
        "<nav>",
        *(f'<a href="#{anchor}">{heading}</a>' for heading, anchor in anchors.items()),
        "</nav>",
    ]
    for heading, body in sections.items():
        lines += [f'<section id="{anchors[heading]}">\n<h2>{heading}</h2>', body, "</section>"]
    with output_file(path) as file:
        file.write("\n".join([*lines, "</html>\n"]).encode())


def _replicates(study: Study, term: str | None) -> dict[str, str]:
    term = term or study.terms[:2][-1]
    having = [place for place, each in enumerate(study.record.scenarios) if term in each.terms]
    spread = np.linspace(0, len(having) - 1, min(len(having), _MOST_IN_DETAIL)).round()
    shown = [having[int(place)] for place in spread]
    some = f" These are {len(shown)} of the {len(having)} scenarios." * (len(shown) < len(having))
    zips = (_image(plot_study(study, "zip", term=term, scenario=place)) for place in shown)
    return {
        "Intervals": "<p>Each line is one replicate's interval. Those that miss should fill the "
        f"top 5%, on both sides alike.{some}</p>\n" + "\n".join(zips),
        "Sampling distributions": f"<p>Each histogram is scaled to the same height.{some}</p>\n"
        + _image(plot_study(study, "distribution", term=term, scenario=shown)),
    }


def _failures(study: Study) -> str:
    failures = study.failures().drop(columns="cause").rename(columns={"meaning": "cause"})
    if not len(failures):
        return "<p>Every fit converged.</p>"
    return (
        "<p>A replicate is never drawn again. Where many fits failed, the measures describe only "
        "the easier data sets that remain.</p>\n"
        + _image(plot_study(study, "failures"))
        + Table("", [], failures).to_html()
    )


def _design(study: Study) -> str:
    rows = [
        {"scenario": each.label} | {name: in_words(value) for name, value in each.settings.items()}
        for each in study.record.scenarios
    ]
    settings = pd.DataFrame(rows)
    is_shared = settings.nunique(dropna=False) == 1
    facts = [(str(name), value) for name, value in settings.iloc[0][is_shared].items()]
    for versions in study.versions or [current_versions()]:
        facts.append(("computed with", ", ".join(map(" ".join, versions.items()))))
    return Table("", facts, settings.loc[:, ~is_shared]).to_html()


def _image(figure: Figure) -> str:
    """SVG with its text as text, so that the browser supplies letters that matplotlib lacks."""
    svg = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return f'<img alt="{_escaped(figure.get_suptitle().replace(chr(10), " "))}" src="{source}">'


def _escaped(text: str) -> str:
    return html.escape(plain(text))
