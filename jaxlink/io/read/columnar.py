"""Parquet and Arrow files, and folders of Parquet parts."""

import json
import re
from collections.abc import Iterable
from itertools import accumulate, chain
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import dataset

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, plain, quoted
from jaxlink.io.originals import LABELS
from jaxlink.io.read import sizes
from jaxlink.io.read.frames import from_arrow, named_range
from jaxlink.io.read.inference import infer_numbers
from jaxlink.io.read.options import ReadOptions
from jaxlink.io.read.unpacking import check_size

_WAY_OUT = "read it yourself with pyarrow and pass the table, or save it as plain CSV"
_ROW_NUMBERS = "__index_level_0__"
# Nanoseconds, the default for Spark's and Impala's times, wrap around after the year 2262.
_TIME_UNIT = "us"
_PARTS = dataset.ParquetFileFormat(coerce_int96_timestamp_unit=_TIME_UNIT)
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
    table = pq.ParquetFile(pa.BufferReader(data), coerce_int96_timestamp_unit=_TIME_UNIT).read()
    frame = from_arrow(table)
    saved = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    frame.attrs = {LABELS: saved[LABELS]} if LABELS in saved else {}
    return frame


def read_parquet_folder(folder: Path, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The parts in the order of their paths, with a column for each `key=value` in those."""
    folder = folder.resolve()
    for name, kind in _TRANSACTION_LOGS.items():
        if (folder / name).exists():
            raise JaxlinkError(
                f"This is a {kind} table, whose parts may hold deleted rows. Export it as plain "
                "Parquet."
            )
    try:
        found = dataset.dataset(folder, format=_PARTS)
        if not (schemas := [part.physical_schema for part in found.get_fragments()]):
            raise JaxlinkError("This folder has no Parquet parts. Name the file of the table.")
        stored = pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise JaxlinkError(
            "A folder is read as the parts of one Parquet table, and these files are not "
            f"({plain(error)}). Name the file of the table."
        ) from None
    # pandas stores its row numbers only in the parts where they have gaps.
    if odd := {n for own in schemas for n in stored.names if n not in own.names} - {_ROW_NUMBERS}:
        raise JaxlinkError(
            f"Only some parts have {listed(sorted(odd))}. Give all the same columns."
        )
    paths = sorted(map(Path, found.files), key=_natural_order)
    _check_parquet(paths, sum(path.stat().st_size for path in paths))

    # As text, since 007 and 7 may be two groups.
    names = [
        unquote(n.partition("=")[0]) for n in paths[-1].relative_to(folder).parent.parts if "=" in n
    ]
    keys = pa.schema((name, pa.string()) for name in names if name not in stored.names)
    schema, hive = pa.unify_schemas([stored, keys]), dataset.partitioning(keys, flavor="hive")
    table = dataset.dataset(paths, schema, _PARTS, partitioning=hive).to_table()
    frame = from_arrow(table.drop_columns(keys.names))
    if stated := named_range(table):
        frame = frame.reset_index(drop=True)
        notes.append(
            f"The index {quoted(stated[0])} was left out, as the parts do not say which row had "
            "which value. To keep it, call reset_index() before saving the folder."
        )
    of_keys = infer_numbers(table.select(keys.names), options, notes)
    frame = frame.assign(**{name: own.array for name, own in of_keys.items()})
    frame.attrs = of_keys.attrs
    return frame


def _natural_order(path: Path) -> str:
    """part-2 comes before part-10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), str(path))


def _check_parquet(sources: list[Path] | list[pa.BufferReader], packed: int) -> None:
    # The first bounds what the second has to read.
    for measure in (sizes.stated_parquet_sizes, sizes.parquet_text_sizes):
        _check_total(chain.from_iterable(map(measure, sources)), packed)


def _check_total(pieces: Iterable[int], packed: int) -> None:
    for size in accumulate(pieces):
        check_size(size, packed, _WAY_OUT)
