"""The IDs of a list that is in two tables of pairs, which may each write them in their own way."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxlink.analysis.lists.overlap import Pairs
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.io.cells import fold

_MANY_SHARED = 10  # records, expected if the lists are independent
_ZEROS, _MARKS = re.compile(r"(?<!\d)0+(?=\d)|(?<=\d)[.,]0$"), re.compile(r"[\W_]+")


def _unpadded(text: str) -> str:
    return _ZEROS.sub("", fold(text))


def _bare(text: str) -> str:
    return _unpadded(_MARKS.sub("", text))


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, fold, _unpadded, _bare)  # strictest first


def with_ids_alike(pairs: list[Pairs], sizes: dict[str, float]) -> list[Pairs]:
    """Zeros, case and punctuation are ignored, unless they tell two records of a table apart."""
    pairs = [own._replace(ids=dict(own.ids)) for own in pairs]
    for name, size in sizes.items():
        if len(both := [own for own in pairs if name in own.ids]) < 2:
            continue
        codes, written = zip(*(pd.factorize(own.ids[name]) for own in both), strict=True)
        versions = ([[*map(spelt, own.tolist())] for own in written] for spelt in _SPELLINGS)
        usable = (each for each in versions if all(len({*own}) == len(own) for own in each))
        first, second = max(usable, key=lambda each: len({*each[0]} & {*each[1]}))
        if {*first}.isdisjoint(second) and len(first) * len(second) > _MANY_SHARED * size:
            raise JaxlinkError(
                f"No ID of {quoted(name)} is in both of its tables, where chance alone would put "
                f"about {len(first) * len(second) / size:,.0f}. Write those IDs in the same way in "
                "both."
            )
        _require_no_lost_zeros(name, first, second)
        for own, keys, places in zip(both, (first, second), codes, strict=True):
            own.ids[name] = np.array(keys)[places]
        if len({*first} & {*second}) > len({*written[0]} & {*written[1]}):
            both[1].prepared.notes.append(
                f"The two tables write the IDs of {quoted(name)} differently. They were matched "
                "without regard to leading zeros, case or punctuation."
            )
    return pairs


def _require_no_lost_zeros(name: str, first: list[str], second: list[str]) -> None:
    """If one table has both 7 and 007, a 7 in a table with no zeros may be either."""
    for padded, plain in ((first, second), (second, first)):
        lost = {_unpadded(own) for own in padded if own.startswith("0") and own != "0"}
        if len(lost & {*plain}) > _MANY_SHARED and not any(re.match(r"0\d", own) for own in plain):
            raise JaxlinkError(
                f"One table's IDs of {quoted(name)} seem to have lost their leading zeros, and in "
                "the other those zeros tell records apart. Save the IDs as text in both."
            )
