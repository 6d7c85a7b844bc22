"""The words and tables that present a fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.analysis.prepare import Prepared
from jaxlink.analysis.records import remarks as records
from jaxlink.analysis.stated import Columns
from jaxlink.correction.augmented.remarks import costly_correction
from jaxlink.correction.estimator import Outcome
from jaxlink.engine.psi.solution import ChiSquareTest
from jaxlink.io.write.render import Table

_UNWEIGHTED = (
    "unweighted is the corrected coefficient if sure links count no more than others "
    "(augmented:unweighted). It rests on the review alone."
)
_WEIGHTING = {"offset": "Offset", "weights": "Frequencies", "sampling_weights": "Sampling weights"}


def summary_table(fit: Any, prepared: Prepared, alpha: float) -> Table:
    """`fit` is a Fit, which imports this module."""
    columns = {"term": fit.params.index, "coef": fit.params, "SE": fit.bse}
    columns |= {"z" if fit.df_resid is None else "t": fit.tvalues, "p": fit.pvalues}
    model = prepared.sample.model
    ratio, level, limits = model.ratio_name, f"{100 * (1 - alpha):g}%", fit.conf_int(alpha)
    if ratio is not None:
        with np.errstate(over="ignore"):
            columns[ratio], limits = np.exp(fit.params), np.exp(limits)
    columns |= {f"{level} lower": limits[0], f"{level} upper": limits[1]}
    if prepared.method.is_correction:
        columns["naive coef"] = fit.naive.params
    remarks = [*fit.notes, *(f"Warning: {warning}" for warning in fit.warnings)]
    if (unweighted := fit._outcome.details.get("unweighted")) is not None:
        columns["unweighted"], columns["its SE"] = unweighted
        remarks.insert(0, _UNWEIGHTED)
    if ratio is not None:
        remarks.insert(0, f"The limits are those of the {ratio}.")
    title = f"{model.name.capitalize()} regression on linked data: {fit.method}"
    return Table(title, facts(fit), pd.DataFrame(columns).reset_index(drop=True), remarks)


def margins_table(fit: Any) -> Table:
    names = {"se": "SE", "lower": "95% lower", "upper": "95% upper"}
    frame = fit.margins().rename(columns=names).reset_index(names="variable")
    remarks = [*fit.notes, *(f"Warning: {warning}" for warning in fit.warnings)]
    return Table(f"Average marginal effects: {fit.method}", facts(fit), frame, remarks)


def wald_table(fit: Any) -> Table:
    frame = fit.wald_tests().rename(columns={"statistic": "χ²", "pvalue": "p"})
    remarks = [*fit.notes, *(f"Warning: {warning}" for warning in fit.warnings)]
    title = f"Joint tests of each term: {fit.method}"
    return Table(title, facts(fit), frame.reset_index(names="term"), remarks)


def facts(fit: Any) -> list[tuple[str, str]]:
    sample = fit._sample
    links, has_records = sample.only_links(), bool(sample.arrays.keys() & {"linked", "record"})
    dropped = f"{fit.dropped:,}" + " (missing values)" * bool(fit.dropped)
    found = [
        ("Formula", fit.formula),
        *weighting_facts(fit._prepared.rows.columns),
        *[("Records", f"{fit.nobs:,}")] * has_records,
        ("Links used", f"{links.count():,}"),
        ("Rows dropped" if has_records else "Links dropped", dropped),
        *sample.model.facts_on(links),
        ("Links reviewed", f"{fit.reviewed:,} ({fit.reviewed / links.count():.1%})"),
    ]
    if (rate := fit.false_link_rate) is not None:
        source = "estimated from the review" if fit.reviewed else "in the model"
        found.append(("False-link rate", f"{rate:.1%}, {source}"))
    return found


def weighting_facts(columns: Columns) -> list[tuple[str, str]]:
    """The options that change what is estimated, and that a formula does not show."""
    return [(label, columns[name].source) for name, label in _WEIGHTING.items() if name in columns]


def as_dict(fit: Any) -> dict[str, Any]:
    def by_term(values: pd.Series) -> dict[str, float | None]:
        return {term: float(v) if np.isfinite(v) else None for term, v in values.items()}

    limits, tests = fit.conf_int(), {"model_test": fit.model_test, "score_test": fit.score_test}
    rows = fit._outcome.details.get("unweighted")
    unweighted = None if rows is None else [pd.Series(row, fit.params.index) for row in rows]
    names = "method family formula match_model nobs dropped dropped_by reviewed false_link_rate"
    return {
        **{name: getattr(fit, name) for name in (*names.split(), "dispersion", "df_resid")},
        **{name: by_term(getattr(fit, name)) for name in ("params", "bse", "pvalues")},
        "conf_int": {term: [float(low), float(high)] for term, low, high in limits.itertuples()},
        "cov_params": {term: by_term(row) for term, row in fit.cov_params().iterrows()},
        "naive_params": by_term(fit.naive.params),
        "unweighted_params": unweighted and by_term(unweighted[0]),
        "unweighted_bse": unweighted and by_term(unweighted[1]),
        **{name: None if test is None else test._asdict() for name, test in tests.items()},
        "balance": None if fit.balance is None else fit.balance.to_dict("index"),
        "notes": fit.notes,
        "warnings": fit.warnings,
    }


def notes(
    prepared: Prepared, outcome: Outcome, test: ChiSquareTest | None, degrees: float | None
) -> Iterator[str]:
    method, sample = prepared.method, prepared.sample
    yield from (*prepared.notes, *sample.choices, *method.notes_on(sample, outcome))
    yield from costly_correction(sample, outcome)
    yield from records.notes(sample, outcome)
    yield from sample.model.notes_on(sample.only_links(), outcome.details)
    if "dispersion" in outcome.details:
        yield f"Dispersion: {outcome.details['dispersion']:.4g}."
    if test and (rival := method.rival_on(sample)):
        yield f"Test of {rival.test}: {test.in_words()}."
    if "cluster" in sample.labels and (method.is_correction or degrees):
        yield f"The standard errors allow for {len(sample.labels['cluster']):,} clusters."
    if degrees is not None:
        yield f"They are the jackknife's, and the limits use t on {degrees:.3g} degrees of freedom."
