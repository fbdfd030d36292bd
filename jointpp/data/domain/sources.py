"""Shapes from GeoJSON, map files and GeoDataFrames, each with the reference system that it states."""

import io
import json
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import shapely
from shapely.geometry import shape

from jointpp.data.domain.geoarrow import geometry_fields, parquet_schema, to_shapes
from jointpp.data.domain.layers import (
    LAYER_SIGNATURES,
    Layer,
    archive_members,
    read_layer,
    read_packed_layer,
    with_sidecars,
)
from jointpp.data.domain.projection import as_crs
from jointpp.errors import InputError, counted, some, warn
from jointpp.limits import check_memory


class Shape(NamedTuple):
    geometry: shapely.Geometry
    crs: str | None


def shape_of(value: Any) -> Shape:
    """Return the shape of a geometry, GeoJSON, a file or a `__geo_interface__`. A collection gives its union."""
    if isinstance(value, shapely.Geometry):
        return Shape(value, None)
    if isinstance(value, str | os.PathLike):
        return _from_file(Path(value).expanduser())
    if isinstance(value, pd.DataFrame | pd.Series):
        return _collected(list(value.geometry), value.crs)
    return _from_geojson(getattr(value, "__geo_interface__", value))


def _from_file(path: Path) -> Shape:
    try:
        content = path.read_bytes()
        if content.startswith(b"PK\x03\x04"):
            return _from_zip(zipfile.ZipFile(io.BytesIO(content)), path.name)
        if re.match(LAYER_SIGNATURES, content, re.DOTALL):
            return _from_layer(read_layer(path, polygons=True))
        return _from_content(content)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"domain: cannot read {str(path)!r} as GeoJSON, GeoParquet, a shapefile or a GeoPackage: {error}"
        ) from None


def _from_zip(archive: zipfile.ZipFile, name: str) -> Shape:
    """Read the one map in an archive. Among several, it is the only one that has an area."""
    size = sum(member.file_size for member in archive.infolist())
    check_memory(f"Unpacking {name}", size / 8, "Unpack it, and give the region's own file.")
    shapes = {}
    for member in archive_members(archive):
        if member.lower().endswith((".shp", ".gpkg", ".fgb")):
            shapes[member] = _from_layer(read_packed_layer(with_sidecars(archive, member), polygons=True))
        elif member.lower().endswith((".geojson", ".json", ".parquet")):
            shapes[member] = _from_content(archive.read(member))
    regions = [member for member, found in shapes.items() if found.geometry.area > 0]
    if len(regions) != 1:
        held = f"the regions {some(regions)}" if regions else "no shapefile, GeoPackage or GeoJSON file of polygons"
        raise InputError(f"domain: {name} holds {held}. Unpack it, and give the region's own file.")
    return shapes[regions[0]]


def _from_layer(layer: Layer) -> Shape:
    return _collected(list(layer.table.geometry), layer.crs)


def _from_content(content: bytes) -> Shape:
    """Read GeoParquet, its Feather form, or GeoJSON."""
    if not content.startswith((b"PAR1", b"ARROW1")):
        # Only the coordinates are used, so names in a legacy code page do no harm.
        return _from_geojson(json.loads(content.decode(json.detect_encoding(content), errors="replace")))
    is_parquet = content.startswith(b"PAR1")
    schema = (
        parquet_schema(pyarrow.parquet.ParquetFile(pa.BufferReader(content)))
        if is_parquet
        else pa.ipc.open_file(content).schema
    )
    if not (fields := geometry_fields(schema)):
        raise ValueError("it has no column of geometries")
    name, field = next(iter(fields.items()))
    table = (pyarrow.parquet if is_parquet else pyarrow.feather).read_table(pa.BufferReader(content), columns=[name])
    return _collected(list(to_shapes(table[name], field.encoding)), field.crs)


def _from_geojson(document: Any) -> Shape:
    try:
        features = document["features"] if document["type"] == "FeatureCollection" else [document]
        shapes = [feature.get("geometry", feature) for feature in features]
        geometries = [None if each is None else shape(each) for each in shapes]
        crs = (document.get("crs") or {}).get("properties", {}).get("name")
    except RecursionError:
        raise InputError("domain nests its collections too deeply. List its polygons in one collection.") from None
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"domain is not a GeoJSON geometry, feature or collection: {error!r}") from None
    try:
        return _collected(geometries, crs)
    except InputError:
        warn(f"domain states the reference system {crs!r}, which is not known and is ignored.")
        return _collected(geometries, None)


def _collected(geometries: list[shapely.Geometry | None], crs: Any) -> Shape:
    crs, absent = crs and as_crs(crs), np.flatnonzero([each is None for each in geometries]) + 1
    if 0 < len(absent) < len(geometries):
        features = counted(len(absent), "feature")
        warn(f"domain has {features} without a geometry (number {some(absent)}), adding nothing to the region.")
    return Shape(shapely.GeometryCollection([each for each in geometries if each is not None]), crs)
