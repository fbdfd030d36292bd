"""Parquet and Feather files, and Arrow and polars tables, as pandas frames."""

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from jointpp.limits import check_memory

_WHOLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}  # beside a missing one, floats would lose digits


def to_pandas(table: pa.Table) -> pd.DataFrame:
    plain = [column.cast(pa.large_string()) if column.type == pa.string_view() else column for column in table.columns]
    table = pa.table(plain, table.column_names)
    return table.to_pandas(types_mapper=_WHOLE.get)


def from_stream(source: Any) -> pd.DataFrame:
    """From anything with Arrow's stream interface."""
    table = pa.table(source)
    for at, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        if pa.types.is_dictionary(field.type):
            table = table.set_column(at, field.name, _categories(column, field.type.ordered))
    return to_pandas(table)


def _categories(column: pa.ChunkedArray, ordered: bool) -> pa.ChunkedArray:
    """Unordered levels come in the order of the rows, which must not choose the reference. So they become text."""
    kind = pa.large_string() if column.type.value_type == pa.string_view() else column.type.value_type
    chunks = [
        pa.DictionaryArray.from_arrays(chunk.indices.cast(pa.int32()), chunk.dictionary.cast(kind), ordered=ordered)
        for chunk in column.chunks
    ]
    whole = pa.chunked_array(chunks, pa.dictionary(pa.int32(), kind, ordered))
    return whole if ordered else whole.cast(kind)


def read_parquet(content: bytes) -> pd.DataFrame:
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    rows, columns = file.metadata.num_rows, file.metadata.num_columns
    check_memory(f"Reading {rows:,} rows of {columns:,} columns", float(rows * columns), "Save only those you need.")
    return _with_index(file.read())


def read_feather(content: bytes) -> pd.DataFrame:
    return _with_index(pa.ipc.open_file(content).read_all())


def _with_index(table: pa.Table) -> pd.DataFrame:
    """pandas stores an index as a column, unless it is a range."""
    frame = from_stream(table) if _has_views(table) else to_pandas(table)
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None and index["name"] not in frame:
            frame[index["name"]] = range(index["start"], index["stop"], index["step"])
    return frame


def _has_views(table: pa.Table) -> bool:
    """As the categories that polars writes have."""
    return any(pa.types.is_dictionary(kind) and kind.value_type == pa.string_view() for kind in table.schema.types)
