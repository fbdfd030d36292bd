"""Convert Arrow's columns to pandas without losing digits or categories."""

import pandas as pd
import pyarrow as pa

# As floats, which pandas would make of them beside a missing value, long integers would lose digits.
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
_WITHOUT_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def to_series(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Return an Arrow column as a Series. A dictionary becomes a categorical."""
    return pa.table([without_views(column)], ["values"]).to_pandas(types_mapper=_NULLABLE.get)["values"]


def without_views(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Return the column in a type that pandas knows. polars holds text as views, and categories by unsigned codes."""
    if column.type in _WITHOUT_VIEWS:
        return column.cast(_WITHOUT_VIEWS[column.type])
    if not pa.types.is_dictionary(column.type):
        return column
    levels = _WITHOUT_VIEWS.get(column.type.value_type, column.type.value_type)
    ordered = column.type.ordered
    chunks = [
        pa.DictionaryArray.from_arrays(chunk.indices.cast(pa.int32()), chunk.dictionary.cast(levels), ordered=ordered)
        for chunk in getattr(column, "chunks", [column])
    ]
    return pa.chunked_array(chunks, pa.dictionary(pa.int32(), levels, ordered))
