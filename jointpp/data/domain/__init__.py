"""Where points live: an interval of time or a region of the plane, behind one interface.

Points are arrays of shape (points,) on an interval and (points, 2) on a region.
"""

import os
from typing import Any

import numpy as np
import shapely

from jointpp.data.domain import dateline
from jointpp.data.domain.interval import Interval
from jointpp.data.domain.projection import TURN, converted, in_degrees
from jointpp.data.domain.region import Region, polygons_of
from jointpp.data.domain.sources import Shape, shape_of
from jointpp.errors import InputError

Domain = Interval | Region


def as_domain(value: Any) -> Domain:
    """The domain meant by (low, high), planar bounds, a shapely geometry, a GeoDataFrame, GeoJSON or a file."""
    found = stated_domain(value, False)
    return Region(found.geometry) if isinstance(found, Shape) else found


def stated_domain(value: Any, wraps: bool) -> Domain | Shape:
    """Return the domain that a user gave. With `wraps`, (170, -10, -170, 10) runs east across the date line."""
    if isinstance(value, Interval | Region):
        return value
    if isinstance(value, shapely.Geometry | str | os.PathLike | dict) or hasattr(value, "__geo_interface__"):
        return shape_of(value)
    try:
        bounds = np.array(value, dtype=float)
    except (TypeError, ValueError):
        bounds = np.empty(0)
    if bounds.shape == (4,):
        bounds = bounds.reshape(2, 2).T
    if bounds.shape not in {(2,), (2, 2)}:
        raise InputError(
            "domain must be (low, high), ((xmin, xmax), (ymin, ymax)), (xmin, ymin, xmax, ymax), a shapely polygon "
            f"or the path of a GeoJSON file, a shapefile or a GeoPackage; got {value!r}."
        )
    low, high = bounds.T
    if wraps and bounds.ndim == 2 and -TURN / 2 < high[0] < 0 < low[0] < TURN / 2 and low[1] < high[1]:
        halves = shapely.box([low[0], -TURN / 2], low[1], [TURN / 2, high[0]], high[1])
        return Shape(shapely.multipolygons(halves), None)
    if not (np.isfinite(bounds).all() and np.all(low < high)):
        raise InputError(f"domain needs finite limits, each lower one below its upper one; got {value!r}.")
    return Interval(float(low), float(high)) if bounds.ndim == 1 else Shape(shapely.box(*low, *high), None)


def region_in(shape: Shape, crs: str, points: np.ndarray) -> Region:
    """Return a region in these points' system. They also tell whether a very long edge crosses the date line."""
    geometry = converted(shape.geometry, shape.crs or crs, crs)
    if not in_degrees(crs):
        return Region(geometry, crs)
    polygons = list(polygons_of(geometry, "domain"))
    crossing = [dateline.short_way(polygon) for polygon in polygons]
    if crossing == polygons:
        return Region(geometry, crs)
    across = Region(shapely.GeometryCollection(crossing), crs, signed=True)
    plain = shapely.intersects_xy(shapely.GeometryCollection(polygons), *points.T).sum()
    return across if across.contains(points).sum() >= plain else Region(geometry, crs)


def enclosing(points: np.ndarray, crs: str | None = None) -> Domain:
    """The range of times, or the convex hull of places."""
    if points.ndim == 1 and len(points) and points.min() < points.max():
        return Interval(float(points.min()), float(points.max()))
    together = dateline.gathered(points) if crs and in_degrees(crs) else points
    if points.ndim == 2 and (hull := shapely.multipoints(together).convex_hull).area > 0:
        return Region(hull, crs, signed=together is not points and points[:, 0].min() < 0)
    raise InputError("The points span no interval or area, so no domain can be taken from them. Give domain.")
