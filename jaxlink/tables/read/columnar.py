"""Parquet and Arrow files, and folders of Parquet parts."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import accumulate, chain
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import dataset

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, plain, quoted
from jaxlink.tables.originals import LABELS
from jaxlink.tables.read import unpacking
from jaxlink.tables.read.frames import VIEWS, from_arrow, named_range
from jaxlink.tables.read.inference import infer_numbers
from jaxlink.tables.read.options import ReadOptions
from jaxlink.tables.read.unpacking import check_size

# What Parquet and Arrow files unpack to, in pieces, found before any large piece is built.


_LEAST_CELL_BYTES = 2  # as in CSV, although a run of equal values is stored as one
_PACKED_STARTS = 0xFD2FB528, 0x184D2204  # of Zstandard and LZ4
_LARGEST_BUFFER = 2**40  # A larger number is packed data that look like such a start by chance.


def stated_parquet_sizes(source: Path | pa.BufferReader) -> Iterator[int]:
    metadata = pq.read_metadata(source)
    for _, index, chunk in _chunks(metadata):
        width = max(metadata.schema.column(index).length, _LEAST_CELL_BYTES)
        yield max(chunk.total_uncompressed_size, width * chunk.num_values)


def parquet_text_sizes(source: Path | pa.BufferReader) -> Iterator[int]:
    """The metadata count a string once, however many rows repeat it or start with it."""
    with pq.ParquetFile(source) as plain:
        # A column that is read as a dictionary in any case is never written out row by row.
        levels = {field.name for field in plain.schema_arrow if pa.types.is_dictionary(field.type)}
        texts = [i for i, leaf in enumerate(plain.schema) if leaf.physical_type == "BYTE_ARRAY"]
        with pq.ParquetFile(source, read_dictionary=texts) as coded:
            for group, index, chunk in _chunks(plain.metadata):
                if index in texts and chunk.path_in_schema not in levels:
                    yield from _text_sizes(plain, coded, group, index)


def _text_sizes(
    plain: pq.ParquetFile, coded: pq.ParquetFile, group: int, index: int
) -> Iterator[int]:
    chunk = plain.metadata.row_group(group).column(index)
    stored, encodings = chunk.total_uncompressed_size, " ".join(chunk.encodings)
    if not chunk.num_values or not re.search("DICTIONARY|DELTA_BYTE", encodings):
        yield stored
    elif "DELTA" in encodings or plain.schema.column(index).logical_type.type == "JSON":
        # Neither can be read as a dictionary. But no value is longer than its chunk.
        rows = 1 + unpacking.ALWAYS_ALLOWED_BYTES // stored
        yield from (batch.nbytes for batch in plain.reader.iter_batches(rows, [group], [index]))
    elif _longest_listed(coded, group, index) * chunk.num_values <= 2 * stored:
        yield stored  # Little is repeated, as among IDs, which are slow to read as a dictionary.
    else:
        yield from map(written_out_size, coded.reader.read_row_group(group, [index])[0].chunks)


def _longest_listed(coded: pq.ParquetFile, group: int, index: int) -> float:
    """The first row comes with the chunk's whole dictionary, unless it is null or nested."""
    first = next(coded.reader.iter_batches(1, [group], [index])).column(0)
    if not isinstance(first, pa.DictionaryArray) or first.null_count:
        return np.inf
    return float(pc.max(pc.binary_length(first.dictionary)).as_py())


def _chunks(metadata: pq.FileMetaData) -> Iterator[tuple[int, int, pq.ColumnChunkMetaData]]:
    for group in range(metadata.num_row_groups):
        for index in range(metadata.num_columns):
            yield group, index, metadata.row_group(group).column(index)


def written_out_size(array: pa.Array) -> int:
    """Its bytes once each row has its own copy of a string that rows share."""
    if isinstance(array, pa.StructArray):
        return sum(map(written_out_size, array.flatten()))
    if hasattr(array, "values"):  # any kind of list
        return written_out_size(array.values)
    if array.type in list(VIEWS) and len(array):  # A view is four integers, its length first.
        views = np.frombuffer(array.buffers()[1], np.int32, 4 * len(array), 16 * array.offset)
        return int(views[::4].sum(dtype=np.int64))
    if isinstance(array, pa.DictionaryArray) and array.dictionary.type in (
        pa.string(),
        pa.binary(),
    ):
        return int(pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0)
    return int(max(array.nbytes, len(array)))


def stated_arrow_sizes(data: bytes) -> list[int]:
    """pyarrow tells no size before it unpacks. But each packed buffer comes after its own."""
    words = np.frombuffer(data, "<u8", len(data) // 8)
    sizes = words[:-1][np.isin(words[1:].astype(np.uint32), _PACKED_STARTS)]
    return [size for size in sizes.tolist() if size < _LARGEST_BUFFER]


# Parquet and Arrow files


_WAY_OUT = "read it yourself with pyarrow and pass the table, or save it as plain CSV"
_ROW_NUMBERS = "__index_level_0__"
# Nanoseconds, the default for Spark's and Impala's times, wrap around after the year 2262.
_TIME_UNIT = "us"
_PARTS = dataset.ParquetFileFormat(coerce_int96_timestamp_unit=_TIME_UNIT)
# These keep replaced and deleted rows in their parts, and list the current parts in a log.
_TRANSACTION_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


def read_arrow(data: bytes, packed: int) -> pd.DataFrame:
    file = pa.ipc.open_file(pa.BufferReader(data))
    _check_total(stated_arrow_sizes(data), packed)
    table = file.read_all()
    # A column that is a dictionary stays one, so that its strings take memory only once.
    arrays = (
        getattr(chunk, "indices", chunk) for column in table.columns for chunk in column.chunks
    )
    _check_total(map(written_out_size, arrays), packed)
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
    for measure in (stated_parquet_sizes, parquet_text_sizes):
        _check_total(chain.from_iterable(map(measure, sources)), packed)


def _check_total(pieces: Iterable[int], packed: int) -> None:
    for size in accumulate(pieces):
        check_size(size, packed, _WAY_OUT)
