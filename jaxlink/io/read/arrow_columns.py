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
        elif column.type in list(VIEWS):
            table = table.set_column(position, name, column.cast(VIEWS[column.type]))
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
