"""Which record of each pair is in which file. Either file may be on the left, row by row."""

import operator
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.joining.pairs import LinkedFile, Pairs, few_labels, id_text, twin_columns
from jaxlink.tables.categories import categorize, clean_label, label_key
from jaxlink.tables.columns import matching_columns
from jaxlink.tables.privacy import values_in_words

_SIDE_WORDS = ("left", "right")
# Splink's default names, and digits, follow the order of its inputs and not the files' names.
_ORDINAL = re.compile(r"__splink__input_table_\d+|\d")
_COPIES = "the columns copied from the records"
_FILE_NAMES = "the files' names"
_SAMPLED_PAIRS = 2000
_LEAST_AGREEMENT = 0.8  # of a copied column with its file, which leaves room for cleaning


class Sides(NamedTuple):
    """Pairs turned so that file A comes first."""

    ids_a: pa.ChunkedArray
    ids_b: pa.ChunkedArray
    rows_a: np.ndarray  # in file A, or -1 where it has no such ID
    rows_b: np.ndarray
    swapped: np.ndarray  # whether file A was on the right
    across: np.ndarray  # false for two records of one file, as deduplication gives
    source_a: str | None  # the linker's name for file A
    ordered: bool = False  # as the pairs are

    def found(self) -> np.ndarray:
        return (self.rows_a >= 0) & (self.rows_b >= 0) & self.across


def find_sides(
    pairs: Pairs,
    a: LinkedFile,
    b: LinkedFile,
    notes: list[str],
    source_a: str | None = None,
    *,
    like: Sides | None = None,
) -> Sides:
    """Labels give the predictions' sides as `like`, to follow."""
    ids = [id_text(pairs.table[column]) for column in (pairs.left, pairs.right)]
    for column, cells in zip((pairs.left, pairs.right), ids, strict=True):
        if cells.null_count:
            row = pc.index(cells.is_null(), True).as_py() + 1
            raise JaxlinkError(f"In {pairs.name}, {quoted(column)} is missing in row {row}.")
    if pairs.sources is not None:
        options = _by_sources(pairs, pairs.sources, ids, a, b)
    else:
        options = [_turned(ids, np.full(len(pairs.table), swap), a, b) for swap in (False, True)]
        if source_a is None and (settled := _by_ids(pairs, ids, options, a, b)):
            return settled
        options = [option._replace(across=~_in_one_file(options, a, b)) for option in options]
    stated = None if source_a is None else _stated(pairs, options, source_a)
    if like and like.source_a is not None and pairs.sources:
        stated = _position(like.source_a, [option.source_a for option in options])
    elif pairs.ordered and not pairs.sources and stated is None:
        choice = _by_layout(pairs, options, a, b, like, notes)
        return options[choice]._replace(ordered=True)
    return options[_which_is_a(pairs, options, a, b, stated, like)]._replace(ordered=pairs.ordered)


def _by_sources(
    pairs: Pairs, columns: tuple[str, str], ids: list[pa.ChunkedArray], a: LinkedFile, b: LinkedFile
) -> list[Sides]:
    """The pairs with each of the two sources as file A."""
    sources = categorize(pd.concat([pairs.table[column] for column in columns]))
    names = [str(label) for label in sources.labels]
    if len(names) != 2 or (sources.codes < 0).any():
        rarest = -1 if (sources.codes < 0).any() else sources.counts().argmin()
        row = np.argmax(sources.codes == rarest) % len(pairs.table) + 1
        held = [*names, ""] if rarest < 0 else names
        raise JaxlinkError(
            f"In {pairs.name}, {' and '.join(map(quoted, columns))} must each name one of "
            f"two files, but hold {values_in_words(pairs.table[columns[0]], held)}: "
            f"see row {row}. Keep only the pairs between the two files."
        )
    left, right = np.split(sources.codes, 2)
    return [
        _turned(ids, left != code, a, b)._replace(across=left != right, source_a=name)
        for code, name in enumerate(names)
    ]


