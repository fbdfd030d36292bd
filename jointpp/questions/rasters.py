"""A map of estimates on a regular grid, as the bytes of a GeoTIFF."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jointpp.data.domain import Region
from jointpp.data.maps import mapped
from jointpp.errors import InputError, warn
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.reading.grids import MOST_CELLS, middles

_ALONG = 200  # cells along the region's longer side, by default
_MOST_OF_A_MAP = 250_000  # cells, up to which the grid is by default that of a covariate's map
_BLOCK = 20_000  # cells whose estimates are found at once


def geotiff(model: JointModel, cell: Any, bands_at: Callable[[np.ndarray], pd.DataFrame]) -> bytes:
    """Return a file with a band for each column that `bands_at` gives at the cells' centres, and NaN off the region."""
    if not isinstance(region := model.basis.domain, Region):
        raise InputError("A map needs points in the plane, and these are in time. Use means or predict.")
    try:
        import rasterio
    except ImportError:
        raise InputError('Writing a GeoTIFF needs rasterio. Install it with pip install "jointpp[geo]".') from None

    xs, ys = edges = _edges(model, region, cell)
    centres = middles(edges).reshape(-1, 2)
    inside = shapely.intersects_xy(region.geometry, *centres.T) & mapped(model.maps, centres)
    if not inside.any():
        raise InputError(f"With cell={cell!r}, no cell has its centre in {region}. Give a smaller one.")
    bands = pd.concat(map(bands_at, np.array_split(centres[inside], inside.sum() // _BLOCK + 1)))
    values = np.full((bands.shape[1], len(centres)), np.nan, "float32")
    values[:, inside] = bands.to_numpy().T
    if region.crs is None:
        warn("The events were read without crs, so the file does not say where on the Earth its coordinates are.")
    layout = {"width": len(xs) - 1, "height": len(ys) - 1, "count": len(values), "dtype": "float32", "nodata": np.nan}
    transform = rasterio.Affine(xs[1] - xs[0], 0, xs[0], 0, ys[0] - ys[1], ys[-1])
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", crs=region.crs, transform=transform, compress="deflate", **layout) as file:
            file.write(values.reshape(-1, len(xs) - 1, len(ys) - 1).transpose(0, 2, 1)[:, ::-1])
            file.descriptions = tuple(bands.columns)
        return bytes(memory.read())


def _edges(model: JointModel, region: Region, cell: Any) -> tuple[np.ndarray, ...]:
    """Return the edges of cells that cover the region, along each axis."""
    low, high = np.reshape(region.geometry.bounds, (2, 2))
    origin, sides = low, np.full(2, (high - low).max() / _ALONG)
    if cell is not None:
        if isinstance(cell, bool) or not isinstance(cell, numbers.Real) or not 0 < float(cell) < math.inf:
            raise InputError(f"cell must be the side of a cell, in the points' own unit; got {cell!r}.")
        origin, sides = np.zeros(2), np.full(2, float(cell))
        if np.prod((high - low) / sides) > MOST_CELLS:
            raise InputError(f"cell={cell!r} gives over {MOST_CELLS:,} cells in {region}. It is in the points' unit.")
    elif charts := [chart for chart in model.maps if chart.values.size <= _MOST_OF_A_MAP]:
        finest = min(charts, key=lambda chart: chart.edges[0][1] - chart.edges[0][0])
        origin, sides = np.transpose([(axis[0], np.diff(axis).mean()) for axis in finest.edges])
    first, last = np.floor((low - origin) / sides + 1e-6), np.ceil((high - origin) / sides - 1e-6)
    return tuple(origin[axis] + sides[axis] * np.arange(first[axis], last[axis] + 1) for axis in range(2))


def bands_of_means(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table of `means` at some places into one with a column for each group, such as "year = 2004: se"."""
    if not (names := table.index.names[:-2]):
        return table
    bands: dict[str, np.ndarray] = {}
    for values, rows in table.groupby(level=list(range(len(names))), sort=False):
        group = ", ".join(
            f"{name} = {value}" for name, value in zip(names, np.ravel(np.array(values, object)), strict=True)
        )
        bands |= {f"{group}: {name}": column.to_numpy() for name, column in rows.items()}
    return pd.DataFrame(bands)


def bands_of_subject(table: pd.DataFrame, named: Mapping[str | None, Sequence[Part]]) -> pd.DataFrame:
    """Return the estimates of these parts with their limits, from one subject's table of `predict`."""
    bands = {}
    for label, (part, *_) in named.items():
        rows = table[table.variable == (part.names.label or table.variable[0])] if "variable" in table else table
        for name, suffix in (("estimate", ""), ("lower", "_lower"), ("upper", "_upper")):
            bands[name if label is None else f"variable = {label}: {name}"] = rows[part.names.kind + suffix].to_numpy()
    return pd.DataFrame(bands)
