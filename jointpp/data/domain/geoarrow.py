"""The geometries in Arrow tables, as GeoParquet and GeoArrow describe them."""

import json
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import shapely

from jointpp.data.domain.projection import as_crs


class GeometryField(NamedTuple):
    """How a column stores its geometries, and their reference system if it states one."""

    encoding: str  # "wkb", "wkt", or a type of geometry such as "point" for plain coordinates
    crs: str | None


def parquet_schema(file: Any) -> pa.Schema:
    """Return a Parquet file's schema, in which the columns of its own types for geometries are marked as GeoArrow's."""
    schema = file.schema_arrow
    for column in file.schema:
        if (kind := json.loads(column.logical_type.to_json()))["Type"] in ("Geometry", "Geography"):
            crs = kind.get("crs") or "EPSG:4326"
            if crs.startswith("projjson:"):  # a key of the file's metadata
                crs = (file.metadata.metadata or {}).get(crs.removeprefix("projjson:").encode(), b"").decode()
            stated = json.dumps({"crs": None if crs in ("", "srid:0") else crs.replace("srid:", "EPSG:")})
            marks = {"ARROW:extension:name": "geoarrow.wkb", "ARROW:extension:metadata": stated}
            for at in schema.get_all_field_indices(column.path):
                schema = schema.set(at, schema.field(at).with_metadata(marks))
    return schema


def geometry_fields(schema: pa.Schema) -> dict[str, GeometryField]:
    """Return the columns that hold geometries, by name, with the primary one first."""
    stated = {}
    for field in schema:
        metadata = field.metadata or {}
        if (extension := metadata.get(b"ARROW:extension:name", b"").decode()).startswith("geoarrow."):
            crs = json.loads(metadata.get(b"ARROW:extension:metadata") or "{}").get("crs")
            stated[field.name] = extension.removeprefix("geoarrow."), crs
    geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
    for name, column in geo.get("columns", {}).items():
        # In GeoParquet, no entry means longitude and latitude, and an empty entry means that the system is unknown.
        stated[name] = column["encoding"].lower(), column.get("crs", "EPSG:4326")
    names = sorted(set(stated) & set(schema.names), key=lambda name: (name != geo.get("primary_column"), name))
    return {name: GeometryField(stated[name][0], stated[name][1] and as_crs(stated[name][1])) for name in names}


def to_shapes(column: pa.ChunkedArray, encoding: str) -> np.ndarray:
    """Return a column's geometries as shapely's, with None where one is missing."""
    if encoding in ("wkb", "wkt"):
        return (shapely.from_wkb if encoding == "wkb" else shapely.from_wkt)(column.to_numpy())
    nested, offsets = column.combine_chunks(), list[np.ndarray]()
    while pa.types.is_list(nested.type) or pa.types.is_large_list(nested.type):
        offsets.insert(0, nested.offsets.to_numpy())
        nested = nested.values
    if pa.types.is_struct(nested.type):
        coordinates = np.column_stack([nested.field("x"), nested.field("y")])
    else:
        coordinates = np.asarray(nested.values).reshape(-1, nested.type.list_size)[:, :2]
    shapes = shapely.from_ragged_array(shapely.GeometryType[encoding.upper()], coordinates, offsets or None)
    shapes[column.is_null().to_numpy()] = None
    return shapes
