"""The rows that an analysis keeps: those in its subgroup that have every value it needs."""

from typing import NamedTuple

import numpy as np

from jaxlink.core.blanks import biased_losses, dropped_note
from jaxlink.core.records.unlinked import Unlinked, blank_rows
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.formula.formula import Formula, any_of, parse_condition
from jaxlink.inputs import INPUTS
from jaxlink.linkage.if_unlinked import named_columns
from jaxlink.linkage.rows import Rows


class Dropped(NamedTuple):
    """For a missing value."""

    rows: int
    by_column: dict[str, int]
    notes: list[str]
    warnings: list[str]


def complete_rows(
    unlinked: Unlinked,
    whole: Rows,
    sides: list[Formula],
    with_strangers: bool,
    *,
    safe_unseen: bool,
) -> tuple[Rows, Dropped]:
    """`with_strangers` also keeps the complete rows outside the subgroup."""
    request, table, inside = unlinked.request, whole.table, whole.in_subgroup
    is_there = whole.columns["weights"].values != 0 if "weights" in whole.columns else np.True_
    is_link = np.asarray(unlinked.linked if unlinked.are_left_out else True)
    blanks = _blanks(request.formula, sides, whole)
    is_complete = ~any_of(blanks, len(table))
    missing = {n: own for n, rows in blanks.items() if (own := rows & inside & is_link).any()}
    counts = whole.frequency * unlinked.has_own_response * inside
    dropped = Dropped(
        int(any_of(missing, len(table)).sum()),
        {name: int(rows.sum()) for name, rows in missing.items()},
        dropped_note(table, missing),
        biased_losses(request, missing, y.values, counts) if (y := whole.columns.get("y")) else [],
    )
    if not np.any(is_there & is_link & is_complete & inside):
        raise JaxlinkError("No row has a value in every column that the model uses, and a weight.")
    # The review was drawn from the whole file, whatever the rows outside the subgroup lack.
    in_design = is_there & is_link & (is_complete | ~inside)
    rows = whole.taken(in_design).with_chances(safe_unseen=safe_unseen)
    if "where" not in rows.columns:
        return rows, dropped
    flag = rows.columns["where"]._replace(values=1.0 * rows.in_subgroup)
    rows = rows._replace(columns=rows.columns | {"where": flag})
    return rows.taken((is_complete if with_strangers else inside)[in_design]), dropped


def _blanks(formula: Formula, sides: list[Formula], whole: Rows) -> dict[str, np.ndarray]:
    table = whole.table
    names = [*formula.response_variables, *formula.variables, *formula.strata]
    missing = formula.missing_cells(table, names)
    for side in sides:
        missing |= side.missing_cells(table, side.variables)
    for name, column in whole.columns.items():
        if name == "y" or (name in INPUTS and INPUTS[name].blank == "drops the row"):
            blank = np.isnan(np.atleast_2d(column.values)).any(axis=0)
            is_new = (blank & ~any_of(missing, len(table))).any() or column.source in table
            missing |= {column.source: blank} if is_new and blank.any() else {}
    return missing


# What must hold of a subgroup, for an analysis of it to mean anything.


STRANGERS = (
    "A false link in the subgroup may bring anyone's response, from inside it or not. That takes "
    "the subgroup to be defined by the file that holds the covariates."
)


def require_sound_subgroup(unlinked: Unlinked, whole: Rows, uses_strangers: bool) -> None:
    request, names = unlinked.request, []
    table, options = request.table, request.options
    if isinstance(where := options.get("where"), str):
        names = list(parse_condition(where, table).response_variables)
    brought = request.formula.outcome_variables(table)[-1 if request.formula.is_list else 0 :]
    if uses_strangers and (own := {*names} & {*brought}):
        raise JaxlinkError(
            f"The subgroup depends on {listed(sorted(own))}, which a false link may have brought. "
            "A rate alone cannot say who is truly in it: that takes a review, and augmented."
        )
    if where is None or unlinked.linked is None or unlinked.are_left_out:
        return
    stated = named_columns(table, options.get("if_unlinked", {}))
    others, inside = ~unlinked.linked, whole.in_subgroup
    of_links = [
        n for n in names if n in stated or (others.any() and blank_rows(table, n)[others].all())
    ]
    record = whole.columns["record"].values + 1 if "record" in whole.columns else None
    if of_links or (record is not None and np.isin(record[~inside], record[inside]).any()):
        raise JaxlinkError(
            f"The subgroup depends on {listed(of_links) or 'which candidate a row is'}, so who is "
            "in it would depend on which links are true. Define it by what is known of every "
            "record, linked or not."
        )
