"""The words that people type for 1 and 0."""

import re
from collections.abc import Sequence

from jaxlink.io.cells import fold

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
