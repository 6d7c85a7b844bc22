"""Errors that name the key of a study file at which they arose."""

import difflib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain, quoted

_TOP_KEYS = ("version", "reps", "seed", "methods", "precision", "reference")


@contextmanager
def at_key(key: str) -> Iterator[None]:
    try:
        yield
    except JaxlinkError as refusal:
        raise JaxlinkError(f"{plain(key)}: {refusal}") from None


def checked_table(
    table: object, key: str, allowed: Sequence[str], required: Sequence[str] = ()
) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise JaxlinkError(f"{plain(key)} must be a table of keys, not {quoted(table)}.")
    for name in table:
        if name not in allowed:
            hint = f"The keys here are {', '.join(allowed)}."
            if name in _TOP_KEYS:
                hint = "Move it to the top of the file, above the first [table]."
            elif close := difflib.get_close_matches(name.lower(), allowed, 1):
                hint = f"Did you mean {close[0]}?"
            raise JaxlinkError(f"Unknown key {plain(f'{key}.{name}'.lstrip('.'))}. {hint}")
    for name in required:
        if name not in table:
            raise JaxlinkError(f"{plain(key)}.{name} is missing.")
    return table
