"""For an audit: which pairs are links, and which records have none."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.fitting.records.balance import comparable, linked_against_unlinked
from jaxlink.io import columns
from jaxlink.linkage.columns import marked
from jaxlink.linkage.rows import Rows
from jaxlink.linkage.rules import check_ranges

_FEWEST_SHOWN = 10  # records, at a level that nobody asked for


def accepted_pairs(rows: Rows, accepted: str | float) -> np.ndarray:
    if isinstance(accepted, str):
        values = columns.binary_column(rows.table, accepted, role="accepted").values
    elif "score" not in rows.columns:
        raise JaxlinkError("accepted is a column, or a threshold on the score: give score too.")
    else:
        values = rows.columns["score"].values >= accepted
    if not np.any(values == 1):
        raise JaxlinkError(f"No pair is accepted by {quoted(accepted)}.")
    return values == 1


def linked_and_unlinked(
    rows: Rows,
    names: list[str] | None,
    accepted: str | float | None,
    notes: list[str],
    of_the_link: Collection[str],
) -> tuple[int, pd.DataFrame | None]:
    """How many records have no link, and how those differ."""
    table, read = rows
    check_ranges(
        table.index, {n: read[n] for n in ("review", "linked", "weights", "record") if n in read}
    )
    if not (is_pair := np.broadcast_to(marked(read, "linked", True), len(table))).any():
        raise JaxlinkError("No record is linked.")
    linked = is_pair if accepted is None else is_pair & accepted_pairs(rows, accepted)
    counts, balance = rows.frequency, None
    if "record" in read:
        codes = read["record"].values
        linked, counts = np.bincount(codes, linked)[codes] > 0, counts / np.bincount(codes)[codes]
    elif accepted is not None:
        raise JaxlinkError("To compare records where the rows are candidate pairs, give record.")
    fewest = _FEWEST_SHOWN if names is None else 0
    if names is None and not linked.all() and "linked" in read:
        used = {column.source for column in rows.columns.values()} | {accepted, *of_the_link}
        names = [name for name in comparable(table, is_pair) if name not in used]
        notes.append(
            "The records' own columns are compared, without what may identify someone or what "
            f"under {fewest} records have. To choose, give covariates."
        )
    if names and not linked.all():
        names = [columns.find_column(table, name) for name in names]
        balance = linked_against_unlinked(table, names, counts * linked, counts * ~linked, fewest)
        notes.append(
            "A difference is in standard deviations. One beyond 0.1 calls for a link_model, unless "
            "the link is the outcome."
        )
    return round(counts @ ~linked), balance
