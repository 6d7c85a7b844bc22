"""A population's rates, of the cause and in the unit that the cohort's events have."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxlink.aliases import Label, Source
from jaxlink.analysis.causes import cause_column
from jaxlink.correction.baselines import Naive
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.estimand.rates.person_time import PersonTime
from jaxlink.estimand.rates.reference import Reference, on_wide_bands, read_reference, reading
from jaxlink.fitting.counted import at_face_value
from jaxlink.io import columns
from jaxlink.io.categories import find_levels
from jaxlink.io.labelled import as_held
from jaxlink.io.read.table import load_table
from jaxlink.linkage.described import Described
from jaxlink.linkage.follow_up import NO_EVENT
from jaxlink.model.sample import Sample

_NAME = "The table of population rates"
_EVERY_CAUSE = ("all", "all causes", "all cause", "all-cause", "any", "total")
# A whole cohort's SMR beyond these is likelier to come from a wrong unit: a percentage, or a day.
_LOWEST_SMR, _HIGHEST_SMR = 0.05, 100
_MANY_EXPECTED, _FEW_OBSERVED = 100, 5


def population_rates(source: Source, linkage: Described, causes: list[Label] | None) -> Reference:
    """With a column of causes, the sum of the rates of those that are counted."""
    with reading(_NAME):
        parts = _by_cause(load_table(source), linkage, causes)
        found, *others = (read_reference(own, linkage.table, "rate", _NAME) for own in parts)
        if any(own.cells != found.cells for own in others):
            raise JaxlinkError("its causes have different bands or groups. Give all the same rows.")
    for scale, starts in found.starts.items():
        found.notes.extend(on_wide_bands(found.name, scale, starts))
    return found._replace(values=found.values + sum(own.values for own in others))


def _by_cause(
    table: pd.DataFrame, linkage: Described, causes: list[Label] | None
) -> list[pd.DataFrame]:
    source = cause_column(linkage)
    names = [
        own for n in (source, "cause", "outcome") for own in columns.matching_columns(table, n)
    ]
    if not names:
        return [table]
    own = columns.label_column(table, names[0])
    held = as_held(linkage.table, source, own.labels) if source in linkage.table else own.labels
    if causes is None:
        places = [max(find_levels(_EVERY_CAUSE, own.labels))]
        # A table's one cause may be what every event is, unless the cohort has others beside it.
        if places == [-1] and len(held) == 1 and not _is_among_others(held[0], linkage.table):
            places = [0]
        if places == [-1]:
            raise JaxlinkError(
                f"it has rates for {listed(own.labels)}, and events of every cause are counted. "
                f"Name the causes with outcome (--outcome), or add the rates up and drop "
                f"{quoted(names[0])}."
            )
    elif -1 in (places := find_levels(causes, held)):
        raise JaxlinkError(
            f"it has rates for {listed(own.labels)}, and none for "
            f"{quoted(causes[places.index(-1)])}. Add those or, if its rates are already those of "
            f"your outcome, drop {quoted(names[0])}."
        )
    return [table[own.codes == at].drop(columns=names[0]) for at in dict.fromkeys(places)]


def _is_among_others(cause: Label, cohort: pd.DataFrame) -> bool:
    labels = columns.label_column(cohort, "outcome").labels if "outcome" in cohort else []
    return find_levels([cause], labels) != [-1] and len({*labels} - {NO_EVENT}) > 1


def require_plausible_unit(sample: Sample, table: PersonTime) -> None:
    """No rate is too high or too low by itself, so the cohort's own events are the measure."""
    rows = at_face_value(Naive(), replace(sample, scale=1.0))
    observed, expected = (np.sum(rows.totals(own)) for own in (table.events, table.exposure))
    is_telling = expected > min(_MANY_EXPECTED, 2 * sample.count())
    is_low = is_telling and observed < _LOWEST_SMR * expected
    if is_low or observed - _FEW_OBSERVED > _HIGHEST_SMR * expected > 0:
        raise JaxlinkError(
            f"The cohort has {observed:,.0f} events, and the population's rates would give it "
            f"{expected:,.6g}, so they seem to be in another unit than events a person-year. Say "
            "how many person-years they are for with per (--per): 1000 for rates per 1,000, "
            "0.002738 for rates a day, or 1 if they are right as they are."
        )
