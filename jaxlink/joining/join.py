"""Two files, a linker's pairs and the review become one table with a row per link."""

import os
from collections import Counter
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.aliases import Source
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, plain, quoted
from jaxlink.joining import choice
from jaxlink.joining.choice import refuse_shared_records
from jaxlink.joining.labels import SCORE, read_review
from jaxlink.joining.pairs import (
    OF_A_LINK,
    UNNAMED_LEVELS,
    LinkedFile,
    Pairs,
    find_ids,
    pair_index,
    pairs_from_index,
)
from jaxlink.joining.sides import find_sides
from jaxlink.linkage.joined import (
    brought_earlier,
    in_words,
    suggested_options,
    with_brings,
    with_further_links,
)
from jaxlink.tables import columns
from jaxlink.tables.cells import fold
from jaxlink.tables.originals import BROUGHT, WRITTEN, ByColumn, kept_originals, publishing
from jaxlink.tables.read.options import ReadOptions
from jaxlink.tables.read.table import read_with, require_applied

# The names that the columns of two files and of their link take in one table.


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


def numbered_as_further(joined: LinkedFile, *of_the_link: pd.DataFrame) -> list[pd.DataFrame]:
    if "is_match" not in joined.table:
        raise JaxlinkError(
            f"further adds a file to a table that join made, and {joined.name} has no is_match. "
            "Give that table first."
        )
    number = next(each for each in count(2) if f"is_match_{each}" not in joined.table)
    return [part.add_suffix(f"_{number}") for part in of_the_link]


# `join`


