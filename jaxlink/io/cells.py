"""What a cell of text means before it has a type: its spelling, and whether it is missing."""

import unicodedata
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

# "None" and "-" are absent on purpose: each can as well mean zero, or be a category.
MISSING_MARKERS = frozenset(
    ["", ".", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "\\N"]
    + ["NaN", "nan", "NAN", "NULL", "null", "Null"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]  # Stata's extended missing values
)

_ZERO_WIDTH = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f\u2060"))
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PADDING = "\0 \t\r\n\v\f\x1a\xa0\u2007\u2009\u202f\u3000\ufeff\u200b\u200e\u200f\u2060"


def tidy(text: str) -> str:
    """The text without stray spaces, and with each accent in its composed form."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_ZERO_WIDTH)).split())


def fold(text: str) -> str:
    """A key that is equal for spellings that differ only in case, spaces or Unicode form."""
    return tidy(text).translate(_FULL_WIDTH).casefold()


def trimmed_cells(cells: pa.ChunkedArray, missing: Collection[str] = ()) -> pa.ChunkedArray:
    """The cells without outer spaces, and null where they hold a missing marker."""
    cells = pc.utf8_trim(cells, _PADDING)
    markers = pa.array([*MISSING_MARKERS, *missing], cells.type)
    is_marker = pc.is_in(cells, value_set=markers)
    return pc.if_else(is_marker, None, cells) if pc.any(is_marker).as_py() else cells
