"""What `join` is given: a linker's pairs, and the two files that were linked."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.tables.answers import ANSWERS
from jaxlink.tables.categories import categorize, clean_label, label_key
from jaxlink.tables.cells import fold, trimmed_cells
from jaxlink.tables.columns import matching_columns

# One of the two files that were linked, and the look-up of its records by ID.


def id_text(ids: pd.Series) -> pa.ChunkedArray:
    """IDs as text, null where missing, whichever type they were stored in."""
    kind = pd.api.types.infer_dtype(ids)
    exact_below = 2**24 if str(ids.dtype).lower() == "float32" else 2**53
    if kind == "floating" and (too_long := ids.abs().fillna(0).to_numpy() >= exact_below).any():
        raise JaxlinkError(
            f"Column {quoted(ids.name)} stores the ID in row {too_long.argmax() + 1} as a "
            "floating-point number, which loses its last digits. Store the IDs as text."
        )
    if kind == "string" or ids.dtype.kind in "iu":
        cells = pa.array(ids, from_pandas=True)
    else:
        labels = map(clean_label, ids.astype(object).where(ids.notna(), None))
        cells = pa.array([None if label is None else str(label) for label in labels], pa.string())
    return trimmed_cells(pa.table({"id": cells})["id"].cast(pa.string()))


def _as_number(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """What is left of 007 or 7.0 after a program has taken it for a number."""
    return pc.replace_substring_regex(ids, r"^0*([0-9]+)([.,]0+)?$", r"\1")


def _may_be_padded(ids: pa.ChunkedArray) -> bool:
    has_zero = pc.and_(pc.starts_with(ids, "0"), pc.not_equal(ids, "0"))
    return bool(pc.any(pc.or_(has_zero, pc.invert(pc.ascii_is_alnum(ids)))).as_py())


def _positions(ids: pa.ChunkedArray, among: pa.ChunkedArray) -> np.ndarray:
    found = pc.index_in(ids, value_set=among.combine_chunks(), skip_nulls=True)
    return np.array(found.fill_null(-1).to_numpy(), dtype=np.int64)


@dataclass
class LinkedFile:
    name: str  # for messages: the path, or "file A"
    stem: str | None  # the file's name without folder or endings
    table: pd.DataFrame
    id_column: str
    ids: pa.ChunkedArray = field(init=False)

    def __post_init__(self) -> None:
        self.ids = id_text(self.table[self.id_column])
        first = _positions(self.ids, self.ids)
        repeats = np.flatnonzero((first >= 0) & (first != np.arange(len(first))))
        if len(repeats):
            row = int(repeats[0])
            raise JaxlinkError(
                f"In {self.name}, rows {first[row] + 1} and {row + 1} have the same "
                f"{quoted(self.id_column)}. Give each record its own ID."
            )

    def ranks(self) -> np.ndarray:
        """Each record's place in the order of IDs, where 9 comes before 10."""
        keys = pa.table({"length": pc.utf8_length(self.ids), "id": self.ids})
        order = pc.sort_indices(keys, [("length", "ascending"), ("id", "ascending")])
        return np.argsort(order.to_numpy())

    def exact_rows(self, ids: pa.ChunkedArray) -> np.ndarray:
        """The row of each ID, or -1."""
        return _positions(ids, self.ids)

    def rows(self, ids: pa.ChunkedArray) -> np.ndarray:
        """As `exact_rows`, but also where one side has lost its leading zeros."""
        rows = self.exact_rows(ids)
        if (rows < 0).any() and (_may_be_padded(ids) or _may_be_padded(self.ids)):
            own = _as_number(self.ids)
            # With both 7 and 007 in the file, the zeros are part of the ID.
            if pc.count_distinct(own).as_py() == pc.count_distinct(self.ids).as_py():
                rows = np.where(rows < 0, _positions(ids, own), rows)
                rows = np.where(rows < 0, self.exact_rows(_as_number(ids)), rows)
        return rows


