"""What Parquet and Arrow files unpack to, in pieces, found before any large piece is built."""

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
                if index not in texts or chunk.path_in_schema in levels:
                    continue
                is_json = plain.schema.column(index).logical_type.type == "JSON"
                if is_json or any(name.startswith("DELTA") for name in chunk.encodings):
                    # Neither is read as a dictionary. But no value is longer than its chunk.
                    rows = unpacking.ALWAYS_ALLOWED_BYTES // (chunk.total_uncompressed_size + 1)
                    for batch in plain.reader.iter_batches(rows + 1, [group], [index], False):
                        yield batch.nbytes
                else:
                    column = coded.reader.read_row_group(group, [index])[0]
                    yield from map(written_out_size, column.chunks)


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
