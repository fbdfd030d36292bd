"""Each subject's own part of a region: an array of geometries, in the user's coordinates."""

from functools import lru_cache

import numpy as np
import shapely

from jointpp.data.domain.cubature import polygon_parts
from jointpp.data.domain.projection import TURN
from jointpp.data.domain.region import Region

_SIDE = 40  # of the grid on one window


def placed(region: Region, windows: np.ndarray) -> np.ndarray:
    """Return the windows with their longitudes on the same turn as the region's."""
    if not region.in_degrees:
        return windows
    windows, (parts, whose) = windows.copy(), polygon_parts(windows)
    middles = shapely.get_coordinates(shapely.centroid(parts))
    turns = np.round((region.unwrapped(middles) - middles) / TURN) * TURN
    for at in np.unique(whose[turns[:, 0] != 0]):
        moved = [shapely.transform(parts[k], turns[k].__add__) for k in np.flatnonzero(whose == at)]
        windows[at] = shapely.union_all(moved)
    return windows


def in_plane(region: Region, windows: np.ndarray) -> np.ndarray:
    return windows if region.crs is None else np.array([_projected(region, window) for window in windows], object)


@lru_cache(maxsize=2**15)
def _projected(region: Region, window: shapely.Geometry) -> shapely.Geometry:
    return region.project_shapes(np.array([window], object))[0]


def window_grid(window: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The middles of an even grid on a window's bounding box, (side², 2), and the area that each stands for."""
    low, high = np.reshape(window.bounds, (2, 2))
    places = low + (np.indices((_SIDE, _SIDE)).reshape(2, -1).T + 0.5) / _SIDE * (high - low)
    inside = shapely.intersects_xy(window, *places.T)
    return places, inside * window.area / max(inside.sum(), 1)
