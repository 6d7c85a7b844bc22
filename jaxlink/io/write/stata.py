"""One .dta file from several tables with the same columns, without holding them together.

pandas writes each table as a file of its own, and their rows are joined. A file's map says where
each of its sections starts, so only that and the number of rows need mending.
"""

import datetime
import io
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.io.columns import stored_codes
from jaxlink.io.originals import value_labels

_LONGEST_TEXT, _EXACT_UP_TO = 2045, 2**53
_MAP = struct.Struct("<14Q")
_DATA = 9  # the place in the map of the section that holds the rows
_STAMP = datetime.datetime(2000, 1, 1)  # so that the same tables give the same file


def stata_names(names: Iterable[Any]) -> dict[Label, str]:
    """As pandas will write them."""
    names = list(names)
    written = _as_file(pd.DataFrame(np.zeros((1, len(names))), columns=names), {})
    return dict(zip(names, pd.read_stata(io.BytesIO(written)).columns, strict=True))


def write_stata(tables: Callable[[], Iterator[pd.DataFrame]], file: BinaryIO) -> None:
    widths: dict[Any, int] = {}
    rows, too_long = 0, set()
    for table in tables():
        rows += len(table)
        counts = (name for name, own in table.items() if own.dtype.kind in "iu")
        too_long |= {name for name in counts if (table[name].abs() > _EXACT_UP_TO).any()}
        for name, own in _plain(table, too_long).items():
            if own.dtype == object:
                widths[name] = max(widths.get(name, 1), *(len(v.encode()) for v in own.unique()))
    widths |= dict.fromkeys(too_long, len(str(2**64)))
    if refused := [name for name, width in widths.items() if width > _LONGEST_TEXT]:
        raise JaxlinkError(
            f"{quoted(refused[0])} has text of over {_LONGEST_TEXT:,} bytes. Leave it out, or "
            "write .csv."
        )
    names = stata_names(table.columns)
    if len({*names.values()}) < len(names):
        raise JaxlinkError("Two columns would have the same name in Stata. Rename one.")
    if renamed := [new for old, new in names.items() if old != new]:
        warn(f"Some names are not allowed in Stata, and became {listed(renamed, 10)}.")
    labels = {names[n]: value_labels(table, n) for n in table if _codes(table, n) is not None}

    for at, table in enumerate(tables()):
        frame = _plain(table, too_long)
        # A last row with the widest text gives every table's rows the same length.
        widest = frame.iloc[:1].copy()
        for name, width in widths.items():
            widest[name] = pd.Series(["x" * width], widest.index, object)
        whole = _as_file(pd.concat([frame, widest]).rename(columns=names), labels)
        head, data, tail = _parts(whole, len(frame) + 1, rows)
        if at == 0:
            file.write(head)
        file.write(data)
    file.write(tail)


def _codes(table: pd.DataFrame, name: Any) -> np.ndarray | None:
    if not (labels := value_labels(table, name)) or not all(_is_whole(code) for code in labels):
        return None
    codes = stored_codes(table, name)
    return (
        table[name].to_numpy(float, na_value=np.nan) if table[name].dtype.kind in "iuf" else codes
    )


def _is_whole(code: Any) -> bool:
    return isinstance(code, int | float) and abs(code) < 2**31 and code == int(code)


def _plain(table: pd.DataFrame, as_text: set[Label]) -> pd.DataFrame:
    """With types that do not depend on the values."""
    found = {}
    for name, own in table.items():
        if isinstance(own.dtype, pd.CategoricalDtype) and own.cat.categories.dtype.kind in "iufb":
            own = own.astype(float)
        if (codes := _codes(table, name)) is not None:
            found[name] = pd.Series(codes, own.index, float)
        elif own.dtype == np.int32:
            found[name] = own
        elif own.dtype.kind in "iufb" and name not in as_text:
            found[name] = own.astype(float).replace([np.inf, -np.inf], np.nan)
        elif own.dtype.kind == "M":
            found[name] = own.dt.tz_localize(None).astype("datetime64[ms]")
        else:
            found[name] = own.astype("string").fillna("").astype(object)
    return pd.DataFrame(found)


def _as_file(frame: pd.DataFrame, labels: dict[str, dict[Label, str]]) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.InvalidColumnName)
        options = {"write_index": False, "byteorder": "<", "time_stamp": _STAMP}
        frame.to_stata(file, version=118, value_labels=labels or None, **options)
    return file.getvalue()


def _parts(whole: bytes, rows: int, all_rows: int) -> tuple[bytes, memoryview, bytes]:
    """The start as the joined file needs it, the rows but the last, and the end."""
    at_count, at_map = whole.index(b"<N>") + 3, whole.index(b"<map>") + 5
    places = _MAP.unpack_from(whole, at_map)
    start, stop = places[_DATA] + len(b"<data>"), places[_DATA + 1] - len(b"</data>")
    head, length = bytearray(whole[:start]), (stop - start) // rows
    moved = [place + (all_rows - rows) * length * (at > _DATA) for at, place in enumerate(places)]
    struct.pack_into("<Q", head, at_count, all_rows)
    _MAP.pack_into(head, at_map, *moved)
    return bytes(head), memoryview(whole)[start : stop - length], whole[stop:]
