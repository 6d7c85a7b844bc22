"""What a cell of text means before it has a type: its spelling, and whether it is missing."""

import re
import unicodedata
from collections.abc import Collection, Sequence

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


# The words that people type for 1 and 0.


_ONES = "1 true t yes y match matched link linked truematch truelink oui ja si sí sim vrai wahr"
_ZEROS = (
    "0 false f no n nonmatch nomatch notmatch notamatch nonmatched notmatched unmatched mismatch "
    "nonlink nolink notlinked unlinked falsematch falselink non nein nee não faux falsch"
)
MEANINGS = dict.fromkeys(_ONES.split(), 1.0) | dict.fromkeys(_ZEROS.split(), 0.0)


def _key(label: object) -> str:
    text = fold(str(label)).removesuffix(".")
    if number := re.fullmatch(r"\+?0*([01])([.,]0*)?", text):
        return number[1]
    return re.sub(r"(?<=[a-z])[-‐‑–_ ](?=[a-z])", "", text)


def binary_meaning(label: object) -> float | None:
    return MEANINGS.get(_key(label))


def read_binary_words(labels: Sequence[object]) -> list[float] | None:
    """1 or 0 for each label, or None unless every one is understood."""
    keys = [_key(label) for label in labels]
    # Initials of both true/false and yes/no are more likely the codes of something else.
    mixed_initials = {"t", "f"} & set(keys) and {"y", "n"} & set(keys)
    if mixed_initials or not MEANINGS.keys() >= set(keys):
        return None
    return [MEANINGS[key] for key in keys]
