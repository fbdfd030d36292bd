"""Read Parquet and Feather files, and Arrow and polars tables, one column at a time.

A column of long, repeated text takes little room in these formats and a great deal once it is decoded. So a column
that no option names is decoded only for as long as it stays small.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather
import pyarrow.parquet

from jointpp.data.domain.geoarrow import geometry_fields, parquet_schema, to_shapes
from jointpp.limits import check_memory
from jointpp.reading.formats.arrow import to_series, without_views
from jointpp.reading.formats.request import LONG_TEXT, Request
from jointpp.reading.layouts import tells_layout
from jointpp.reading.table import Table

_BATCH = 1024  # rows of text that are decoded before their size is looked at again
_SPARE_BYTES = 2**28  # for all the columns that no option names; they serve only to notice a mistaken layout
_SPARE_COLUMNS = 100  # and no more of them than this are read
_COPIES = 2  # of a column, in Arrow and in pandas

Chunks = Callable[[int], Iterable[pa.Array]]  # the pieces of the column at a position


def read_parquet(content: bytes, name: str, request: Request) -> Table:
    """Read a Parquet or GeoParquet file."""
    # In nanoseconds, the default for Spark's INT96 timestamps, a date such as 9999-12-31 would wrap round.
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content), coerce_int96_timestamp_unit="us")
    schema = parquet_schema(file)

    def chunks(at: int) -> Iterator[pa.Array]:
        field = schema.field(at)
        among_namesakes = schema.names[:at].count(field.name)
        whole = pa.types.is_primitive(field.type) or pa.types.is_dictionary(field.type)
        size = max(file.metadata.num_rows, 1) if whole else _BATCH
        for group in range(file.num_row_groups):
            for batch in file.iter_batches(size, [group], [field.name]):
                yield batch.column(among_namesakes)

    return _gathered(schema, file.metadata.num_rows, chunks, name, request, from_file=True)


def read_feather(content: bytes, name: str, request: Request) -> Table:
    """Read a Feather file of either version, or an Arrow stream that was saved to a file."""
    if content.startswith(b"FEA1"):
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return from_stream(pyarrow.feather.read_table(pa.BufferReader(content)), name, request, from_file=True)
    is_file = content.startswith(b"ARROW1")
    open_reader = pa.ipc.open_file if is_file else pa.ipc.open_stream

    def chunks(at: int) -> Iterator[pa.Array]:
        reader = open_reader(content, options=pa.ipc.IpcReadOptions(included_fields=[at]))
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        return (batch.column(0) for batch in batches)

    schema = open_reader(content).schema
    counted = next((at for at, kind in enumerate(schema.types) if pa.types.is_primitive(kind)), 0)
    return _gathered(schema, sum(map(len, chunks(counted))), chunks, name, request, from_file=True)


def from_stream(source: Any, name: str, request: Request, from_file: bool = False) -> Table:
    """Read anything that has Arrow's stream interface, such as a polars frame."""
    table = pa.table(source)
    return _gathered(table.schema, len(table), lambda at: table.column(at).chunks, name, request, from_file)


