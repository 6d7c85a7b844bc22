"""`cumulative_incidence`: the chance of each of several competing events, over time."""

import ast
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from jaxlink.aliases import Label, Times
from jaxlink.analysis.causes import as_outcomes, find_outcomes
from jaxlink.analysis.kaplan_meier import MOST_GROUPS
from jaxlink.correction.estimator import Estimator
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError
from jaxlink.estimand.route import analyse
from jaxlink.estimand.survival.incidence import Incidence, Incidences, Outcomes
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.request import read_request
from jaxlink.inputs import CUMULATIVE_INCIDENCE, LinkageOptions, shows
from jaxlink.io.categories import find_levels
from jaxlink.io.privacy import values_in_words
from jaxlink.linkage.described import Data, described
from jaxlink.linkage.follow_up import NO_EVENT
from jaxlink.model import times as model

_MOST_CAUSES = 30
_NO_EVENT = ("none", 0, "censored", "alive")


@shows(CUMULATIVE_INCIDENCE)
def cumulative_incidence(
    formula: str,
    table: Data,
    *,
    times: Times | None = None,
    censored: Label | Sequence[Label] = None,
    method: str | Estimator | None = None,
    alpha: float = 0.05,
    **options: Unpack[LinkageOptions],
) -> Incidence:
    """Estimate the chance of having had each kind of event, where one kind rules out the others.

    Args:
        formula: Such as "Surv(time, outcome) ~ group", where `outcome` holds the cause.
        table: As for `fit`.
        times: By default each group's event times.
        censored: The outcome that means no event, or a list of them, which is empty if everyone
            has an event. By default "none", 0, "censored" or "alive".
        method: "augmented", the default with a review; "reviewed" or "naive".
        alpha: One less the level of the limits.
        **options: Any [option of a linkage](options.md).

    Returns:
        `Estimates` by group, cause and time. `table` holds them with their limits, and `at(times)`
            gives such a table at other times.

    Examples:
        >>> dates = {"entry": "entered", "event": "died_on", "end": "2020-12-31"}
        >>> cohort = jl.example_cohort().follow_up(**dates, cause="cause")
        >>> found = jl.cumulative_incidence("Surv(time, outcome) ~ 1", cohort)
        >>> list(found.at([5])["cause"])
        ['cancer', 'heart', 'other']
    """
    normal_quantile(alpha)
    linkage = described(table, options, CUMULATIVE_INCIDENCE)
    request = read_request(formula, linkage, models=[Outcomes()])
    if not isinstance(request.model, Outcomes) or not isinstance(
        request.formula.response_parts[-1].tree, ast.Name
    ):
        raise JaxlinkError(
            "cumulative_incidence needs Surv(time, outcome), where outcome is a column."
        )
    request = request._replace(formula=request.formula.as_groups(request.table, MOST_GROUPS))
    outcome = request.formula.response_variables[-1]
    named = None if censored is None else as_outcomes(censored, linkage, outcome)
    prepared, causes = _with_causes(
        prepare(request, method, for_rates=None), linkage.table[outcome], named
    )
    return analyse(Incidences(formula, times, alpha, causes), prepared)


def _without_event(
    prepared: Prepared, outcome: pd.Series, censored: list[Label] | None
) -> list[int]:
    """The places of those outcomes among the labels."""
    (labels,) = prepared.rows.columns["y"].levels
    if censored is None:
        places = list({*find_levels(_NO_EVENT, labels)} - {-1})
        is_clear = len(places) == 1
    else:
        found = find_outcomes(censored, labels)
        prepared.notes.extend(found.notes)
        # A code that nobody has is clear among other codes. Among words it may stand for any.
        are_codes = all(str(each).lstrip("-").isdecimal() for each in (*censored, *labels))
        may_be_none = (are_codes or not censored) and not prepared.sample.link_is_outcome
        places, is_clear = found.places, bool(found.places) or may_be_none
    if not is_clear:
        shown = f"the outcomes {values_in_words(outcome, labels, 12)}"
        raise JaxlinkError(
            f"It is unclear which of {shown} means no event. Give its "
            "label, or several, as censored (--censored). If everyone has an event, give none: "
            "censored=[] (--censored '')."
        )
    return [*places, *find_levels([NO_EVENT] if prepared.follow_up else [], labels)]


def _with_causes(
    prepared: Prepared, outcome: pd.Series, censored: list[Label] | None
) -> tuple[Prepared, list[Label]]:
    """With the response as any entry, the cause, the time and whether there was an event."""
    sample, (labels,) = prepared.sample, prepared.rows.columns["y"].levels
    none = _without_event(prepared, outcome, censored)
    present = np.setdiff1d(sample.y[-1], none).astype(int)
    if not 0 < len(present) <= _MOST_CAUSES:
        raise JaxlinkError(
            f"There are {len(present):,} causes, and there must be from 1 to {_MOST_CAUSES}."
        )

    def recoded(parts: list[np.ndarray]) -> list[np.ndarray]:
        *entry, time, code = parts
        return [
            *entry,
            1.0 * np.searchsorted(present, code),
            time,
            1.0 * ~np.isin(code, none),
        ]

    unlinked = sample.records.unlinked_response
    sample = sample.with_values(
        y=recoded(sample.y), unlinked_response=unlinked and recoded(unlinked)
    )
    sample = replace(sample, model=model.Times(has_entry=len(sample.y) == 4))
    return prepared._replace(sample=sample), [labels[at] for at in present]
