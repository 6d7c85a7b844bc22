"""A study as one page."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxlink.core.page import image, write_page
from jaxlink.model.model import chosen_term
from jaxlink.simulation.report.plots import plot_study, require_study
from jaxlink.simulation.study.jobs import current_versions
from jaxlink.simulation.study.record import in_words
from jaxlink.simulation.study.study import Study
from jaxlink.tables.write.render import Table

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


def write_study(
    study: Study,
    path: str | os.PathLike[str],
    *,
    term: str | None = None,
    reference: str | None = None,
    exact: bool = False,
) -> None:
    require_study(study)
    table = study.table(reference=reference, exact=exact)
    sections = {
        heading: f"<p>{caption}</p>\n"
        + image(plot_study(study, kind, term=term, reference=reference))
        for kind, (heading, caption) in _ACROSS_THE_GRID.items()
    }
    sections |= _replicates(study, term)
    sections |= {
        "Failures": _failures(study),
        "Measures": replace(table, title="", facts=[], notes=table.notes[:2]).to_html(),
        "Design": _design(study),
    }
    facts = [*table.facts, ("Methods", ", ".join(study.methods))]
    write_page(path, "Simulation study", facts, sections)


def _replicates(study: Study, term: str | None) -> dict[str, str]:
    term = term or chosen_term(study.terms)
    having = [place for place, each in enumerate(study.record.scenarios) if term in each.terms]
    spread = np.linspace(0, len(having) - 1, min(len(having), _MOST_IN_DETAIL)).round()
    shown = [having[int(place)] for place in spread]
    some = (
        f" These are {len(shown)} of the {len(having)} scenarios."
        if len(shown) < len(having)
        else ""
    )
    zips = (image(plot_study(study, "zip", term=term, scenario=place)) for place in shown)
    return {
        "Intervals": "<p>Each line is one replicate's interval. Those that miss should fill the "
        f"top 5%, on both sides alike.{some}</p>\n" + "\n".join(zips),
        "Sampling distributions": f"<p>Each histogram is scaled to the same height.{some}</p>\n"
        + image(plot_study(study, "distribution", term=term, scenario=shown)),
    }


def _failures(study: Study) -> str:
    failures = study.failures().drop(columns="cause").rename(columns={"meaning": "cause"})
    if not len(failures):
        return "<p>Every fit converged.</p>"
    return (
        "<p>A replicate is never drawn again. Where many fits failed, the measures describe only "
        "the easier data sets that remain.</p>\n"
        + image(plot_study(study, "failures"))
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
