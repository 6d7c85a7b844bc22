"""Which record of each pair is in which file. Either file may be on the left, row by row."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError, JaxlinkWarning
from jaxlink.io.categories import categorize, clean_label, label_key
from jaxlink.io.columns import matching_columns
from jaxlink.io.escaping import listed, quoted
from jaxlink.io.pairs import Pairs, twin_columns
from jaxlink.io.records import Records, id_text

_SPLINK_DEFAULT = "__splink__input_table_"


class Sides(NamedTuple):
    """Pairs turned so that file A comes first."""

    ids_a: pa.ChunkedArray
    ids_b: pa.ChunkedArray
    rows_a: np.ndarray  # in file A, or -1 where it has no such ID
    rows_b: np.ndarray
    swapped: np.ndarray  # whether file A was on the right
    across: np.ndarray  # false for two records of one file, as deduplication gives
    source_a: str | None  # the linker's name for file A

    def found(self) -> np.ndarray:
        return (self.rows_a >= 0) & (self.rows_b >= 0) & self.across

    def describe(self, position: int) -> str:
        return f"{quoted(self.ids_a[position])}–{quoted(self.ids_b[position])}"


def find_sides(
    pairs: Pairs, a: Records, b: Records, source_a: str | None, *, like: Sides | None = None
) -> Sides:
    """Labels give the predictions' sides as `like`, to follow if they name no sources."""
    ids = [id_text(pairs.table[column]) for column in (pairs.left, pairs.right)]
    for column, cells in zip((pairs.left, pairs.right), ids, strict=True):
        if cells.null_count:
            row = pc.index(cells.is_null(), True).as_py() + 1
            raise JaxlinkError(f"In {pairs.name}, {quoted(column)} is missing in row {row}.")
    if pairs.sources is None:
        return _sides_by_ids(pairs, ids, a, b, like)

    sources = categorize(pd.concat([pairs.table[column] for column in pairs.sources]))
    names = [str(label) for label in sources.labels]
    if len(names) != 2 or (sources.codes < 0).any():
        rarest = -1 if (sources.codes < 0).any() else sources.counts().argmin()
        row = np.argmax(sources.codes == rarest) % len(pairs.table) + 1
        raise JaxlinkError(
            f"In {pairs.name}, {' and '.join(map(quoted, pairs.sources))} must each name one of "
            f"two files, but hold {listed(names + [''] * bool(rarest < 0))}: see row {row}. Keep "
            "only the pairs between the two files."
        )
    left, right = np.split(sources.codes, 2)
    options = [
        _turned(ids, left != code, a, b)._replace(across=left != right, source_a=name)
        for code, name in enumerate(names)
    ]
    if source_a is None:
        return options[_which_is_a(pairs, options, a, b)]
    if label_key(source_a) not in (keys := [label_key(name) for name in names]):
        raise JaxlinkError(
            f"In {pairs.name} the files are called {listed(names)}, and neither is "
            f"{quoted(source_a)}. Use the same names throughout."
        )
    return options[keys.index(label_key(source_a))]


def _turned(ids: list[pa.ChunkedArray], swap: np.ndarray, a: Records, b: Records) -> Sides:
    ids_a, ids_b = pc.if_else(swap, ids[1], ids[0]), pc.if_else(swap, ids[0], ids[1])
    return Sides(ids_a, ids_b, a.rows(ids_a), b.rows(ids_b), swap, np.ones_like(swap), None)