# A table of record pairs, as Splink, recordlinkage or a reviewer lays it out.


_SIDES = [("_l", "_r"), ("_1", "_2"), ("_a", "_b")]
_MOST_FILES = 10
OF_A_LINK = ("is_match", "match_weight", "match_probability")  # and so never of a record
# What the levels of an index without names are called, once saved and read by jaxlink or pandas.
UNNAMED_LEVELS = [
    ("column_1", "column_2"),
    ("Unnamed: 0", "Unnamed: 1"),
    ("level_0", "level_1"),
    ("__index_level_0__", "__index_level_1__"),
]


@dataclass(frozen=True)
class Pairs:
    name: str  # for messages
    table: pd.DataFrame
    left: str  # the columns of IDs
    right: str
    sources: tuple[str, str] | None  # the columns that name each side's file
    ordered: bool  # whether the layout keeps each file on one side, where Splink's does not
    named: bool = False  # whether the IDs' names show that file A is on the left
    ends: tuple[str, str] = ("_l", "_r")  # of the columns that hold a value for each side

    def extra_columns(self) -> list[str]:
        """What describes a pair, such as its score, and not one of its two records."""
        of_records = {self.left, self.right, *(self.sources or ())}
        of_records.update(
            name for _, *both in twin_columns(self.table, "_l", "_r") for name in both
        )
        return [name for name in self.table.columns if name not in of_records]


def pair_index(source: object) -> pd.MultiIndex | None:
    """recordlinkage's pairs, given alone or as the index of scores or comparisons."""
    index = source.index if isinstance(source, pd.Series | pd.DataFrame) else source
    return index if isinstance(index, pd.MultiIndex) and index.nlevels == 2 else None


def pairs_from_index(
    name: str, source: object, index: pd.MultiIndex, value: str, files: list[pd.DataFrame]
) -> tuple[Pairs, list[Any]]:
    """Also the name of each side's level. `value` names the column that a Series holds."""
    owners = [_only_file_with(str(level), files) for level in index.names]
    if owners == [1, 0]:
        index = index.swaplevel()
    if isinstance(source, pd.DataFrame):
        # Comparisons without a label are numbered.
        table = source.rename(columns=lambda c: c if isinstance(c, str) else f"comparison_{c}")
    else:
        table = pd.DataFrame({value: source.array} if isinstance(source, pd.Series) else {}, index)
    table = table.reset_index(drop=True)
    table.attrs = {}
    left, right = "left ID", "right ID"
    table[left], table[right] = index.get_level_values(0), index.get_level_values(1)
    pairs = Pairs(name, table, left, right, None, ordered=True, named=set(owners) == {0, 1})
    return pairs, list(index.names)


def _only_file_with(column: str, files: list[pd.DataFrame]) -> int | None:
    sides = [side for side, file in enumerate(files) if matching_columns(file, column)]
    return sides[0] if len(sides) == 1 else None


def twin_columns(table: pd.DataFrame, left: str, right: str) -> Iterator[tuple[str, str, str]]:
    """Each stem that has a column for both sides, such as dob_l and dob_r, and those columns."""
    for name in table.columns:
        key = fold(name).replace(" ", "_")
        if key.endswith(left):
            stem = key.removesuffix(left)
            if twins := matching_columns(table, stem + right):
                yield stem, name, twins[0]


