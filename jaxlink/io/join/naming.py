"""The names that the columns of two files and of their link take in one table."""

from collections import Counter
from itertools import count

import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.io.cells import fold
from jaxlink.io.join.pairs import OF_A_LINK
from jaxlink.io.join.records import Records
from jaxlink.io.originals import BROUGHT, ByColumn, kept_originals


def side_by_side(
    a: pd.DataFrame, b: pd.DataFrame, scores: pd.DataFrame, notes: list[str], *, keeps_first: bool
) -> pd.DataFrame:
    """A name that both files use gets _a and _b, so that neither is taken for the other."""
    in_files = Counter(key for file in (a, b) for key in set(map(fold, file.columns)))
    in_files.update(OF_A_LINK)
    shared = {key for key, times in in_files.items() if times > 1}
    clashes = [
        set() if keeps_first else shared,
        shared,
        in_files.keys() - set(OF_A_LINK) | {"is_match"},
    ]
    used = {*in_files, *map(fold, scores.columns)}
    parts: list[pd.DataFrame] = []
    names: list[dict[str, str]] = []
    for part, ending, clash in zip((a, b, scores), ("_a", "_b", "_link"), clashes, strict=True):
        new_names = {}
        for name in (name for name in part.columns if fold(name) in clash):
            new_names[name] = name + ending
            while fold(new_names[name]) in used:
                new_names[name] += ending
            used.add(fold(new_names[name]))
        names.append(new_names)
        parts.append(part.rename(columns=new_names).reset_index(drop=True))
    if renamed := [name for new_names in names for name in new_names.values()]:
        notes.append(f"Renamed to tell them apart: {listed(renamed, 10)}.")
    table = pd.concat(parts, axis=1)
    table.attrs = kept_originals(a, b, scores, names=names)
    earlier = table.attrs.get(BROUGHT, {}) if keeps_first else {}
    table.attrs[BROUGHT] = ByColumn(
        {name: name not in parts[0] or earlier.get(name, False) for name in table}
    )
    return table


def numbered_as_further(joined: Records, *of_the_link: pd.DataFrame) -> list[pd.DataFrame]:
    if "is_match" not in joined.table:
        raise JaxlinkError(
            f"further adds a file to a table that join made, and {joined.name} has no is_match. "
            "Give that table first."
        )
    number = next(each for each in count(2) if f"is_match_{each}" not in joined.table)
    return [part.add_suffix(f"_{number}") for part in of_the_link]