def _gathered(schema: pa.Schema, rows: int, chunks: Chunks, name: str, request: Request, from_file: bool) -> Table:
    """Make a table of the columns that are used, and of those others that are small."""
    titles = schema.names
    geometries = geometry_fields(schema)
    used = [at for at, title in enumerate(titles) if request.uses(title)]
    check_memory(f"Reading {rows:,} rows of {name}", float(_COPIES * rows * len(used)), "Save only the rows you need.")
    columns = {}
    for at in used:
        field = schema.field(at)
        column = _decoded(field, chunks(at), rows, name)
        if field.name in geometries:
            columns[at] = pd.Series(to_shapes(column, geometries[field.name].encoding), dtype=object)
        else:
            columns[at] = to_series(_as_text(column) if _levels_are_arbitrary(field.type, from_file) else column)

    spare = [at for at, title in enumerate(titles) if at not in columns and title not in geometries]
    room = _SPARE_BYTES
    for count, at in enumerate(spare):
        has_room = (room > 0 and count < _SPARE_COLUMNS) or tells_layout(titles[at])
        if has_room and (column := _if_small(schema.field(at), chunks(at))) is not None:
            with suppress(ValueError, pa.ArrowNotImplementedError):  # of a type that pandas cannot hold
                columns[at] = to_series(column)
            room -= _size(column)

    kept = sorted(columns)
    frame = pd.DataFrame({at: columns[at] for at in kept}, pd.RangeIndex(rows), copy=False)
    frame.columns = pd.Index([titles[at] for at in kept])
    for index in (schema.pandas_metadata or {}).get("index_columns", []):  # pandas stores a range only by its limits
        if from_file and isinstance(index, dict) and index["name"] is not None and index["name"] not in frame:
            frame[index["name"]] = range(index["start"], index["stop"], index["step"])
    return Table(
        frame.set_axis(range(1, rows + 1)) if from_file else frame,
        name,
        request.spelling,
        from_file=from_file,
        systems={title: field.crs for title, field in geometries.items() if field.crs},
        unread=[title for at, title in enumerate(titles) if at not in columns],
    )


def _pieces(field: pa.Field, chunks: Iterable[pa.Array]) -> Iterator[tuple[pa.Array, int, int]]:
    """Yield a column in pieces without views, each with the bytes and the rows so far.

    Many views can share one long text, so they are copied few at a time.
    """
    if field.type in (pa.string_view(), pa.binary_view()):
        chunks = (without_views(chunk.slice(at, _BATCH)) for chunk in chunks for at in range(0, len(chunk), _BATCH))
    size = seen = 0
    for piece in chunks:
        size, seen = size + _size(piece), seen + len(piece)
        yield piece, size, seen


def _decoded(field: pa.Field, chunks: Iterable[pa.Array], rows: int, name: str) -> pa.ChunkedArray:
    """Decode a whole column, but refuse as soon as the rows so far show that it will be too large."""
    pieces = []
    for piece, size, seen in _pieces(field, chunks):
        expected = size * rows / max(seen, _BATCH)
        check_memory(f"Column {field.name!r} of {name}", _COPIES * expected / 8, "Save it with shorter values.")
        pieces.append(piece)
    return _joined(field, pieces)


def _if_small(field: pa.Field, chunks: Iterable[pa.Array]) -> pa.ChunkedArray | None:
    """Decode a column, but give up as soon as its cells prove long."""
    pieces = []
    for piece, size, seen in _pieces(field, chunks):
        if size > LONG_TEXT * max(seen, _BATCH):
            return None
        pieces.append(piece)
    return _joined(field, pieces)


def _size(column: pa.Array | pa.ChunkedArray) -> int:
    """Return the bytes that a column takes. Older versions of Arrow can count views only by their whole buffers."""
    try:
        return column.nbytes
    except pa.ArrowTypeError:
        return column.get_total_buffer_size()


def _joined(field: pa.Field, pieces: list[pa.Array]) -> pa.ChunkedArray:
    """Join a column's pieces. Hive and Impala store text as bytes, which become text here."""
    column = pa.chunked_array(pieces, None if pieces else field.type)
    if column.type in (pa.binary(), pa.large_binary()) and not pc.any(pc.match_substring(column, "\0")).as_py():
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.large_string())
    return column


def _levels_are_arbitrary(kind: pa.DataType, from_file: bool) -> bool:
    """Tell whether a dictionary lists its levels as the rows first had them, which must not choose the reference.

    Files from pandas and R keep the order of a factor's levels. Files from polars, known by their views, do not.
    """
    return pa.types.is_dictionary(kind) and not kind.ordered and (not from_file or kind.value_type == pa.string_view())


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Replace a dictionary's codes by their values."""
    column = without_views(column)
    return column.cast(column.type.value_type)
