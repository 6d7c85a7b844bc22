"""The further links of a row that joins three files or more."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.inputs import INPUTS, RATE_INPUTS, require_compatible
from jaxlink.linkage.columns import Column, marked, option_columns
from jaxlink.linkage.if_unlinked import stated_pairs
from jaxlink.linkage.review import with_chances
from jaxlink.linkage.rows import Rows
from jaxlink.linkage.rules import check_ranges, with_scores_filled

_OF_A_REVIEW = ("review", "review_prob", "review_strata", "unsure", "score", "safe")
OPTIONS = (*_OF_A_REVIEW, *RATE_INPUTS, "brings")
# Each has a row for every further link, and this where the link was not given it.
FURTHER = {
    "review": np.nan,
    "review_prob": 1,
    "score": 0,
    "mismatch_rate": 0,
    "block": 0,
    "audit_size": 0,
}
FURTHER_ARRAYS = tuple(f"further_{name}" for name in FURTHER)


def further_links(given: object) -> list[dict[str, Any]]:
    """Each one's options, from dicts or from the words of the command line."""
    links = [given] if isinstance(given, Mapping) else given
    if not isinstance(links, list | tuple) or not all(
        isinstance(own, Mapping | list) for own in links
    ):
        raise JaxlinkError("also holds the options of each further link. Use Linkage.also.")
    found = []
    for own in links:
        options = {
            str(name).replace("-", "_"): value
            for name, value in stated_pairs(own)
            if value is not None
        }
        if refused := sorted(options.keys() - {*OPTIONS}):
            raise JaxlinkError(
                f"A further link has no option {quoted(refused[0])}. It takes {', '.join(OPTIONS)}."
            )
        for name in (
            name for name in options if INPUTS[name].single and isinstance(options[name], str)
        ):
            with suppress(ValueError):
                options[name] = float(options[name])
        if not options.keys() & {"review", "mismatch_rate"}:
            raise JaxlinkError(
                "A further link needs either its own review or its own mismatch_rate."
            )
        if "review" in options:  # It is used, whatever rate is stated beside it.
            options = {name: own for name, own in options.items() if name not in RATE_INPUTS}
        require_compatible(options)
        found.append(options)
    return found


def with_further_links(whole: Rows, options: Mapping[str, Any]) -> Rows:
    """Their chances of review are the whole table's, and a safe link counts as found true."""
    if "also" not in options:
        return whole
    rows, values, notes = len(whole.table), {name: [] for name in FURTHER}, []  # type: ignore[var-annotated]
    linked = np.broadcast_to(marked(whole.columns, "linked", True), rows)
    shared = {
        name: whole.columns[name].at(np.flatnonzero(linked))
        for name in whole.columns.keys() & {"weights"}
    }
    for own in options["also"]:
        read = with_scores_filled(
            Rows(whole.table, option_columns(whole.table, own)).taken(linked).columns
        )
        check_ranges(whole.table.index[linked], read)
        strata = {"review_strata": Column(np.zeros(linked.sum(), int), "all", ["all"])}
        read = with_chances(strata | shared | read, safe_unseen=True) if "review" in read else read
        if "review" in read and np.isnan(read["review_prob"].values).any():
            raise JaxlinkError(
                "With several links to a row, review_prob is needed for every one, reviewed or not."
            )
        is_safe = marked(read, "safe", False)
        for name, otherwise in FURTHER.items():
            column = np.full(rows, float(otherwise))
            column[linked] = read[name].values if name in read else otherwise
            if name.startswith("review"):
                column[linked] = np.where(is_safe, 1, column[linked])
            values[name].append(column)
        notes += [note for column in read.values() for note in column.notes]
    added = {f"further_{name}": Column(own, "also") for name, own in values.items()}
    added["further_review"] = added["further_review"]._replace(notes=tuple(notes))
    return whole._replace(columns=whole.columns | added)
