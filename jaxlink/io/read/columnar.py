"""Parquet and Arrow files, and folders of Parquet parts."""

import base64
import json
import re
from collections.abc import Iterable, Iterator
from itertools import accumulate, chain
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, plain, quoted
from jaxlink.io.originals import LABELS, WRITTEN
from jaxlink.io.read import sizes
from jaxlink.io.read.frames import from_arrow, named_range
from jaxlink.io.read.inference import infer_numbers
from jaxlink.io.read.options import ReadOptions
from jaxlink.io.read.unpacking import check_size

_WAY_OUT = "read it yourself with pyarrow and pass the table, or save it as plain CSV"
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# These keep replaced and deleted rows in their parts, and list the current parts in a log.
_TRANSACTION_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


def read_arrow(data: bytes, packed: int) -> pd.DataFrame:
    file = pa.ipc.open_file(pa.BufferReader(data))
    _check_total(sizes.stated_arrow_sizes(data), packed)
    table = file.read_all()
    # A column that is a dictionary stays one, so that its strings take memory only once.
    arrays = (
        getattr(chunk, "indices", chunk) for column in table.columns for chunk in column.chunks
    )
    _check_total(map(sizes.written_out_size, arrays), packed)
    return from_arrow(table)


def read_parquet(data: bytes, packed: int) -> pd.DataFrame:
    _check_parquet([pa.BufferReader(data)], packed)
    table = _parquet_table(pa.BufferReader(data))
    frame = from_arrow(table)
    saved = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    frame.attrs = {LABELS: saved[LABELS]} if LABELS in saved else {}
    return frame


def read_parquet_folder(folder: Path, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The parts in the order of their paths, with a column for each `key=value` in those."""
    paths = list(_parts(folder))
    if not paths:
        raise JaxlinkError("This is a folder with no Parquet parts. Name the file of the table.")
    _check_parquet(paths, sum(path.stat().st_size for path in paths))
    parts = _with_ranges_as_columns([_parquet_table(path) for path in paths], notes)
    paths = [path.relative_to(folder) for path in paths]
    partitions = [_partition(path) for path in paths]
    _refuse_unlike(paths, parts, partitions)
    try:
        frame = from_arrow(pa.concat_tables(parts, promote_options="permissive"))
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise JaxlinkError(f"The parts differ in the type of a column: {plain(error)}.") from None
    part_of_row = np.repeat(np.arange(len(parts)), [part.num_rows for part in parts])
    for key in (key for key in partitions[0] if key not in parts[0].column_names):
        text = pa.array([partition[key] for partition in partitions], pa.string())
        column = infer_numbers(pa.table({key: text.take(part_of_row)}), options, notes)
        frame[key] = column[key].array
        frame.attrs.setdefault(WRITTEN, {}).update(column.attrs[WRITTEN])
    return frame


def _with_ranges_as_columns(parts: list[pa.Table], notes: list[str]) -> list[pa.Table]:
    """A range gives a part's IDs only if it is the part's own, and not the whole table's."""
    changed, lost = [], None
    for part in parts:
        if stated := named_range(part):
            name, ids = stated
            saved = json.dumps(part.schema.pandas_metadata | {"index_columns": []})
            part = part.replace_schema_metadata(part.schema.metadata | {b"pandas": saved})
            if len(ids) == part.num_rows:
                part = part.append_column(name, pa.array(np.arange(ids.start, ids.stop, ids.step)))
            else:
                lost = name
        changed.append(part)
    if lost is None:
        return changed
    notes.append(
        f"The index {quoted(lost)} was left out, as the parts do not say which row had which "
        "value. To keep it, call reset_index() before saving the folder."
    )
    return [part.drop_columns(lost) if lost in part.column_names else part for part in changed]


def _parquet_table(source: Path | pa.BufferReader) -> pa.Table:
    # Nanoseconds, the default for Spark's and Impala's times, wrap around after the year 2262.
    with pq.ParquetFile(source, coerce_int96_timestamp_unit="us") as file:
        table, stored = file.read(), (file.metadata.metadata or {}).get(b"ARROW:schema")
    if stored:
        # Older pyarrow forgets the type of a dictionary's indices, which `from_arrow` goes by.
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        for position, (read, written) in enumerate(zip(table.schema, schema, strict=False)):
            if pa.types.is_dictionary(read.type) and pa.types.is_dictionary(written.type):
                kind = pa.dictionary(
                    written.type.index_type, read.type.value_type, read.type.ordered
                )
                table = table.set_column(position, read.with_type(kind), table[position].cast(kind))
    return table


def _check_parquet(sources: list[Path] | list[pa.BufferReader], packed: int) -> None:
    # The first bounds what the second has to read.
    for measure in (sizes.stated_parquet_sizes, sizes.parquet_text_sizes):
        _check_total(chain.from_iterable(map(measure, sources)), packed)


def _check_total(pieces: Iterable[int], packed: int) -> None:
    for size in accumulate(pieces):
        check_size(size, packed, _WAY_OUT)


def _parts(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir(), key=_natural_order):
        if path.name in _TRANSACTION_LOGS:
            raise JaxlinkError(
                f"This is a {_TRANSACTION_LOGS[path.name]} table, whose parts may hold deleted "
                "rows. Export it as plain Parquet."
            )
        if path.name.startswith((".", "_")) and not (path.is_dir() and "=" in path.name):
            continue  # _SUCCESS, _metadata, checksums and unfinished work
        if path.is_dir():
            yield from _parts(path)
        elif _is_parquet(path):
            yield path
        else:
            raise JaxlinkError(
                f"A folder is read as the parts of one Parquet table, but {quoted(path.name)} is "
                "not Parquet. Name the file of the table, or move that one out."
            )


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _natural_order(path: Path) -> tuple[str, str]:
    """part-2 comes before part-10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path.name), path.name


def _partition(path: Path) -> dict[str, str | None]:
    pairs = (name.split("=", 1) for name in path.parent.parts if "=" in name)
    return {unquote(key): None if text == _NULL_PARTITION else unquote(text) for key, text in pairs}


def _refuse_unlike(
    paths: list[Path], parts: list[pa.Table], partitions: list[dict[str, str | None]]
) -> None:
    for path, part, partition in zip(paths, parts, partitions, strict=True):
        odd = {*part.column_names} ^ {*parts[0].column_names} | partition.keys() ^ partitions[0]
        # pandas stores its row numbers only in the parts where they have gaps.
        if odd := odd - {"__index_level_0__"}:
            raise JaxlinkError(
                f"Only one of the parts {quoted(paths[0])} and {quoted(path)} has "
                f"{listed(sorted(odd))}. Give every part the same columns, or name one file."
            )