def _turned(ids: list[pa.ChunkedArray], swap: np.ndarray, a: LinkedFile, b: LinkedFile) -> Sides:
    ids_a, ids_b = pc.if_else(swap, ids[1], ids[0]), pc.if_else(swap, ids[0], ids[1])
    return Sides(
        ids_a,
        ids_b,
        rows_a=a.rows(ids_a),
        rows_b=b.rows(ids_b),
        swapped=swap,
        across=np.ones_like(swap),
        source_a=None,
    )


def _by_ids(
    pairs: Pairs, ids: list[pa.ChunkedArray], options: list[Sides], a: LinkedFile, b: LinkedFile
) -> Sides | None:
    """Each pair turned by where its IDs are, or None if some would fit either way."""
    straight, crossed = options
    if _share_no_id(a, b):
        swap = (crossed.rows_a >= 0) | (crossed.rows_b >= 0)
        return _turned(ids, swap, a, b)._replace(across=~_in_one_file(options, a, b))
    if pairs.ordered and straight.found().any():
        return straight if pairs.named else None
    if _either_way(options).any():
        return None
    return _turned(ids, crossed.found() & ~straight.found(), a, b)


def _by_layout(
    pairs: Pairs,
    options: list[Sides],
    a: LinkedFile,
    b: LinkedFile,
    like: Sides | None,
    notes: list[str],
) -> int:
    """Such pairs start with the linker's first file, which need not have been given first."""
    column = quoted(pairs.left)
    choice, reason = _by_copies(pairs, options, a, b), _COPIES
    if choice is None and like:
        choice, reason = _by_predictions(options, like), "the predictions"
        if choice is None:
            choice = int(like.ordered and _side_of_a(like) == "right")
    if choice is not None:
        if choice:
            notes.append(f"In {pairs.name}, {column} refers to {b.name}, going by {reason}.")
        return choice
    straight, crossed = (int(option.found().sum()) for option in options)
    remedy = "give the files in the other order, or --source-a right (in Python, source_a=)"
    if crossed > straight:
        raise JaxlinkError(
            f"Of the {len(pairs.table):,} pairs in {pairs.name}, {straight:,} find their records "
            f"if {column} refers to {a.name}, but {crossed:,} if it refers to {b.name}. If it "
            f"does, {remedy}. Otherwise give the files that were linked."
        )
    if 2 * crossed > straight and _either_way(options).any():
        notes.append(
            f"In {pairs.name}, {column} was taken to refer to {a.name}, going only by the order of "
            f"the files. If it refers to {b.name}, {remedy}."
        )
    return 0


def _by_predictions(options: list[Sides], like: Sides) -> int | None:
    """Labels that were made from the joined table may be the other way round."""
    predicted = pd.MultiIndex.from_arrays([like.rows_a, like.rows_b])[like.across]
    labelled = [pd.MultiIndex.from_arrays([o.rows_a, o.rows_b]) for o in options]
    return _higher([each.isin(predicted).sum() for each in labelled])


def _share_no_id(a: LinkedFile, b: LinkedFile) -> bool:
    return bool((a.rows(b.ids) < 0).all())


def _in_one_file(options: list[Sides], a: LinkedFile, b: LinkedFile) -> np.ndarray:
    """Where the files share IDs, such a pair could as well have lost one of its records."""
    one, other = options
    within = ((one.rows_a >= 0) & (other.rows_a >= 0)) | ((one.rows_b >= 0) & (other.rows_b >= 0))
    return within & _share_no_id(a, b)


def _either_way(options: list[Sides]) -> np.ndarray:
    return options[0].found() & options[1].found() & (options[0].rows_a != options[1].rows_a)


def _position(name: str, names: Sequence[str | None]) -> int | None:
    keys = [None if each is None else label_key(each) for each in names]
    return keys.index(label_key(name)) if label_key(name) in keys else None


def _side_of_a(sides: Sides) -> str | None:
    """The side that file A is on, if that is the same in every pair."""
    swaps = np.unique(sides.swapped[sides.across])
    return _SIDE_WORDS[int(swaps[0])] if len(swaps) == 1 else None


