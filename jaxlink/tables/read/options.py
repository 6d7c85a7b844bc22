"""What a user can say about a file that the file does not say itself."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.tables.cells import fold, name_key
from jaxlink.tables.number_text import NumberText

# A user's own codes for a missing value, matched by value and counted by column.


class MissingCodes:
    """Each code is for one column, or for all. As text, `age=99` is 99 in the column age."""

    def __init__(self, codes: list[tuple[str | None, str]], decimal: str | None) -> None:
        self._decimal = decimal
        self._found: dict[tuple[str | None, str], Counter[str]] = {c: Counter() for c in codes}

    def __bool__(self) -> bool:
        return bool(self._found)

    def blanked(self, name: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        """Text or numbers, with null in place of each code."""
        for code, counts in self._codes_for(name):
            if not pa.types.is_floating(cells.type) and not pa.types.is_integer(cells.type):
                found = pc.equal(cells, code).fill_null(False)
            else:
                found = pa.array(self._equal(cells.to_numpy(), code))
            counts[name] += pc.sum(found).as_py() or 0
            cells = pc.if_else(found, None, cells)
        return cells

    def masked(self, series: pd.Series, labels: dict[object, str] | None = None) -> pd.Series:
        """The same for a column of any type. A code may also be one of its value `labels`."""
        name = str(series.name)
        for code, counts in self._codes_for(name) if series.dtype.kind not in "bm" else ():
            if series.dtype.kind == "M" or pd.api.types.infer_dtype(series) in ("date", "datetime"):
                found = (series.astype(str).str[:10] == code).to_numpy(bool, na_value=False)
            elif series.dtype.kind in "iuf":
                kind = getattr(series.dtype, "numpy_dtype", series.dtype)
                kind = kind if series.dtype.kind == "f" else float
                found = self._equal(series.to_numpy(kind, na_value=np.nan), code)
            else:
                found = series.isin([code, *self._values(code)]).to_numpy()
            if named := [key for key, label in (labels or {}).items() if fold(label) == fold(code)]:
                found = found | series.isin(named).to_numpy()
            if found.any():
                counts[name] += int(found.sum())
                series = series.mask(found)
        return series

    def notes(self) -> list[str]:
        notes = []
        for (_, code), counts in self._found.items():
            if places := [f"{count:,} in {quoted(name)}" for name, count in (+counts).items()]:
                hint = (
                    f" For one column only, write --missing NAME={code}." if len(places) > 1 else ""
                )
                notes.append(
                    f"Cells read as missing for {quoted(code)}: {', '.join(places)}.{hint}"
                )
        return notes

    def unmatched(self) -> list[str]:
        return [
            code if column is None else f"{column}={code}"
            for (column, code), counts in self._found.items()
            if not counts.total()
        ]

    def _codes_for(self, name: str) -> list[tuple[str, Counter[str]]]:
        codes = []
        for (column, code), counts in self._found.items():
            named, sign, rest = code.rpartition("=")
            if column is None and sign and name_key(named) == name_key(name):
                codes.append((rest.strip(), counts))
            elif column is None or name_key(column) == name_key(name):
                codes.append((code, counts))
        return codes

    def _equal(self, numbers: np.ndarray, code: str) -> np.ndarray:
        # In the column's own precision, since float32 holds -99.9 as -99.90000153.
        with np.errstate(over="ignore"):
            wanted = np.array(
                self._values(code), numbers.dtype if numbers.dtype.kind == "f" else None
            )
        return np.isin(numbers, wanted)

    def _values(self, code: str) -> list[float]:
        """The code's number, unless it has none or, as 9,999 has, two."""
        numbers = NumberText(pa.chunked_array([[code]]))
        decimal = numbers.proven_decimal() or self._decimal
        if (decimal or "," not in code) and numbers.first_unreadable(decimal or ".") is None:
            return numbers.values(decimal or ".").to_pylist()
        return []


# What a user can say about a file that the file does not say itself


_DECIMALS = {".": ".", "point": ".", ",": ",", "comma": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class ReadOptions:
    """The arguments of `read_table`, checked."""

    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    sheet: str | int | None = None
    skip: int | None = None
    missing: Any = ()
    identifiers: Any = ()
    verbatim: Any = ()

    def __post_init__(self) -> None:
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise JaxlinkError(
                f"Unknown encoding {quoted(self.encoding)}. Common ones are utf-8, cp1252, cp1250, "
                "cp850, mac-roman and shift-jis."
            ) from None
        if self.decimal is not None:
            if self.decimal not in _DECIMALS:
                raise JaxlinkError(
                    f"The decimal mark is point or comma, not {quoted(self.decimal)}."
                )
            self.decimal = _DECIMALS[self.decimal]
        if self.delimiter is not None:
            self.delimiter = mark = _DELIMITERS.get(self.delimiter, self.delimiter)
            if len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
                raise JaxlinkError(
                    f"The delimiter is one character, tab or space, not {quoted(mark)}."
                )
        if self.skip is not None and (not isinstance(self.skip, int) or self.skip < 0):
            raise JaxlinkError(
                f"The number of lines to skip is 0 or more, not {quoted(self.skip)}."
            )
        if isinstance(self.missing, dict):
            codes = [(name, code) for name, own in self.missing.items() for code in _strings(own)]
        else:
            codes = [(None, code) for code in _strings(self.missing)]
        self.missing = MissingCodes(codes, self.decimal)
        self.identifiers, self.verbatim = _strings(self.identifiers), _strings(self.verbatim)

    def is_identifier(self, column: str) -> bool:
        return any(fold(column) == fold(name) for name in self.identifiers)

    def is_verbatim(self, column: str) -> bool:
        return any(name_key(column) == name_key(name) for name in self.verbatim)


def _strings(values: Any) -> tuple[str, ...]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(str(value).strip() for value in (values if several else [values]))
