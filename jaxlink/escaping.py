"""Keep names from a user's data as text, wherever they are shown or written."""

import re
from collections.abc import Sequence

# Control characters, line separators, marks that reorder text, undecodable bytes, non-characters.
_INVISIBLE = re.compile(
    "[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
# An underscore between two letters or digits is never emphasis, so `free_care` stays readable.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$@#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_MARKDOWN_BLOCK = re.compile(r"^(\d*)([-+=]|(?<=\d)[.)](?= |$))")
_HTML = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&#x27;"})
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

# What `spreadsheet_text` adds, as a pattern whose first group is the original's start.
SPREADSHEET_GUARD = r"^'('*\s*[=+\-@])"


class Private(str):
    """A label that may identify someone. A message or a pickle has `stand_in` in its place."""

    stand_in = ""

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (self.stand_in,)


def plain(text: object) -> str:
    """The text with its control characters written out, so that a terminal only prints it."""
    return _INVISIBLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def quoted(value: object) -> str:
    """A name or cell as a message shows it: in quotes, printable and of bounded length."""
    if isinstance(value, Private):
        return value.stand_in
    text = str(value)
    return f"'{plain(text if len(text) <= 80 else text[:77] + '...')}'"


def listed(values: Sequence[object], most: int = 6) -> str:
    """The first few values, quoted, and a count of the rest."""
    shown = ", ".join(quoted(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def markdown_text(text: object) -> str:
    escaped = _MARKDOWN.sub(r"\\\g<0>", plain(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown_paragraph(text: object) -> str:
    """As `markdown_text`, for the start of a line, where "- " or "1. " would open a list."""
    return _MARKDOWN_BLOCK.sub(r"\1\\\2", markdown_text(text).lstrip())


def html_text(text: object) -> str:
    # Notebooks typeset whatever lies between two dollar signs in one text node.
    return plain(text).translate(_HTML).replace("$", "<span>$</span>")


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def count_of(count: int, noun: str) -> str:
    """Such as "1 pair" or "1,200 pairs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def label(key: object) -> str:
    """The name of a term or a group, which may be a tuple of levels."""
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