def _stated(pairs: Pairs, options: list[Sides], source_a: str) -> int:
    names = [option.source_a for option in options]
    for known in (names, list(map(_side_of_a, options)) if pairs.sources else _SIDE_WORDS):
        if (position := _position(source_a, known)) is not None:
            return position
    if pairs.sources is None:
        raise JaxlinkError(
            f"Nothing in {pairs.name} names the files, so --source-a must be left or right, not "
            f"{quoted(source_a)}. Or add the columns source_dataset_l and source_dataset_r."
        )
    raise JaxlinkError(
        f"In {pairs.name} the files are called {listed(names)}, and neither is "
        f"{quoted(source_a)}. Give one of those names."
    )


def _which_is_a(
    pairs: Pairs,
    options: list[Sides],
    a: LinkedFile,
    b: LinkedFile,
    stated: int | None,
    like: Sides | None,
) -> int:
    """Firm evidence must agree. Weaker evidence counts only where there is none."""
    counts = [int(option.found().sum()) for option in options]
    claims = {_COPIES: _by_copies(pairs, options, a, b)}
    # A name is believed over a few IDs, so that an ID missing from its file is reported as that.
    if pairs.sources and 2 * min(counts) >= max(counts):
        claims["the files' own columns"] = _by_own_columns(pairs, options, a, b)
        if stated is None:
            claims[_FILE_NAMES] = _by_file_names(options, a, b, operator.eq)
    claims["the predictions" if like else "--source-a"] = stated
    reasons = {choice: reason for reason, choice in claims.items() if choice is not None}
    if len(reasons) == 2:
        called = [
            quoted(o.source_a) if pairs.sources else f"on the {_side_of_a(o)}" for o in options
        ]
        remedy = "Give --source-a" if _FILE_NAMES in reasons.values() else "Correct the wrong one"
        raise JaxlinkError(
            f"In {pairs.name}, {a.name} is {called[0]} going by {reasons[0]}, but {called[1]} "
            f"going by {reasons[1]}. {remedy}, if these are the files that were linked."
        )
    if reasons:
        return next(iter(reasons))
    for choice in _hints(pairs, options, a, b, like):
        if choice is not None:
            return choice
    raise _undecided(pairs, options, a, like)


def _hints(
    pairs: Pairs, options: list[Sides], a: LinkedFile, b: LinkedFile, like: Sides | None
) -> Iterator[int | None]:
    if like and not pairs.sources:
        if side := _side_of_a(like):
            yield _by_predictions(options, like)
            yield _SIDE_WORDS.index(side)
        return
    counts = [int(option.found().sum()) for option in options]
    across = options[0].across
    if max(counts) == across.sum() or 2 * min(counts) < max(counts):
        yield _higher(counts)
    if not _either_way(options).any():
        yield int(np.argmax(counts))
    exact = [(a.exact_rows(o.ids_a) >= 0) & (b.exact_rows(o.ids_b) >= 0) for o in options]
    yield _higher([each[across].all() for each in exact])
    if pairs.sources:
        yield _by_file_names(options, a, b, _resembles)


def _higher(scores: Sequence[int]) -> int | None:
    return None if scores[0] == scores[1] else int(np.argmax(scores))


def _undecided(
    pairs: Pairs, options: list[Sides], a: LinkedFile, like: Sides | None
) -> JaxlinkError:
    if pairs.sources:
        remedy = "Say which with --source-a NAME (in Python, source_a=)."
        return JaxlinkError(
            f"In {pairs.name} the files are called {listed([o.source_a for o in options])}, and "
            f"their IDs overlap, so either could be {a.name}. "
            + ("Use the same names, or none, in the labels and predictions." if like else remedy)
        )
    position = int(_either_way(options).argmax())
    remedy = (
        f" Or, if {a.name} is always on one side, give --source-a left or --source-a right (in "
        "Python, source_a=)."
    )
    return JaxlinkError(
        f"In {pairs.name}, the IDs of row {position + 1} are in "
        "both files, and nothing says which is from which. Add the columns source_dataset_l and "
        f"source_dataset_r.{'' if like else remedy}"
    )


