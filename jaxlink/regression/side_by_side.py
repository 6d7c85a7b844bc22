"""`side_by_side`: several models as one table for a paper."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxlink.core.estimates import Estimates
from jaxlink.core.result import limits_heading
from jaxlink.errors import JaxlinkError, require_count
from jaxlink.tables.write.render import Table

_FACTS = ("Subgroup", "Records", "Links used", "Links reviewed")


def side_by_side(
    models: Mapping[str, Estimates] | Sequence[Estimates],
    *,
    naive: bool = True,
    digits: int = 2,
    alpha: float = 0.05,
) -> Table:
    """Put several models in one table, with a row for each term and a column for each model.

    Args:
        models: Fits, or any other `Estimates`, by the heading that each should have.
        naive: Give each corrected model a second column, with no correction.
        digits: The decimal places. A cell gets more where its limits would look the same.
        alpha: One less the level of the limits.

    Returns:
        A `Table` of ratios, or of coefficients where a model has no ratio, without intercepts.
            Print it, or call `to_markdown`, `to_latex`, `to_csv` or `to_html`.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> crude, adjusted = (jl.fit(f"admitted ~ smoker{more}", links) for more in ("", " + age"))
        >>> table = jl.side_by_side({"Crude": crude, "Adjusted": adjusted}, naive=False)
        >>> list(table.frame.columns)
        ['term', 'Crude', 'Adjusted']
    """
    require_count(digits, "digits", least=0)
    named, columns = by_heading(models), {}
    for heading, model in named.items():
        own, *uncorrected = model._for_a_paper(alpha).series.values()
        facts = {name: value for name, value in model._about() if name in _FACTS}
        columns[heading] = _cells(own, digits), facts
        if naive and uncorrected:
            columns[f"{heading}, uncorrected"] = _cells(uncorrected[0], digits), {}
    # Every term comes before any fact, whichever model it is first in.
    blocks = [
        pd.DataFrame(
            {heading: each[at] for heading, each in columns.items()},
            list(dict.fromkeys(name for each in columns.values() for name in each[at])),
        )
        for at in (0, 1)
    ]
    frame = pd.concat(blocks).astype(object).fillna("").reset_index(names="term")
    kinds = {heading: model._for_a_paper(alpha).kind for heading, model in named.items()}
    is_one_kind = len(set(kinds.values())) == 1
    kind = next(iter(kinds.values())) if is_one_kind else "estimate"
    notes = [] if is_one_kind else [f"{heading}: {kind}." for heading, kind in kinds.items()]
    notes += _warnings(named)
    return Table(limits_heading(kind, alpha), [], frame, notes)


def by_heading(models: object) -> dict[str, Estimates]:
    if isinstance(models, list | tuple):
        models = {f"Model {number}": model for number, model in enumerate(models, 1)}
    if not (
        isinstance(models, Mapping)
        and models
        and all(isinstance(m, Estimates) for m in models.values())
    ):
        raise JaxlinkError(
            "Give some results by their headings, as in {'Crude': crude, 'Adjusted': adjusted}."
        )
    return {str(heading): model for heading, model in models.items()}


def _cells(frame: pd.DataFrame, digits: int) -> dict[str, str]:
    def cell(value: float, lower: float, upper: float) -> str:
        width = upper - lower
        needed = int(np.ceil(-np.log10(width / 3))) if 0 < width < np.inf else 0
        value_, lower_, upper_ = (
            f"{x:.{max(digits, needed)}f}" if np.isfinite(x) else "–" for x in (value, lower, upper)
        )
        return f"{value_} ({lower_} to {upper_})"

    return {name: cell(*row) for name, *row in frame[["estimate", "lower", "upper"]].itertuples()}


def _warnings(named: Mapping[str, Estimates]) -> list[str]:
    headings: dict[str, list[str]] = {}
    for heading, model in named.items():
        for warning in model.warnings:
            headings.setdefault(warning, []).append(heading)
    return [f"Warning, for {' and '.join(own)}: {warning}" for warning, own in headings.items()]
