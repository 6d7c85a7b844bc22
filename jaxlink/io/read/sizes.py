"""What Parquet and Arrow files unpack to, in pieces, found before any large piece is built."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxlink.io.read import unpacking
from jaxlink.io.read.arrow_columns import VIEWS

_LEAST_CELL_BYTES = 2  # as in CSV, although a run of equal values is stored as one
# The positions of fields in Arrow's File.fbs and Message.fbs.
_DICTIONARIES, _BATCHES, _HEADER, _DATA, _BUFFERS, _COMPRESSION = 2, 3, 2, 1, 2, 3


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


def stated_arrow_sizes(data: bytes) -> Iterator[int]:
    """A compressed buffer starts with its full size. pyarrow does not tell it before unpacking."""
    end = len(data) - len(b"sizeARROW1")
    footer = _FlatTable(data, end - struct.unpack_from("<i", data, end)[0]).followed()
    for kind in (_DICTIONARIES, _BATCHES):
        for start, length, _ in footer.structs(kind, "<qi4xq"):
            prefix = 8 if data.startswith(b"\xff" * 4, start) else 4  # 4 before Arrow 0.15
            batch = _FlatTable(data, start + prefix).followed().child(_HEADER)
            batch = batch.child(_DATA) if kind == _DICTIONARIES else batch
            for offset, size in batch.structs(_BUFFERS, "<qq"):
                if size and batch.field_offset(_COMPRESSION):
                    size = max(size, *struct.unpack_from("<q", data, start + length + offset))
                yield size


class _FlatTable(NamedTuple):
    """A place in FlatBuffers, the encoding of an Arrow file's metadata."""

    data: bytes
    start: int

    def number(self, layout: str, offset: int = 0) -> int:
        return int(struct.unpack_from(layout, self.data, self.start + offset)[0])

    def followed(self, offset: int = 0) -> "_FlatTable":
        return _FlatTable(self.data, self.start + offset + self.number("<I", offset))

    def field_offset(self, field: int) -> int:
        """0 if the field is absent."""
        listing, entry = -self.number("<i"), 4 + 2 * field
        return self.number("<H", listing + entry) if entry < self.number("<H", listing) else 0

    def child(self, field: int) -> "_FlatTable":
        return self.followed(self.field_offset(field))

    def structs(self, field: int, layout: str) -> Iterator[tuple[int, ...]]:
        if self.field_offset(field):
            vector = self.child(field)
            for position in range(vector.number("<I")):
                offset = vector.start + 4 + position * struct.calcsize(layout)
                yield struct.unpack_from(layout, self.data, offset)
