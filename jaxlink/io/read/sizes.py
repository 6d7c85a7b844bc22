"""What Parquet and Arrow files unpack to, in pieces, found before any large piece is built."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxlink.io.read import unpacking
from jaxlink.io.read.arrow_columns import VIEWS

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