def _sides_by_ids(
    pairs: Pairs, ids: list[pa.ChunkedArray], a: Records, b: Records, like: Sides | None
) -> Sides:
    straight = _turned(ids, np.zeros(len(pairs.table), bool), a, b)
    if pairs.ordered and straight.found().any():
        return straight
    crossed = _turned(ids, np.ones(len(pairs.table), bool), a, b)
    either_way = straight.found() & crossed.found() & (straight.rows_a != crossed.rows_a)
    if not either_way.any():
        return _turned(ids, crossed.found() & ~straight.found(), a, b)
    if like is None and straight.found().all():
        if crossed.found().all():
            _warn_of_assumption(f"the left ID in {pairs.name}", a, "swap the files")
        return straight
    if like is None and crossed.found().all():
        return crossed
    if like is not None and like.source_a is None and like.swapped.all() == like.swapped.any():
        return crossed if like.swapped.all() else straight
    position = int(either_way.argmax())
    raise JaxlinkError(
        f"In {pairs.name}, the IDs {straight.describe(position)} of row {position + 1} are in both "
        "files, and nothing says which is from which. Add the columns source_dataset_l and "
        "source_dataset_r."
    )


def _which_is_a(pairs: Pairs, options: list[Sides], a: Records, b: Records) -> int:
    """Try each kind of evidence in turn, until one favours an option."""
    names = [label_key(option.source_a) for option in options]
    own_a, own_b = _own_names(a), _own_names(b)
    orders = [(names[0], names[1]), (names[1], names[0])]
    counts = [int(option.found().sum()) for option in options]
    # A name is believed over the IDs, so that an ID missing from its file is reported as that.
    named = [(x in own_a) + (y in own_b) for x, y in orders]
    if named[0] != named[1] and 2 * counts[int(np.argmax(named))] >= max(counts):
        return int(np.argmax(named))
    if counts[0] != counts[1] or not counts[0]:
        return int(np.argmax(counts))
    for scores in (
        [(a.exact_rows(o.ids_a) >= 0).sum() + (b.exact_rows(o.ids_b) >= 0).sum() for o in options],
        [_agrees(pairs, option, a) for option in options],
        [_resembles(x, own_a) + _resembles(y, own_b) for x, y in orders],
    ):
        if scores[0] != scores[1]:
            return int(np.argmax(scores))
    if all(name.startswith(_SPLINK_DEFAULT) for name in names):
        first = min((0, 1), key=lambda option: (len(names[option]), names[option]))
        _warn_of_assumption(quoted(options[first].source_a), a, "give --source-a")
        return first
    raise JaxlinkError(
        f"In {pairs.name} the files are called {listed([o.source_a for o in options])}, and their "
        f"IDs overlap, so either could be {a.name}. Say which with --source-a NAME (in Python, "
        "source_a=)."
    )


def _own_names(file: Records) -> set[str]:
    """What a file calls itself: its name, and the value of its own source_dataset column."""
    names = [] if file.stem is None else [file.stem]
    for column in matching_columns(file.table, "source_dataset"):
        names += categorize(file.table[column]).labels
    return set(map(label_key, names))


def _resembles(name: str, own_names: set[str]) -> bool:
    """Whether one name has all the words of the other, as people_2024 has those of people."""
    words = [set(re.findall(r"[^\W_]+", text)) for text in (name, *own_names)]
    return any(own and words[0] and (own <= words[0] or words[0] <= own) for own in words[1:])


def _agrees(pairs: Pairs, option: Sides, a: Records) -> int:
    """How many of the columns that Splink copied from the records equal those of file A."""
    sample = np.flatnonzero(option.found())[:1000]
    agreeing = 0
    for stem, left, right in twin_columns(pairs.table, "_l", "_r"):
        if left != pairs.left and len(own := matching_columns(a.table, stem)) == 1:
            copies = [_keys(pairs.table[column].iloc[sample]) for column in (left, right)]
            originals = _keys(a.table[own[0]].iloc[option.rows_a[sample]])
            agreeing += np.array_equal(np.where(~option.swapped[sample], *copies), originals)
    return agreeing


def _keys(values: pd.Series) -> list[str]:
    cells = values.astype(object).where(values.notna(), None)
    return [label_key(clean_label(cell)) for cell in cells]


def _warn_of_assumption(what: str, a: Records, remedy: str) -> None:
    warnings.warn(
        f"The IDs of the two files overlap, so {what} was taken to be {a.name}, the first file "
        f"given. If it is the other one, {remedy}.",
        JaxlinkWarning,
        stacklevel=5,
    )
