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


def name_key(name: object) -> str:
    """The same for is_match, "Is Match" and 'is match' in quotes, as programs rewrite names."""
    # Python's parser gives the names in a formula in NFKC, where µ and μ are one letter.
    return fold(unicodedata.normalize("NFKC", str(name))).replace("_", " ").strip("'")


def trimmed_cells(
    cells: pa.ChunkedArray, markers: Collection[str] = MISSING_MARKERS
) -> pa.ChunkedArray:
    """The cells without outer spaces, and null where they hold one of the markers."""
    cells = pc.utf8_trim(cells, _PADDING)
    is_marker = pc.is_in(cells, value_set=pa.array(list(markers), cells.type))
    return pc.if_else(is_marker, None, cells) if pc.any(is_marker).as_py() else cells
