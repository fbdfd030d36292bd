"""Shapes from GeoJSON, shapefiles, GeoPackages and GeoDataFrames, each with the reference system that it states."""

import json
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import shape

from jointpp.domain.projection import as_crs
from jointpp.errors import InputError, counted, some

LAYER_SIGNATURES = rb"\0\0\x27\x0a|SQLite format 3\0.{52}GP"  # a shapefile, and a GeoPackage


class Shape(NamedTuple):
    geometry: shapely.Geometry
    crs: str | None


def shape_of(value: Any) -> Shape:
    """From a geometry, GeoJSON, a file, or anything with `__geo_interface__`. A collection stands for its union."""
    if isinstance(value, shapely.Geometry):
        return Shape(value, None)
    if isinstance(value, str | os.PathLike):
        return _from_file(Path(value).expanduser())
    if isinstance(value, pd.DataFrame | pd.Series):
        return _collected(list(value.geometry), value.crs)
    return _from_geojson(getattr(value, "__geo_interface__", value))


def read_layer(path: Path, layer: str | None = None) -> tuple[pd.DataFrame, str | None]:
    """A shapefile's or a GeoPackage's table, with a column `geometry`, and its system."""
    try:
        import pyogrio.raw
    except ImportError:
        raise InputError(f"{path.name} needs pyogrio: install jointpp with its geo extra.") from None
    try:
        layers = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
        if layer is None and len(layers) != 1:
            raise InputError(
                f"{path.name} has the layers {some(layers)}. Choose one with sheet=, or pass it as a GeoDataFrame."
            )
        facts, _, shapes, columns = pyogrio.raw.read(path, layer=layer or layers[0], force_2d=True)
        table = pd.DataFrame(dict(zip(facts["fields"], columns, strict=True)) | {"geometry": shapely.from_wkb(shapes)})
    except (RuntimeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"Cannot read {str(path)!r} as a shapefile or a GeoPackage: {error}") from None
    return table, facts["crs"] and as_crs(facts["crs"])


def _from_file(path: Path) -> Shape:
    try:
        content = path.read_bytes()
        # Only the coordinates are used, so names in a legacy code page do no harm.
        if not content.startswith((b"\0\0\x27\x0a", b"SQLite format 3\0", b"PK\x03\x04")):
            return _from_geojson(json.loads(content.decode(json.detect_encoding(content), errors="replace")))
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"domain: cannot read {str(path)!r} as GeoJSON, a shapefile or a GeoPackage: {error}"
        ) from None
    table, crs = read_layer(path)
    return _collected(list(table.geometry), crs)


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
        warnings.warn(f"domain states the reference system {crs!r}, which is not known and is ignored.", stacklevel=2)
        return _collected(geometries, None)


def _collected(geometries: list[shapely.Geometry | None], crs: Any) -> Shape:
    crs, absent = crs and as_crs(crs), np.flatnonzero([each is None for each in geometries]) + 1
    if 0 < len(absent) < len(geometries):
        warnings.warn(
            f"domain has {counted(len(absent), 'feature')} without a geometry (number {some(absent)}), adding "
            "nothing to the region.",
            stacklevel=2,
        )
    return Shape(shapely.GeometryCollection([each for each in geometries if each is not None]), crs)