def find_ids(
    name: str, table: pd.DataFrame, files: list[pd.DataFrame], given: list[str | None]
) -> tuple[Pairs, list[str | None]]:
    """The layout of a table of pairs, and the name of each file's ID: None for its index."""

    def in_file(side: int, column: str) -> bool:
        return len(matching_columns(files[side], column)) == 1

    if sum(bool(matching_columns(table, f"source_dataset_{side}")) for side in "lr") == 1:
        raise JaxlinkError(f"Only one of source_dataset_l and source_dataset_r is in {name}.")
    wanted = ["unique_id", *(fold(column).replace(" ", "_") for column in given if column)]
    for left_end, right_end in _SIDES:
        twins = list(twin_columns(table, left_end, right_end))
        sources = next(((a, b) for stem, a, b in twins if stem == "source_dataset"), None)
        others = [twin for twin in twins if not re.fullmatch(f"source_dataset|{ANSWERS}", twin[0])]
        if left_end == "_l" and not sources and (own := _source_twin(table, others, files, wanted)):
            others.remove(own)
            sources = own[1:]
        for stem, left, right in [twin for twin in others if twin[0] in wanted] + others[:1]:
            if stem in wanted or all(given[side] or in_file(side, stem) for side in (0, 1)):
                ends = left_end, right_end
                pairs = Pairs(
                    name, table, left, right, sources, ordered=left_end != "_l", ends=ends
                )
                return pairs, [column or stem for column in given]

    # Otherwise each ID goes by its name in its own file, as in person_id, visit_id, score.
    firsts = [name for name in table if fold(name) not in OF_A_LINK][:2]
    ids = [
        matching_columns(table, column)
        if column
        else [c for c in firsts if in_file(side, c) and not in_file(1 - side, c)]
        for side, column in enumerate(given)
    ]
    if [len(found) for found in ids] == [1, 1] and ids[0] != ids[1]:
        pairs = Pairs(name, table, ids[0][0], ids[1][0], None, ordered=True, named=True)
        return pairs, [*ids[0], *ids[1]]
    for left, right in UNNAMED_LEVELS:
        if left in table and right in table:
            return Pairs(name, table, left, right, None, ordered=True), given
    if matching_columns(table, "cluster_id"):
        raise JaxlinkError(
            f"The rows of {name} are records in clusters, but join needs a row for each pair of "
            "records. Give the output of Splink's predict(), from before the clustering."
        )
    raise JaxlinkError(
        f"Cannot find the two IDs of a pair in {name}, whose columns are "
        f"{listed(list(table.columns), 10)}. Name them unique_id_l and unique_id_r, as Splink "
        "does, or after the ID columns of the two files, given with --id-a and --id-b."
    )


def few_labels(values: pd.Series, most: int) -> set[str] | None:
    """The keys of a column's labels, or None if it has more than `most`."""
    for part in (values.head(1000), values):  # the head rules out most columns cheaply
        try:
            labels = categorize(part).labels
        except JaxlinkError:  # lists, which Splink can compare
            return None
        if len(labels) > most:
            return None
    return set(map(label_key, labels))


def _source_twin(
    table: pd.DataFrame,
    twins: list[tuple[str, str, str]],
    files: list[pd.DataFrame],
    id_names: list[str],
) -> tuple[str, str, str] | None:
    """The columns that name each side's file, whatever Splink's settings call them."""
    for twin in twins if len(twins) > 1 else []:
        stem, left, right = twin
        values = pd.concat([table[left], table[right]])
        if stem in id_names or not (names := few_labels(values, _MOST_FILES)):
            continue
        codes = categorize(values).codes
        is_complete = (codes >= 0).all()
        own = [few_labels(file[c], 1) for file in files for c in matching_columns(file, stem)]
        if len(own) == 2 and all(own) and own[0] != own[1] and is_complete:
            return twin
        # Nothing that was compared has so few values and yet differs in every pair.
        is_few = 2 <= len(names) <= max(2, len(table) // 10)
        never_equal = is_few and np.not_equal(*np.split(codes, 2)).all()
        varies_in_a_file = None in own
        if never_equal and is_complete and not varies_in_a_file and len(table) > 2:
            return twin
        # Splink puts the source first and then the ID, but other tables start with the ID.
        is_no_id = twins[1][0] in id_names or (len(table) > 1 and values.dtype.kind not in "iuf")
        looks_like_source = never_equal or (len(names) == 2 and not varies_in_a_file)
        if twin == twins[0] and is_no_id and looks_like_source:
            return twin
    return None
