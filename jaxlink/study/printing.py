"""A study's summary for reading: the main measures, with Monte Carlo errors in brackets."""

import math

import pandas as pd

from jaxlink.io.write.render import Table
from jaxlink.study.tables import Results, failures_table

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
