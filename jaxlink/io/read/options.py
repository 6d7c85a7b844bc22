"""What a user can say about a file that the file does not say itself."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.io.cells import fold, name_key
from jaxlink.io.read.missing import MissingCodes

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
