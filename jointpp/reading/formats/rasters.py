"""Read the part of a GeoTIFF that covers a region, on a grid in the region's own coordinates."""

import math
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from jointpp.data.domain import Region
from jointpp.data.domain.dateline import east_of
from jointpp.data.domain.projection import TURN, extent
from jointpp.errors import InputError
from jointpp.reading.columns.codes import without_missing_codes
from jointpp.reading.grids import MOST_CELLS, middles

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FINER = 2  # cells along each axis for one of a raster that has to be converted to another system
_TILE = 512  # cells along each axis that are read at once
_CACHE = 64 * 2**20  # bytes of the file that GDAL may keep, where its default is a share of all the memory
_PLACES, _NUDGE = 101, 1e-5  # at which the cells' size is measured, and by what share of the region's size


def is_raster(path: Path) -> bool:
    """Return whether a file is a TIFF, to judge by its first bytes."""
    try:
        with path.open("rb") as file:
            return file.read(4) in _SIGNATURES
    except OSError as error:
        raise InputError(f"Cannot read the map {str(path)!r}: {error.strerror}.") from None


def read_raster(
    path: Path, region: Region, is_numeric: bool, notes: list[str]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the edges of the cells along x and y, and the value in each, with NaN where the file has none."""
    try:
        import rasterio
    except ImportError:
        raise InputError(f'Reading {path.name} needs rasterio. Install it with pip install "jointpp[geo]".') from None

    if not is_raster(path):
        raise InputError(f"{path.name} is not a GeoTIFF. Give a table of cells as maps= itself, and not in a dict.")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(GDAL_CACHEMAX=_CACHE),
            rasterio.open(path.resolve(), driver="GTiff") as raster,
        ):
            if raster.count != 1:
                raise InputError(f"{path.name} has {raster.count} bands. Save each as a file of its own.")
            if raster.transform.is_identity:
                raise InputError(f"{path.name} is a plain picture, which does not say where its cells lie.")
            edges, values = _covering(raster, region, path.name, notes)
            values = without_missing_codes(values, path.name, notes) if is_numeric else values
            return edges, values * raster.scales[0] + raster.offsets[0]
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError) as error:
        raise InputError(f"Cannot read {path.name} as a GeoTIFF: {error.__cause__ or error}") from None


def _covering(raster: Any, region: Region, name: str, notes: list[str]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the edges of a grid over the region, and the value of the raster's cell at the centre of each."""
    locator, bounds = _Locator(raster, region), np.reshape(region.geometry.bounds, (2, 2)).T
    if locator.is_aligned:
        grid = raster.transform
        origin, steps = np.array([grid.c, grid.f]), np.abs([grid.a, grid.e])
        if locator.west is not None:  # the cells are laid out on the region's own turn of the Earth
            origin[0] += TURN * math.floor((bounds[0].mean() - locator.west) / TURN)
    else:
        origin, steps = bounds[:, 0], locator.cell_sides(region) / _FINER
        notes.append(
            f"{name} was converted to the points' coordinates, which may move a cell's edge by a quarter of it."
        )
    if np.prod(np.ptp(bounds, axis=1) / steps) > MOST_CELLS:
        raise InputError(
            f"{name} has over {MOST_CELLS // (1 if locator.is_aligned else _FINER**2):,} cells in the region, which is "
            "the limit. Use a coarser raster, and check that it has the points' units."
        )
    edges = tuple(
        start + step * np.arange(math.floor((low - start) / step) - 1, math.ceil((high - start) / step) + 2)
        for (low, high), start, step in zip(bounds, origin, steps, strict=True)
    )
    values = np.empty([len(axis) - 1 for axis in edges])
    for y, x in product(*(range(0, size, _TILE) for size in values.shape[::-1])):
        centres = middles((edges[0][x : x + _TILE + 1], edges[1][y : y + _TILE + 1]))
        found = _values_at(raster, locator.positions(centres.reshape(-1, 2)))
        values[x : x + _TILE, y : y + _TILE] = found.reshape(centres.shape[:2])
    if np.isnan(values).all():
        raise InputError(
            f"{name} has no value anywhere in the domain, {region}. It spans {tuple(raster.bounds)} in "
            f"{raster.crs or 'no stated system'}. If the points are in another system, state theirs with crs=."
        )
    return edges, values


class _Locator:
    """Finds a region's points in a raster. Where either states no reference system, it has the other's."""

    def __init__(self, raster: Any, region: Region) -> None:
        from pyproj import CRS, Transformer

        self._to_cells, self._transformer = ~raster.transform, None
        if raster.crs and region.crs and not CRS(region.crs).equals(raster.crs.to_wkt(), ignore_axis_order=True):
            self._transformer = Transformer.from_crs(region.crs, raster.crs.to_wkt(), always_xy=True)
        self.is_aligned = self._transformer is None and raster.transform.b == raster.transform.d == 0
        in_degrees = raster.crs.is_geographic if raster.crs else region.in_degrees
        self.west = min(raster.bounds.left, raster.bounds.right) if in_degrees else None

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Return the column and the row of each point, with their fractions, or NaN where it cannot be converted."""
        if self._transformer is not None:
            points = np.column_stack(self._transformer.transform(*points.T))
            points[np.isinf(points)] = np.nan
        return np.column_stack(self._to_cells * tuple((points if self.west is None else east_of(self.west, points)).T))

    def cell_sides(self, region: Region) -> np.ndarray:
        """Return how far along each of the region's axes it typically takes to cross one of the raster's cells."""
        places, nudge = region.sample(_PLACES, np.random.default_rng(0)), _NUDGE * extent(region.geometry)
        moves = [self.positions(places + nudge * axis) - self.positions(places) for axis in np.eye(2)]
        return np.nan_to_num(nudge / np.nanmedian(np.linalg.norm(moves, axis=-1), axis=1), nan=nudge / _NUDGE)


def _values_at(raster: Any, positions: np.ndarray) -> np.ndarray:
    """Return the raster's values at these columns and rows, by reading only the windows around them."""
    values = np.full(len(positions), np.nan)
    inside = ((positions >= 0) & (positions < [raster.width, raster.height])).all(1)
    is_left = positions[:, 0] < raster.width / 2  # a region may lie at both ends of a raster of the world
    for rows in filter(np.any, (inside & is_left, inside & ~is_left)):
        cells = positions[rows].astype(int)[:, ::-1]
        first, last = cells.min(0), cells.max(0)
        window = raster.read(1, window=tuple(zip(first, last + 1, strict=True)), masked=True)
        values[rows] = window[tuple((cells - first).T)].astype(float).filled(np.nan)
    return np.where(np.isinf(values), np.nan, values)
