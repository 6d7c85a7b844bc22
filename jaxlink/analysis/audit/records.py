"""For an audit: which pairs are links, and which records have none."""

import numpy as np
import pandas as pd

from jaxlink.analysis.prepare import Rows
from jaxlink.analysis.records.balance import comparable, linked_against_unlinked
from jaxlink.analysis.stated import check_ranges
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.io import columns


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


def without_unlinked(
    rows: Rows, names: list[str] | None, record: str | None, accepted: str | float | None
) -> tuple[Rows, int, pd.DataFrame | None]:
    """The rows that are pairs, how many records have no link, and how those differ."""
    table, read = rows.table, dict(rows.columns)
    check_ranges(table, {n: read[n] for n in ("review", "linked", "weights") if n in read})
    if not (is_pair := read.pop("linked").values == 1).any():
        raise JaxlinkError("No record is linked.")
    linked = is_pair if accepted is None else is_pair & accepted_pairs(rows, accepted)
    counts = read["weights"].values if "weights" in read else np.ones(len(table))
    if record is not None:
        codes = columns.label_column(table, record).codes
        if codes.min() < 0:
            raise JaxlinkError(f"record is missing in row {codes.argmin() + 1}.")
        linked, counts = np.bincount(codes, linked)[codes] > 0, counts / np.bincount(codes)[codes]
    elif accepted is not None:
        raise JaxlinkError("To compare records where the rows are candidate pairs, give record.")
    notes, balance = list(rows.notes), None
    if names is None and not linked.all():
        used = {column.source for column in rows.columns.values()} | {record, accepted}
        names = [name for name in comparable(table, is_pair) if name not in used]
        notes.append("The columns that all records have are compared. To choose, give covariates.")
    if names and not linked.all():
        names = [columns.find_column(table, name) for name in names]
        balance = linked_against_unlinked(table, names, counts * linked, counts * ~linked)
        notes.append(
            "A difference is in standard deviations. One beyond 0.1 calls for a link_model, unless "
            "the link is the outcome."
        )
    kept = np.flatnonzero(is_pair)
    pairs = Rows(table.iloc[kept], {name: c.at(kept) for name, c in read.items()}, 0, {}, notes)
    return pairs, round(counts @ ~linked), balance
