"""Make sure that no record is in two links."""

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.io.join.records import Records


def refuse_shared_records(rows_a: np.ndarray, rows_b: np.ndarray, a: Records, b: Records) -> None:
    shared = [np.flatnonzero(np.bincount(rows) > 1) for rows in (rows_a, rows_b)]
    for records, file, rows in [(shared[0], a, rows_a), (shared[1], b, rows_b)]:
        if len(records):
            raise JaxlinkError(
                f"The links are not one-to-one: row {records[0] + 1} of {file.name} is in "
                f"{np.sum(rows == records[0]):,} of them. Records in several links: "
                f"{len(shared[0]):,} in {a.name} and {len(shared[1]):,} in {b.name}. Give --best "
                "(in Python, best=True) to take links greedily by weight, or --all-pairs to "
                "keep them all."
            )


def take_best(rows_a: np.ndarray, rows_b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which pairs are taken, from the heaviest down.

    Ties go to the lower record number, since a linker's row order differs from run to run.
    """
    order = np.lexsort((rows_b, rows_a, -weights))
    taken = np.zeros(len(order), dtype=bool)
    used_a, used_b = bytearray(int(rows_a.max()) + 1), bytearray(int(rows_b.max()) + 1)
    for pair, a, b in zip(
        order.tolist(), rows_a[order].tolist(), rows_b[order].tolist(), strict=True
    ):
        if not (used_a[a] or used_b[b]):
            taken[pair] = used_a[a] = used_b[b] = True
    return taken


def count_ties(
    rows_a: np.ndarray, rows_b: np.ndarray, weights: np.ndarray, taken: np.ndarray
) -> int:
    """How many links share a record with another pair of the same weight."""
    tied = [
        pd.DataFrame({"row": rows, "weight": weights}).duplicated(keep=False).to_numpy()
        for rows in (rows_a, rows_b)
    ]
    return int((taken & (tied[0] | tied[1])).sum())