@publishing
def join(
    predictions: Source,
    file_a: Source,
    file_b: Source,
    *,
    labels: Source | None = None,
    best: bool = False,
    id_a: str | None = None,
    id_b: str | None = None,
    source_a: str | None = None,
    weight: str | None = None,
    keep_unsure: bool = False,
    keep_unlinked: bool = False,
    all_pairs: bool = False,
    further: bool = False,
    **reading: Any,
) -> pd.DataFrame:
    """Join two files along a linker's pairs, and put the review in `is_match`.

    Args:
        predictions: Splink's predictions, or recordlinkage's pair index, alone or as the index
            of a Series of scores or a frame of comparisons.
        file_a: One of the linked files, as a path or a table.
        file_b: The other.
        labels: The reviewed pairs. A `clerical_match_score` of 0.5 or more is a match.
        best: Take links greedily by weight where a record is in several pairs.
        id_a: The first file's ID column, if the predictions do not name it.
        id_b: The second's.
        source_a: What `source_dataset_l` and `source_dataset_r` call `file_a`, if nothing shows it;
            or "left" or "right", where the pairs name no sources.
        weight: The column that `best` ranks pairs by, if not `match_weight`.
        keep_unsure: Take a `clerical_match_score` of exactly 0.5 as unsure.
        keep_unlinked: Add the records of `file_a` that have no link, and a column `linked`.
        all_pairs: Keep every candidate pair. With `best`, `is_best` marks those that it would take.
        further: `file_a` is a table that `join` made, and `file_b` a further file. The new link's
            columns end in `_2`, or the next free number, and the earlier ones stay as they are.
        **reading: Options of `read_table`, such as `encoding`, for every file.

    Returns:
        A row per link, with both records' columns, the linker's scores, and `is_match`: 1, 0, 0.5
            for unsure, or NaN where not reviewed. Several reviewers also get a column each.
            `attrs["notes"]` reports what was done, and `attrs["linkage"]` holds the options that
            describe the table.

    Examples:
        >>> pairs = {"person": [1, 2], "visit": [8, 7], "match_weight": [3.0, 5.0]}
        >>> people, visits = {"person": [1, 2], "age": [30, 40]}, {"visit": [7, 8], "days": [2, 9]}
        >>> labels = {"person": [1, 2], "visit": [8, 7], "is_match": [0, 1]}
        >>> table = jl.join(pairs, people, visits, labels=labels)
        >>> jl.Linkage(table, **table.attrs["linkage"])
        Linkage of 2 rows: review='is_match', score='match_weight', brings=['visit', 'days']
    """
    if sum(isinstance(s, str) and s == "-" for s in (predictions, file_a, file_b, labels)) > 1:
        raise JaxlinkError("Only one of the tables can come from standard input.")
    if weight is not None and not best:
        raise JaxlinkError("--weight only ranks the pairs for --best. Give both or neither.")
    if further and (all_pairs or keep_unlinked):
        raise JaxlinkError(
            "With a further file each row has one link to every file, so all_pairs and "
            "keep_unlinked do not apply."
        )
    notes: list[str] = []
    stems = ["unique_id", *filter(None, [id_a, id_b])]
    inputs: list[tuple[ReadOptions, pd.DataFrame]] = []

    def read(source: Any, name: str) -> pd.DataFrame:
        if hasattr(source, "as_pandas_dataframe"):  # a SplinkDataFrame
            source = source.as_pandas_dataframe()
        ends = ("", "_l", "_r", "_1", "_2", "_a", "_b")
        options = ReadOptions(identifiers=[stem + end for stem in stems for end in ends], **reading)
        table = read_with(source, options)
        inputs.append((options, table))
        # If 250.1 and 250.10 are two IDs of a file, the pairs must not be read as numbers.
        stems.extend(column for column, spelt in table.attrs.get(WRITTEN, {}).items() if spelt)
        notes.extend(f"{name}: {note}" for note in table.attrs.pop("notes"))
        if table.columns.has_duplicates:
            repeated = table.columns[table.columns.duplicated()][0]
            raise JaxlinkError(f"Two columns of {name} are named {quoted(repeated)}. Rename one.")
        return table

    sources, given = [file_a, file_b], [id_a, id_b]
    names = [_name(file_a, "file A"), _name(file_b, "file B")]
    tables = [read(source, name) for source, name in zip(sources, names, strict=True)]
    name = _name(predictions, "the predictions")
    index = pair_index(predictions)
    listing = read(predictions, name) if index is None else predictions
    try:
        if index is None:
            pairs, found = find_ids(name, listing, tables, given)
            ids = [found[s] or _unnamed_id(sources[s], tables[s], s, notes) for s in (0, 1)]
        else:
            evidence = tables if source_a is None else []  # A stated side is that of the index.
            pairs, found = pairs_from_index(name, listing, index, "match_weight", evidence)
            ids = [given[s] or _indexed_id(sources[s], tables[s], found[s], s) for s in (0, 1)]
        a, b = (_records(sources[s], names[s], tables[s], ids[s], "ab"[s]) for s in (0, 1))
    except JaxlinkError as error:  # What was skipped in reading may be why an ID is not found.
        raise JaxlinkError(" ".join([str(error), *notes])) from None
    if not len(pairs.table):
        raise JaxlinkError(f"There are no pairs in {name}.")

    choice.check_probabilities(pairs)
    sides = find_sides(pairs, a, b, notes, source_a)
    links, marks = choice.usable_pairs(pairs, sides, a, b, notes, further=further), {}
    taken = (
        choice.best_pairs(sides, links, a, b, choice.pair_weights(pairs, weight), notes)
        if best
        else None
    )
    if taken is not None and not all_pairs:
        links = links[taken]
    else:
        is_first = choice.first_of_each(sides, links, taken, notes)
        links, marks = links[is_first], {} if taken is None else {"is_best": 1 * taken[is_first]}
    rows_a, rows_b = sides.rows_a[links], sides.rows_b[links]
    if all_pairs:
        notes.append(
            f"Kept {len(links):,} pairs, for {len(np.unique(rows_a)):,} of {len(a.table):,} "
            f"records in {a.name}."
        )
    else:
        refuse_shared_records(rows_a, rows_b, a, b)
        notes.append(
            f"Linked {len(links):,} of {len(a.table):,} records in {a.name} and of "
            f"{len(b.table):,} in {b.name}."
        )
    scores = pairs.table[pairs.extra_columns()].take(links)
    if labels is not None:
        reviewed = _read_labels(labels, a, b, read)
        label_sides = find_sides(reviewed, a, b, notes, like=sides)
        review = read_review((rows_a, rows_b), reviewed, label_sides, keep_unsure, notes)
    elif columns.matching_columns(scores, SCORE) or columns.matching_columns(scores, "is_match"):
        review = read_review((rows_a, rows_b), pairs, sides, keep_unsure, notes)
        review = {name: v for name, v in review.items() if name == "is_match" or name not in scores}
    else:
        review = {"is_match": np.full(len(links), np.nan)}
    of_b, added = b.table.take(rows_b), pd.DataFrame(marks | review)
    if keep_unlinked:
        unlinked = np.setdiff1d(np.arange(len(a.table)), rows_a)
        notes.append(f"Kept the {len(unlinked):,} unlinked records of {a.name}, with linked = 0.")
        rows_a = np.append(rows_a, unlinked)
        of_b, scores, added = (_lengthened(part, len(rows_a)) for part in (of_b, scores, added))
        added["linked"] = 1 * (added.index < len(links))
    if further:
        scores, added = numbered_as_further(a, scores, added)
    elif "is_match" in a.table and "is_match" not in b.table:
        notes.append(f"If {a.name} holds an earlier link, further (--further) describes both.")
    table = side_by_side(a.table.take(rows_a), of_b, scores, notes, keeps_first=further)
    record = None
    if all_pairs and "record" not in table:  # By it a fit notices that the option was forgotten.
        added["record"], record = rows_a + 1, "record"
    elif all_pairs:
        record = table.columns[a.table.columns.get_loc(a.id_column)]
    for name, values in added.items():
        if name == "is_match" or name not in table:
            table[name] = values
        elif name != "review_prob":
            raise JaxlinkError(f"A new column would replace {quoted(name)}. Rename that.")
    options = (
        with_further_links(table) if further else suggested_options(table, record, keep_unlinked)
    )
    suggestion = in_words(options, further)
    brings = list(table.columns[a.table.shape[1] :][: b.table.shape[1]])
    earlier = brought_earlier(file_a, len(options.get("also", ()))) if further else []
    table.attrs["linkage"] = (
        with_brings(options, [*earlier, brings]) if options or not further else {}
    )
    table.attrs["notes"] = [*notes, *require_applied(inputs), suggestion]
    return table


