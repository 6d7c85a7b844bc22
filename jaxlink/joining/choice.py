"""Which of a linker's pairs become rows."""

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.joining.pairs import LinkedFile, Pairs
from jaxlink.joining.sides import Sides
from jaxlink.tables import columns

# Make sure that no record is in two links.


def refuse_shared_records(
    rows_a: np.ndarray, rows_b: np.ndarray, a: LinkedFile, b: LinkedFile
) -> None:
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


# Which of a linker's pairs become rows


_WEIGHTS = ("match_weight", "match_probability", "score", "weight")


def check_probabilities(pairs: Pairs) -> None:
    for name in columns.matching_columns(pairs.table, "match_probability"):
        values = columns.numeric_column(pairs.table, name)
        if (invalid := ~((values >= 0) & (values <= 1))).any():
            raise JaxlinkError(
                f"In {pairs.name}, {quoted(name)} is {values[invalid.argmax()]:g} in row "
                f"{invalid.argmax() + 1}. A probability lies between 0 and 1."
            )


def pair_weights(pairs: Pairs, name: str | None) -> np.ndarray:
    table = pairs.table
    name = name or next((n for n in _WEIGHTS if columns.matching_columns(table, n)), None)
    if name is None:
        raise JaxlinkError(
            f"--best ranks pairs by match_weight, and there is none in {pairs.name}. Name another "
            "column with --weight; with a pair index, pass a Series of scores."
        )
    values = columns.score_column(table, name)
    if (missing := np.isnan(values)).any():
        raise JaxlinkError(
            f"In {pairs.name}, {quoted(name)} is missing in row {missing.argmax() + 1}, so --best "
            "cannot rank that pair. Fill it in or remove the row."
        )
    return values.astype(np.float64)


def _lost(pairs: Pairs, sides: Sides, a: LinkedFile, notes: list[str]) -> np.ndarray:
    """The pairs of records that a joined table lacks, as an earlier link did not find them."""
    is_lost = sides.across & (sides.rows_a < 0) & (sides.rows_b >= 0) & sides.found().any()
    if is_lost.any():
        notes.append(
            f"Left out {is_lost.sum():,} pairs of {pairs.name} whose record is not in {a.name}, as "
            "when it had no earlier link."
        )
    return is_lost


def usable_pairs(
    pairs: Pairs, sides: Sides, a: LinkedFile, b: LinkedFile, notes: list[str], *, further: bool
) -> np.ndarray:
    """The positions of the pairs that have a record from each file."""
    is_lost = _lost(pairs, sides, a, notes) if further else np.zeros(len(sides.across), bool)
    is_wanted = sides.across & ~is_lost
    for file, ids, rows in [(a, sides.ids_a, sides.rows_a), (b, sides.ids_b, sides.rows_b)]:
        if len(unknown := np.flatnonzero(is_wanted & (rows < 0))):
            raise JaxlinkError(
                f"The ID in row {unknown[0] + 1} of {pairs.name} is "
                f"not in column {quoted(file.id_column)} of {file.name}. Pairs like that: "
                f"{len(unknown):,}. Give the files that were linked, or remove those pairs."
            )
        if len(loose := np.flatnonzero(is_wanted & (file.exact_rows(ids) < 0))):
            notes.append(
                f"IDs were matched to {file.name} by value, as 007 would be to 7, first in row "
                f"{loose[0] + 1} of {pairs.name}."
            )
    links = np.flatnonzero(sides.across)
    if not len(links):
        raise JaxlinkError(f"No pair in {pairs.name} has a record from each file.")
    if within := len(pairs.table) - len(links):
        notes.append(f"Pairs within one file, left out: {within:,}.")
    return links[~is_lost[links]]


def first_of_each(
    sides: Sides, links: np.ndarray, taken: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    """Which pairs are no repeat. Of a repeated one that was taken, that row is kept."""
    pairs = pd.DataFrame({"a": sides.rows_a[links], "b": sides.rows_b[links]})
    pairs = pairs if taken is None else pairs.iloc[np.argsort(~taken, kind="stable")]
    if (repeats := pairs.duplicated().sort_index().to_numpy()).any():
        notes.append(f"Repeats of an earlier pair, left out: {int(repeats.sum()):,}.")
    return ~repeats


def best_pairs(
    sides: Sides,
    links: np.ndarray,
    a: LinkedFile,
    b: LinkedFile,
    weights: np.ndarray,
    notes: list[str],
) -> np.ndarray:
    rows_a, rows_b = sides.rows_a[links], sides.rows_b[links]
    taken = take_best(a.ranks()[rows_a], b.ranks()[rows_b], weights[links])
    notes.append(f"Took {int(taken.sum()):,} of {len(links):,} pairs greedily by weight.")
    if ties := count_ties(rows_a, rows_b, weights[links], taken):
        notes.append(f"Links that tied with a rival pair, settled by the lower ID: {ties:,}.")
    return taken
