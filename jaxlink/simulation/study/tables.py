"""A study's estimates with the record that names them, and the data frames made of them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.engine.status import Status
from jaxlink.inputs import FIELDS
from jaxlink.model.links import Links
from jaxlink.simulation.study.jobs import NOT_RUN
from jaxlink.simulation.study.measures import as_row, critical_value, efficiencies, measures
from jaxlink.simulation.study.record import StudyRecord
from jaxlink.simulation.study.replicates import Replicates
from jaxlink.tables.write.render import Table

_CAUSES = {status.value: status.name.lower() for status in Status}


class Results:
    def __init__(self, record: StudyRecord, results: list[Replicates]) -> None:
        done = [own.status[:, 0] != NOT_RUN for own in results]
        self.record, self.methods = record, list(record.methods)
        self.scenarios = [scenario.label for scenario in record.scenarios]
        self.terms = max((scenario.terms for scenario in record.scenarios), key=len)
        self.numbers = [np.flatnonzero(flags) for flags in done]
        self.results = [
            own if flags.all() else Replicates(*(part[flags] for part in own))
            for own, flags in zip(results, done, strict=True)
        ]


def summary_table(
    study: Results, reference: str, exact: dict[tuple[int, str], Any] | None, level: float
) -> pd.DataFrame:
    critical, base, rows = critical_value(level), study.methods.index(reference), []
    for position, scenario in enumerate(study.record.scenarios):
        params, bse, _ = study.results[position]
        for column, method in enumerate(study.methods):
            for index, true in enumerate(scenario.truth):
                estimate = np.ascontiguousarray(params[:, column, index])
                measured = measures(estimate, bse[:, column, index], true, critical)
                measured |= efficiencies(
                    estimate - true, params[:, base, index] - true, (slice(None), slice(None))
                )
                row = {"scenario": scenario.label, **scenario.point, "method": method}
                row |= {"term": scenario.terms[index], "true": true} | as_row(estimate, measured)
                if exact is not None:
                    row |= {"exact_se": np.nan, "exact_bias": np.nan}
                    if limit := exact.get((position, method)):
                        variance = limit.variance[index, index] / scenario.settings["n"]
                        row |= {"exact_se": variance**0.5, "exact_bias": limit.bias[index]}
                rows.append(row)
    return pd.DataFrame(rows)


def estimates_table(study: Results) -> pd.DataFrame:
    """Text is held as categories, which keeps millions of rows small."""
    parts = []
    for position, (params, bse, status) in enumerate(study.results):
        reps, methods, width = params.shape
        method, term = np.tile(np.indices((methods, width), np.int16).reshape(2, -1), reps)
        scenario = np.full(params.size, position, np.int32)
        columns = {
            "scenario": pd.Categorical.from_codes(scenario, study.scenarios),
            "replicate": np.repeat(study.numbers[position], methods * width),
            "method": pd.Categorical.from_codes(method, study.methods),
            "term": pd.Categorical.from_codes(term, study.terms),
            "true": np.array(study.record.scenarios[position].truth)[term],
            "estimate": params.flatten(),
            "se": bse.flatten(),
            "status": pd.Categorical.from_codes(np.repeat(status, width), list(_CAUSES.values())),
        }
        parts.append(pd.DataFrame(columns, copy=False))
    return pd.concat(parts, ignore_index=True)


def failures_table(study: Results) -> pd.DataFrame:
    rows = []
    for label, numbers, own in zip(study.scenarios, study.numbers, study.results, strict=True):
        for method, status in zip(study.methods, own.status.T, strict=True):
            for code in np.unique(status[status != Status.CONVERGED]).tolist():
                hit = numbers[status == code]
                counts = len(hit), len(hit) / len(numbers), hit[0]
                rows.append((label, method, _CAUSES[code], *counts, Status(code).meaning))
    columns = ["scenario", "method", "cause", "failed", "share", "first_replicate", "meaning"]
    return pd.DataFrame(rows, columns=columns)


def links_table(links: Links) -> pd.DataFrame:
    """A row for each link, or for each kind of link that occurred, with its `count`."""
    responses = np.atleast_2d(links.response)
    columns = {each.help or "y": y for each, y in zip(links.model.response, responses, strict=True)}
    columns |= {f"x{number}": x for number, x in enumerate(links.covariates, 1)}
    columns |= {"is_match": np.nan if links.review is None else links.review}
    columns |= {"count": links.frequency}
    matrices = {"predictors": "predictor", "link_predictors": "z"}
    apart = ("review", "frequency", "match_prob", "reviewer_accuracy", "unlinked_response")
    for name in dict.fromkeys(["review_prob", "match_prob0", "match_prob1", *FIELDS.values()]):
        if name in apart or (values := getattr(links, name)) is None:
            continue
        if name in matrices:
            columns |= {f"{matrices[name]}{n}": z for n, z in enumerate(np.atleast_2d(values), 1)}
        else:
            columns[name] = values
    if links.unlinked_response is not None:
        parts = zip(links.model.response, np.atleast_2d(links.unlinked_response), strict=True)
        columns |= {f"{each.help or 'y'}_if_unlinked": y for each, y in parts}
    return pd.DataFrame(columns)[links.frequency > 0].reset_index(drop=True)


# A study's summary for reading: the main measures, with Monte Carlo errors in brackets.


_SHOWN = ("bias", "emp_se", "exact_se", "model_se", "coverage", "rel_efficiency")


def printed(study: Results, summary: pd.DataFrame, reference: str, level: float) -> Table:
    scenarios, failures = study.record.scenarios, failures_table(study)
    counts = sorted({len(numbers) for numbers in study.numbers})
    reps = f"{counts[0]:,}" + (f" to {counts[-1]:,}" if len(counts) > 1 else "")
    facts = [("Scenario", f"{scenarios[0].label}, n = {scenarios[0].settings['n']:,}")]
    if len(scenarios) > 1:
        facts, reps = [("Scenarios", str(len(scenarios)))], f"{reps} of each"
    facts += [("Replicates", reps), ("Seed", str(study.record.seed))]
    if study.record.precision != "float64":
        facts.append(("Precision", study.record.precision))
    notes = [
        f"Monte Carlo standard errors are in brackets. Intervals are at {100 * level:g}%.",
        f"rel_efficiency is the variance of {reference} over the method's. It ignores bias.",
    ]
    if any(scenario.target for scenario in scenarios):
        notes.append("Where terms are omitted, bias is against the scenario's target, not beta.")
    if len(failures):
        notes.append("Failed fits are left out of the measures:")
    totals = failures.groupby(["method", "meaning"], sort=False)["failed"].sum()
    notes += [f"  {method}: {count:,} where {cause}" for (method, cause), count in totals.items()]
    return Table("Simulation study", facts, readable(study, summary), notes)


def readable(study: Results, summary: pd.DataFrame) -> pd.DataFrame:
    """The rows of a summary, sorted so that the methods for one term stand together."""
    ranks = {name: pd.factorize(summary[name])[0] for name in ("scenario", "term")}
    summary = summary.iloc[pd.DataFrame(ranks).sort_values(list(ranks), kind="stable").index]
    names = []
    if summary["scenario"].nunique() > 1:
        axes = study.record.axes
        is_told_apart = axes and not summary.duplicated([*axes, "term", "method"]).any()
        names = axes if is_told_apart else ["scenario"]
    shown = summary[[*names, "term", "method"]].astype(str).assign(failed=summary["failed"])
    for name in (name for name in _SHOWN if name in summary):
        is_ratio = name in ("coverage", "rel_efficiency")
        decimals = 3 if is_ratio else _decimals(summary["bias_mcse"].dropna().median())
        shown[name] = values = _aligned(summary[name], decimals)
        if not name.endswith("_se"):
            errors = _aligned(summary[f"{name}_mcse"], decimals)
            shown[name] = [f"{v} ({e})" if e else v for v, e in zip(values, errors, strict=True)]
    return shown


def _decimals(error: float) -> int:
    """Enough to show a digit or two of a typical Monte Carlo error."""
    return max(-math.floor(math.log10(error / 3)), 0) if 0 < error < math.inf else 4


def _aligned(values: pd.Series, decimals: int) -> list[str]:
    texts = [format(value, f"z.{decimals}f" if abs(value) < 1e9 else ".2e") for value in values]
    texts = ["" if text == "nan" else text for text in texts]
    width = max(map(len, texts))
    return [text and text.rjust(width) for text in texts]
