"""One of the two files that were linked, and the look-up of its records by ID."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.io.categories import clean_label
from jaxlink.io.cells import trimmed_cells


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
class Records:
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
