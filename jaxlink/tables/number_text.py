"""Numbers written as text, with a decimal point or comma and any thousands separator."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.tables.cells import fold

_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    group = f"[{_OTHER_MARK[decimal]}]"
    whole = [
        "[0-9]+",
        f"[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+",
        "[1-9][0-9]{0,2}([ '][0-9]{3})+",
        f"[1-9][0-9]?({group}[0-9]{{2}})+{group}[0-9]{{3}}",  # lakhs and crores
    ]
    digits = f"({'|'.join(whole)})([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    # Nobody writes a thousands separator before an exponent, so 1.234e5 is not ambiguous.
    scientific = f"([0-9]+[{decimal}]?[0-9]*|[{decimal}][0-9]+)[eE][+-]?[0-9]+"
    return f"^[+-]?({digits}|{scientific}|(?i:inf|infinity))$"


_PATTERNS = {decimal: _pattern(decimal) for decimal in _OTHER_MARK}
# Also what is meant as a quantity but cannot be read as it stands: 12%, $5, (3), <0.1.
_QUANTITY = re.compile(
    r"[-−–+(<>≤≥~'$€£¥₹ ]*[.,]?\d[\d.,'’ ]*([eE][+-]?\d+)?[-%‰)$€£¥₹* ]*|[-−–+]?(inf|infinity|∞)",
    re.IGNORECASE,
)


def looks_numeric(text: str) -> bool:
    """Whether the text is a number, perhaps dressed with a currency or percent sign."""
    return len(text) < 100 and _QUANTITY.fullmatch(fold(text)) is not None


def as_written(numbers: np.ndarray) -> np.ndarray:
    """As float64. A narrow float becomes the shortest decimal that it holds: 5.7, not 5.6999998."""
    wide = numbers.astype(np.float64, copy=False)
    if numbers.dtype.kind != "f" or numbers.dtype.itemsize >= 8:
        return wide
    text = pa.array(numbers if numbers.dtype == np.float32 else numbers.astype(str))
    shortest = text.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
    with np.errstate(invalid="ignore"):
        return np.where(wide == np.round(wide), wide, shortest)


class NumberText:
    """A column of trimmed cells, null where missing, read under either decimal mark."""

    def __init__(self, cells: pa.ChunkedArray) -> None:
        self.cells = cells
        if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
            for typeset, typed in [
                ("[−–]", "-"),
                ("[\xa0\u2009\u202f]", " "),
                ("’", "'"),
                ("∞", "inf"),
            ]:
                cells = pc.replace_substring_regex(cells, typeset, typed)
        self._ascii = cells
        self._fits = {
            decimal: pc.match_substring_regex(cells, pattern).fill_null(True).to_numpy()
            for decimal, pattern in _PATTERNS.items()
        }

    def proven_decimal(self) -> str | None:
        """The mark that more cells require, or None if every number reads under both."""
        point, comma = (int(self._fits[decimal].sum()) for decimal in ".,")
        if point == comma and np.array_equal(self._fits["."], self._fits[","]):
            return None
        return "." if point >= comma else ","

    def first_unreadable(self, decimal: str) -> int | None:
        fits = self._fits[decimal]
        return None if fits.all() else int(fits.argmin())

    def first_with(self, mark: str) -> int | None:
        position = pc.index(pc.match_substring(self._ascii, mark), True).as_py()
        return None if position < 0 else int(position)

    def values(self, decimal: str) -> pa.ChunkedArray:
        """The numbers, given that every cell is readable under this mark."""
        return self.bare(decimal).cast(pa.float64())

    def bare(self, decimal: str) -> pa.ChunkedArray:
        """Their text with a decimal point and no other mark."""
        bare = pc.replace_substring_regex(self._ascii, f"^[+]|[ '{_OTHER_MARK[decimal]}]", "")
        return pc.replace_substring(bare, ",", ".")

    def ambiguity(self, column: str, position: int, row: int) -> JaxlinkError:
        """The refusal for a cell such as 1,234 when nothing shows which mark is decimal."""
        cell = self.cells[position].as_py()
        return JaxlinkError(
            f"Column {quoted(column)} has {quoted(cell)} in row {row}, which may be "
            f"{re.sub('[.,]', '', cell)} or {cell.replace(',', '.')}. Name the decimal mark "
            "with --decimal point or --decimal comma (in Python, read_table(..., decimal=','))."
        )