def _by_own_columns(pairs: Pairs, options: list[Sides], a: LinkedFile, b: LinkedFile) -> int | None:
    """A constant column that holds a source's name. Under another heading, both files need one."""
    names = [label_key(option.source_a) for option in options]
    stems = [s for s, *both in twin_columns(pairs.table, *pairs.ends) if (*both,) == pairs.sources]
    scores = np.zeros((2, 2), int)  # by option and file
    for side, file in enumerate((a, b)):
        alike = [c for s in (*stems, "source_dataset") for c in matching_columns(file.table, s)]
        for column in file.table.columns:
            for name in set(names) & (few_labels(file.table[column], 1) or set()):
                option = names.index(name) ^ side
                scores[option, side] = max(scores[option, side], 2 if column in alike else 1)
    return _higher(list(scores.sum(axis=1) >= 2))


def _by_file_names(
    options: list[Sides], a: LinkedFile, b: LinkedFile, alike: Callable[[str, str], bool]
) -> int | None:
    def fits(file: LinkedFile, option: Sides) -> bool:
        name = label_key(option.source_a)
        return (
            bool(file.stem) and not _ORDINAL.fullmatch(name) and alike(name, label_key(file.stem))
        )

    return _higher([fits(a, own) + fits(b, other) for own, other in (options, options[::-1])])


def _resembles(name: str, other: str) -> bool:
    """Whether one name has all the words of the other, as people_2024 has those of people."""
    words = [set(re.findall(r"[^\W_]+", text)) for text in (name, other)]
    return all(words) and (words[0] <= words[1] or words[1] <= words[0])


def _by_copies(pairs: Pairs, options: list[Sides], a: LinkedFile, b: LinkedFile) -> int | None:
    """A record votes for a file if Splink's copy of it, such as dob_l, fits only that file."""
    rows = np.flatnonzero(options[0].found() & options[1].found())
    rows = rows[:: 1 + len(rows) // _SAMPLED_PAIRS]
    swapped = options[0].swapped[rows]
    misfit_a = _misfits(pairs, rows, swapped, a, [option.rows_a[rows] for option in options])
    misfit_b = _misfits(pairs, rows, swapped, b, [option.rows_b[rows] for option in options[::-1]])
    is_a, is_b = misfit_b & ~misfit_a, misfit_a & ~misfit_b
    votes = np.array([[is_a[0], is_b[1]], [is_b[0], is_a[1]]])  # by option, record and pair
    counts = votes.sum(axis=(1, 2))
    # A few untidy values must decide nothing.
    if counts.max() < max(len(rows) / 5, min(3, 2 * len(pairs.table))):
        return None
    winner = int(counts.argmax())
    if pairs.sources or pairs.ordered:
        return winner if 4 * counts.min() <= counts.max() else None
    # With no sources, a vote against may be a pair that is reversed or within one file.
    if len(strays := rows[votes[1 - winner].any(axis=0)]):
        message = (
            f"In {pairs.name}, {_COPIES} put {a.name} on the {_SIDE_WORDS[winner]}, but not in "
            f"{len(strays):,} of the {len(rows):,} pairs checked, such as row {strays[0] + 1}. Add "
            "the columns source_dataset_l and source_dataset_r."
        )
        if 10 * len(strays) > len(rows):
            raise JaxlinkError(message)
        warn(message, stacklevel=6)
    return winner


def _misfits(
    pairs: Pairs, rows: np.ndarray, swapped: np.ndarray, file: LinkedFile, places: list[np.ndarray]
) -> np.ndarray:
    """For both records of these pairs, whether a copied value differs from that at `places`."""
    misfits = np.zeros((2, len(rows)), bool)
    for stem, left, right in twin_columns(pairs.table, *pairs.ends):
        own = matching_columns(file.table, stem)
        if left == pairs.left or (left, right) == pairs.sources or len(own) != 1:
            continue
        copies = np.array([_keys(pairs.table[column].iloc[rows]) for column in (left, right)])
        copies = np.where(swapped, copies[::-1], copies)
        originals = np.array([_keys(file.table[own[0]].iloc[place]) for place in places])
        known = (copies != "") & (originals != "")
        differs = known & (copies != originals)
        # A column that was recoded before linking agrees only by chance.
        if differs.all(axis=0).sum() <= (1 - _LEAST_AGREEMENT) * known.all(axis=0).sum():
            misfits |= differs
    return misfits


def _keys(values: pd.Series) -> np.ndarray:
    labels = map(clean_label, values.astype(object).where(values.notna(), None))
    return np.array(["" if label is None else label_key(label) for label in labels], object)
