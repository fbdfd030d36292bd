"""Where points live: an interval of time or a region of the plane, behind one interface.

Points are arrays of shape (points,) on an interval and (points, 2) on a region.
"""

import os
from typing import Any

import numpy as np
import shapely

from jointpp.domain.interval import Interval
from jointpp.domain.region import Region
from jointpp.errors import InputError

Domain = Interval | Region


def as_domain(value: Any) -> Domain:
    """The domain meant by (low, high), planar bounds, a shapely geometry, GeoJSON or a path to it."""
    if isinstance(value, Interval | Region):
        return value
    if isinstance(value, shapely.Geometry):
        return Region(value)
    if isinstance(value, str | os.PathLike):
        return Region.from_file(value)
    if isinstance(value, dict) or hasattr(value, "__geo_interface__"):
        return Region.from_geojson(getattr(value, "__geo_interface__", value))
    try:
        bounds = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        bounds = np.empty(0)
    if bounds.shape == (4,):
        bounds = bounds.reshape(2, 2).T
    if bounds.shape not in {(2,), (2, 2)}:
        raise InputError(
            "domain must be (low, high), ((xmin, xmax), (ymin, ymax)), (xmin, ymin, xmax, ymax), a shapely polygon "
            f"or the path of a GeoJSON file; got {value!r}."
        )
    low, high = bounds.T
    if not (np.isfinite(bounds).all() and np.all(low < high)):
        raise InputError(f"domain needs finite limits, each lower one below its upper one; got {value!r}.")
    return Interval(float(low), float(high)) if bounds.ndim == 1 else Region(shapely.box(*low, *high))


def enclosing(points: np.ndarray) -> Domain:
    """The range of times, or the convex hull of places."""
    if points.ndim == 1 and len(points) and points.min() < points.max():
        return Interval(float(points.min()), float(points.max()))
    if points.ndim == 2 and (hull := shapely.multipoints(points).convex_hull).area > 0:
        return Region(hull)
    raise InputError("The points span no interval or area, so no domain can be taken from them. Give domain.")
