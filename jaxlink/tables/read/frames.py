"""Tables that are already in memory."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.tables.categories import label_order

# The Arrow types that pandas would convert badly: decimals, dictionaries and views.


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


# Tables that are already in memory


def as_frame(table: object) -> pd.DataFrame:
    """A new frame with text names and rows numbered from 0, which shares the table's data."""
    if isinstance(table, pd.DataFrame):
        frame = table.copy(deep=False)
    elif isinstance(table, Mapping):
        frame = _from_mapping(table)
    elif isinstance(table, np.ndarray) and table.dtype.names:
        frame = _from_mapping({name: table[name] for name in table.dtype.names})
    else:
        frame = from_arrow(arrow := _as_arrow(table))
        if (stated := named_range(arrow)) and frame.index.name:
            frame.attrs["notes"] = [
                f"The Arrow table does not hold the index {quoted(stated[0])}, only its range. "
                "That fits the rows unless they were sorted or partitioned."
            ]
    frame.columns = pd.Index([str(name) for name in frame.columns])
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and not dtype.isnative:  # pandas cannot group or index these
            frame.isetitem(position, frame.iloc[:, position].astype(dtype.newbyteorder("=")))
    index = frame.index
    frame.index = pd.RangeIndex(len(frame))
    for level, name in enumerate(index.names):
        if name is not None and str(name) not in frame.columns:
            frame[str(name)] = index.get_level_values(level)
    for position, dtype in enumerate(frame.dtypes):
        may_convert = isinstance(dtype, pd.ArrowDtype) or dtype.kind == "O"
        if may_convert and _needs_converting(series := frame.iloc[:, position]):
            frame.isetitem(position, _through_arrow(series))
    return frame


def from_arrow(table: pa.Table) -> pd.DataFrame:
    by_chance = [
        field.name
        for field, column in zip(table.schema, table.columns, strict=True)
        if pa.types.is_dictionary(field.type) and is_ordered_by_chance(column, field, table.schema)
    ]
    table = converted(table)
    frame = table.to_pandas(split_blocks=True)
    for name, column in zip(table.column_names, table.columns, strict=True):
        # With a null, integers become floats, which would round a long identifier.
        is_long = column.type in (pa.int64(), pa.uint64()) and column.null_count
        if is_long and name in frame and np.any(frame[name].abs().max() >= 2**53):
            frame[name] = pd.arrays.ArrowExtensionArray(column)
    for name in by_chance:  # The order of the rows must not decide the reference level.
        categories = sorted(frame[name].cat.categories, key=label_order)
        frame[name] = frame[name].cat.reorder_categories(categories)
    if list(frame.index.names) == [None, None]:  # Saved pairs, which `as_frame` would drop.
        frame.index.names = ["level_0", "level_1"]
    return frame


def named_range(table: pa.Table) -> tuple[str, range] | None:
    """An index of evenly spaced IDs, which pandas records by its ends and not as a column."""
    match (table.schema.pandas_metadata or {}).get("index_columns"):
        case [{"name": str(name), "start": start, "stop": stop, "step": step}]:
            return None if name in table.column_names else (name, range(start, stop, step))
    return None


def _needs_converting(series: pd.Series) -> bool:
    if isinstance(series.dtype, pd.ArrowDtype):
        return needs_converting(series.dtype.pyarrow_dtype)
    return bool(series.dtype == object and pd.api.types.infer_dtype(series) == "decimal")


def _through_arrow(series: pd.Series) -> object:
    try:
        return _column(series.name, pa.array(series, from_pandas=True))
    except (TypeError, pa.ArrowInvalid):  # An infinite decimal, or more digits than Arrow holds
        return series.to_numpy(float, na_value=np.nan)


def _as_arrow(table: object) -> pa.Table:
    if isinstance(table, pa.Table):
        return table
    if isinstance(table, pa.RecordBatch | pa.RecordBatchReader):
        return pa.table(table)
    import narwhals

    frame = narwhals.from_native(table, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise JaxlinkError(
            f"Cannot read a table from {type(table).__name__}. Give a path, a pandas, polars or "
            "Arrow table, or a dict of columns."
        )
    # Arrow has no integers of 128 bits, so they pass as digits and then as decimals.
    wide = [name for name, kind in frame.schema.items() if str(kind).endswith("Int128")]
    arrow = (
        frame.with_columns(narwhals.col(wide).cast(narwhals.String)) if wide else frame
    ).to_arrow()
    for name in wide:
        position = arrow.column_names.index(name)
        arrow = arrow.set_column(position, name, arrow[name].cast(pa.decimal256(76, 0)))
    return arrow


def _from_mapping(table: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: _column(name, values) for name, values in table.items()}
    first = next(iter(columns), None)
    for name, values in columns.items():
        if len(values) != len(columns[first]):
            raise JaxlinkError(
                f"Column {quoted(name)} has {len(values):,} values and column {quoted(first)} has "
                f"{len(columns[first]):,}. Give every column one value per row."
            )
    indexes = [values.index for values in table.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise JaxlinkError(
            "The pandas Series in the dict have different indexes, so it is unclear which values "
            "share a row. Build a DataFrame from them, or pass their .to_numpy()."
        )
    return pd.DataFrame(columns, copy=False)


def _column(name: object, values: Any) -> Any:
    if isinstance(values, pd.Series | pd.Index):
        return values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if hasattr(values, "to_arrow"):
        values = (
            _as_arrow(values.to_frame())[0] if hasattr(values, "to_frame") else values.to_arrow()
        )
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(pa.table({"values": values}))["values"].array
    if isinstance(values, list | tuple | range):
        # NumPy would turn a list of numbers and one word into all words.
        return pd.Series(values).array
    if np.ndim(values) != 1:
        raise JaxlinkError(
            f"Column {quoted(name)} has shape {np.shape(values)}. Give one value per row."
        )
    return pd.Series(values).array if np.ma.isMaskedArray(values) else np.asarray(values)
