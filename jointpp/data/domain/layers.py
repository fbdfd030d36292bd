"""Read shapefiles, GeoPackages and FlatGeobuf files, from the disk or from a zip archive."""

import tempfile
import warnings
import zipfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pandas as pd
import shapely

from jointpp.data.domain.projection import as_crs
from jointpp.errors import InputError, some

_SUFFIXES = {b"\0\0\x27\x0a": ".shp", b"SQLi": ".gpkg", b"fgb\x03": ".fgb"}  # by a file's first four bytes
LAYER_SIGNATURES = rb"\0\0\x27\x0a|SQLite format 3\0.{52}GP|fgb\x03fgb"
_SIDECARS = (".dbf", ".shx", ".prj", ".cpg")  # the rest of a shapefile
_EXTRAS = (".sbn", ".sbx", ".qix", ".qpj", ".qmd", ".xml", ".shp.xml")  # its indexes and descriptions


class Layer(NamedTuple):
    """A table with a column `geometry`, and the reference system that its file states."""

    table: pd.DataFrame
    crs: str | None


def read_layer(path: Path, layer: str | None = None, polygons: bool = False) -> Layer:
    """Read the layer that is named, or else the file's only layer, or with `polygons` its only layer of those."""
    try:
        import pyogrio.raw
    except ImportError:
        raise InputError(f"{path.name} needs pyogrio: install jointpp with its geo extra.") from None
    try:
        kinds = {name: kind for name, kind in pyogrio.list_layers(path) if kind is not None}
        layers = [name for name, kind in kinds.items() if polygons and "Polygon" in kind] or list(kinds)
        if layer is None and len(layers) != 1:
            remedy = "Pass one" if polygons else "Choose one with sheet=, or pass it"
            raise InputError(f"{path.name} has the layers {some(layers)}. {remedy} as a GeoDataFrame.")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of heights and measures, which go unused
            facts, _, shapes, columns = pyogrio.raw.read(path, layer=layer or layers[0], force_2d=True)
        table = pd.DataFrame(dict(zip(facts["fields"], columns, strict=True)) | {"geometry": shapely.from_wkb(shapes)})
    except (RuntimeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"Cannot read {path.name} as a shapefile or a GeoPackage: {error}") from None
    return Layer(table, facts["crs"] and as_crs(facts["crs"]))


def read_packed_layer(files: dict[str, bytes], layer: str | None = None, polygons: bool = False) -> Layer:
    """Read a layer from files that are held in memory, by name. The first is the main file."""
    (name, content), *sidecars = files.items()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, PurePosixPath(name.replace("\\", "/")).stem + _SUFFIXES.get(content[:4], ".shp"))
        path.write_bytes(content)
        for sidecar, data in sidecars:
            path.with_suffix(PurePosixPath(sidecar).suffix.lower()).write_bytes(data)
        return read_layer(path, layer, polygons)


def archive_members(archive: zipfile.ZipFile) -> list[str]:
    """List an archive's files, less the hidden ones that macOS adds. A shapefile is listed once, by its .shp."""
    names = [member.filename for member in archive.infolist() if not member.is_dir()]
    stems = [name.lower().removesuffix(".shp") for name in names if name.lower().endswith(".shp")]
    parts = {stem + suffix for stem in stems for suffix in (*_SIDECARS, *_EXTRAS)}
    return [name for name in names if not PurePosixPath(name).name.startswith(".") and name.lower() not in parts]


def with_sidecars(archive: zipfile.ZipFile, member: str) -> dict[str, bytes]:
    """Unpack one file of an archive and, if it is a shapefile, the files that belong to it."""
    parts = [member.lower().removesuffix(".shp") + suffix for suffix in _SIDECARS]
    return {name: archive.read(name) for name in (member, *(n for n in archive.namelist() if n.lower() in parts))}
