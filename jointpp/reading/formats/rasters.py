"""Read the part of a GeoTIFF that covers a region, on a grid in the region's own coordinates."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jointpp.data.domain import Region
from jointpp.errors import InputError
from jointpp.reading.grids import MOST_CELLS

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FINER = 2  # cells along each axis for one of a raster that has to be converted to another system


def is_raster(path: Path) -> bool:
    """Return whether a file is a TIFF, to judge by its first bytes."""
    try:
        with path.open("rb") as file:
            return file.read(4) in _SIGNATURES
    except OSError as error:
        raise InputError(f"Cannot read the map {str(path)!r}: {error.strerror}.") from None


def read_raster(path: Path, region: Region, notes: list[str]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the edges of the cells along x and y, and the value in each, with NaN where the file has none."""
    try:
        import rasterio
    except ImportError:
        raise InputError(f'Reading {path.name} needs rasterio. Install it with pip install "jointpp[geo]".') from None

    if not is_raster(path):
        raise InputError(f"{path.name} is not a GeoTIFF. Give a table of cells as maps= itself, and not in a dict.")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path.resolve(), driver="GTiff") as raster:
            if raster.count != 1:
                raise InputError(f"{path.name} has {raster.count} bands. Save each as a file of its own.")
            if raster.transform.is_identity:
                raise InputError(f"{path.name} is a plain picture, which does not say where its cells lie.")
            edges, values = _covering(raster, region, path.name, notes)
            return edges, values * raster.scales[0] + raster.offsets[0]
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError) as error:
        raise InputError(f"Cannot read {path.name} as a GeoTIFF: {error.__cause__ or error}") from None


def _covering(raster: Any, region: Region, name: str, notes: list[str]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    from rasterio import Affine, warp, windows
    from rasterio.crs import CRS
    from rasterio.vrt import WarpedVRT

    grid, bounds = raster.transform, np.reshape(region.geometry.bounds, (2, 2)).T
    target = CRS.from_user_input(region.crs) if region.crs and raster.crs else raster.crs
    if converted := target != raster.crs or not grid.is_rectilinear:
        grid = warp.calculate_default_transform(raster.crs, target, raster.width, raster.height, *raster.bounds)[0]
        grid *= Affine.scale(1 / _FINER)
        notes.append(
            f"{name} was converted to the points' coordinates, which may move a cell's edge by a quarter of it."
        )
    if np.ptp(bounds, axis=1).prod() > MOST_CELLS * abs(grid.a * grid.e):
        raise InputError(
            f"{name} has over {MOST_CELLS:,} cells in the region, which is the limit. Use a coarser raster, and check "
            "that it has the points' units."
        )
    # The positions in the grid of the cells around the region, which may lie outside the file.
    limits = (bounds[0] - grid.c) / grid.a, (bounds[1] - grid.f) / grid.e
    columns, rows = (np.arange(math.floor(span.min()) - 1, math.ceil(span.max()) + 2) for span in limits)
    width, height = len(columns) - 1, len(rows) - 1
    if converted:
        placed = grid * Affine.translation(columns[0], rows[0])
        shape = {"width": width, "height": height}
        with WarpedVRT(raster, crs=target, transform=placed, dtype="float64", nodata=np.nan, **shape) as view:
            values = view.read(1, masked=True)
    else:
        values = raster.read(1, window=windows.Window(columns[0], rows[0], width, height), boundless=True, masked=True)
    values = values.astype(float).filled(np.nan).T
    if np.isnan(values).all():
        raise InputError(
            f"{name} has no value anywhere in the domain, {region}. It spans {tuple(raster.bounds)} in "
            f"{raster.crs or 'no stated system'}. If the points are in another system, state theirs with crs=."
        )
    xs, ys = (slice(None, None, 1 if step > 0 else -1) for step in (grid.a, grid.e))
    edges = (grid.c + grid.a * columns)[xs], (grid.f + grid.e * rows)[ys]
    return edges, np.where(np.isinf(values), np.nan, values)[xs, ys]