def _lengthened(part: pd.DataFrame, rows: int) -> pd.DataFrame:
    """With blank rows beneath. Whole numbers stay whole, since floats would round a long ID."""
    exact = {
        name: "boolean" if dtype.kind == "b" else "UInt64" if dtype.kind == "u" else "Int64"
        for name, dtype in part.dtypes.items()
        if dtype.kind in "biu"
    }
    longer = part.astype(exact).reset_index(drop=True).reindex(range(rows))
    longer.attrs = part.attrs
    return longer


def _name(source: Any, role: str) -> str:
    return plain(Path(source).name) if _is_path(source) else role


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and source != "-"


def _indexed_id(source: object, table: pd.DataFrame, level: Any, side: int) -> str:
    """The column that holds what recordlinkage took from a frame's index, added if need be."""
    if level is not None:
        # recordlinkage numbers the levels when both indexes have the same name.
        for name in (str(level), str(level).removesuffix(f"_{side + 1}")):
            if columns.matching_columns(table, name):
                return name
    if not isinstance(source, pd.DataFrame) or source.index.nlevels > 1:
        raise JaxlinkError(
            f"Name the column that the pair index refers to with id_{'ab'[side]}=, or pass the "
            "frame that recordlinkage indexed."
        )
    if source.index.name is not None:
        return str(source.index.name)
    name = f"index_{'ab'[side]}"
    table.insert(0, name, source.index, allow_duplicates=True)
    return name


def _unnamed_id(source: object, table: pd.DataFrame, side: int, notes: list[str]) -> str:
    """For a pair index that was saved without names: the file's index, itself saved or not."""
    saved = [name for name, _ in UNNAMED_LEVELS if name in table]
    if len(saved) + isinstance(source, pd.DataFrame) != 1:
        raise JaxlinkError(
            "The pairs' IDs have no names. Name the columns that they refer to with --id-a and "
            "--id-b (in Python, id_a= and id_b=)."
        )
    name = saved[0] if saved else _indexed_id(source, table, None, side)
    notes.append(
        f"The pairs' IDs have no names, so file {'AB'[side]}'s index, {quoted(name)}, was taken as "
        f"its ID; --id-{'ab'[side]} changes that."
    )
    return name


def _records(source: Any, name: str, table: pd.DataFrame, id_column: str, side: str) -> LinkedFile:
    try:
        id_column = columns.find_column(table, id_column)
    except JaxlinkError as error:
        raise JaxlinkError(f"{name}: {error} Name its ID column with --id-{side}.") from None
    stem = Path(source).name.partition(".")[0] if _is_path(source) else None
    return LinkedFile(name, stem, table, id_column)


def _read_labels(
    labels: Any, a: LinkedFile, b: LinkedFile, read: Callable[[Any, str], pd.DataFrame]
) -> Pairs:
    name = _name(labels, "the labels")
    if (index := pair_index(labels)) is None:
        return find_ids(name, read(labels, name), [a.table, b.table], [a.id_column, b.id_column])[0]
    # An index alone is how recordlinkage lists true links.
    decisions = pd.Series(1, index) if labels is index else labels
    return pairs_from_index(name, decisions, index, SCORE, [a.table, b.table])[0]
