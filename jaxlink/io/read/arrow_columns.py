"""The Arrow types that pandas would convert badly: decimals, dictionaries and views."""

import json
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def needs_converting(kind: pa.DataType) -> bool:
    return pa.types.is_decimal(kind) or pa.types.is_dictionary(kind) or kind in list(VIEWS)


def converted(table: pa.Table) -> pa.Table:
    """With each such column in a type that pandas takes well."""
    names = [field.name for field in table.schema if needs_converting(field.type)]
    for position, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if pa.types.is_decimal(column.type):
            table = table.set_column(position, name, decimal_numbers(column))
        elif pa.types.is_dictionary(column.type):
            table = table.set_column(position, name, _signed_dictionary(column))
        elif needs_converting(column.type):
            table = table.set_column(position, name, _without_views(column))
    if saved := table.schema.pandas_metadata:
        for entry in saved["columns"]:  # pyarrow would go back to the type that pandas recorded.
            if entry.get("field_name") in names and entry["numpy_type"].endswith("[pyarrow]"):
                entry["numpy_type"] = "object"
        table = table.replace_schema_metadata(
            table.schema.metadata | {b"pandas": json.dumps(saved)}
        )
    return table


def decimal_numbers(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Integers if all are whole, or their digits if too long for that, and otherwise floats."""
    try:
        whole = column.cast(pa.decimal256(76, 0))
    except pa.ArrowInvalid:
        # The direct cast may miss the nearest float, so that 5.7 would not be >= 5.7.
        return column.cast(pa.string()).cast(pa.float64())
    with suppress(pa.ArrowInvalid):
        integers = whole.cast(pa.int64())
        # pandas holds integers with a null as floats. This cast fails if that would round one.
        return integers.cast(pa.float64()) if integers.null_count else integers
    return whole.cast(pa.string())


def is_ordered_by_chance(column: pa.ChunkedArray, field: pa.Field, schema: pa.Schema) -> bool:
    """Whether a dictionary lists its values as they were met, and not as someone declared them."""
    if field.type.ordered or {b"pandas", b"r"} & set(schema.metadata or ()):
        return False
    # polars marks a Categorical, but the mark is lost on some routes. Its index type is not.
    marked = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    if marked or field.type.index_type == pa.uint32():
        return True
    # Arrow's own encoding has these indices, counting up. A factor has the narrowest that fit.
    if field.type.index_type != pa.int32() or not column.num_chunks:
        return False
    first = column.chunk(0)
    met = pc.unique(first.indices).drop_null().to_pylist()
    return bool(met == list(range(len(met))))


def _without_views(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return column.cast(VIEWS[column.type])
    except pa.ArrowNotImplementedError:  # pyarrow 17
        return pa.chunked_array([column.to_pylist()], VIEWS[column.type])


def _signed_dictionary(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Older pyarrow converts neither the unsigned indices nor the string views of polars."""
    is_view = pa.types.is_string_view(column.type.value_type)
    if not is_view and pa.types.is_signed_integer(column.type.index_type):
        return column
    values = pa.large_string() if is_view else column.type.value_type
    chunks = [
        pa.DictionaryArray.from_arrays(
            chunk.indices.cast(pa.int32()),
            pa.array(chunk.dictionary.to_pylist(), values) if is_view else chunk.dictionary,
            ordered=column.type.ordered,
        )
        for chunk in column.chunks
    ]
    return pa.chunked_array(chunks, pa.dictionary(pa.int32(), values, column.type.ordered))
