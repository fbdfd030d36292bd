"""From a coordinate reference system to an equal-area plane in kilometres. pyproj is imported only if one is given."""

from typing import Any

import numpy as np
import shapely

from jointpp.errors import InputError

TURN = 360.0  # degrees
_SEGMENTS = 1000  # across a shape, so that its edges follow the curves that straight lines become
_TOLERANCE = 5e-7  # of a shape's size: vertices that move its outline less than this are dropped again


def as_crs(value: Any) -> str:
    """A reference system in any form that pyproj knows, as its code if it has one."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError:
        raise InputError(f"crs must be a reference system such as 'EPSG:4326'; got {value!r}.") from None
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(f"crs={value!r} is neither geographic nor projected, so it has no place on the Earth.")
    code = crs.to_authority(min_confidence=70 if str(value).startswith(("GEOGCS", "PROJCS")) else 100)
    return "EPSG:4326" if code == ("OGC", "CRS84") else ":".join(code) if code else crs.to_wkt()


def in_degrees(crs: str) -> bool:
    import pyproj

    return bool(pyproj.CRS(crs).is_geographic)


def within_area_of_use(points: np.ndarray, crs: str) -> bool | None:
    """Tell whether the middle of these points lies where a system is meant to be used; None if it names no area."""
    import pyproj

    if (area := pyproj.CRS(crs).area_of_use) is None:
        return None
    to_degrees = pyproj.Transformer.from_crs(crs, pyproj.CRS(crs).geodetic_crs, always_xy=True)
    longitude, latitude = to_degrees.transform(*np.median(points, axis=0))
    width = (area.east - area.west) % TURN or TURN
    return bool(area.south <= latitude <= area.north and (longitude - area.west) % TURN <= width)


def converted(shapes: Any, source: str, target: str) -> Any:
    """Geometries in another system. East comes first in both, and edges stay the lines that they were."""
    import pyproj

    if source == target:
        return shapes
    transform = pyproj.Transformer.from_crs(source, target, always_xy=True).transform

    def move(points: np.ndarray) -> np.ndarray:
        moved = np.column_stack(transform(*points.T))
        if not np.isfinite(moved).all():
            raise InputError(f"Some coordinates cannot be converted from {source} to {target}. Check both systems.")
        return moved

    return _mapped(shapes, move)


class Projection:
    """Lambert's azimuthal equal-area projection, around a point."""

    def __init__(self, crs: str, centre: tuple[float, float]) -> None:
        from pyproj import CRS, Transformer
        from pyproj.crs import ProjectedCRS
        from pyproj.crs.coordinate_operation import LambertAzimuthalEqualAreaConversion

        earth = CRS(crs).geodetic_crs
        longitude, latitude = Transformer.from_crs(crs, earth, always_xy=True).transform(*centre)
        if not (np.isfinite(longitude) and abs(latitude) <= 90):
            raise InputError(f"The coordinates around {centre} are not in {crs}. Check crs, and that east comes first.")
        conversion = LambertAzimuthalEqualAreaConversion(latitude, (longitude + TURN / 2) % TURN - TURN / 2)
        self._transformer = Transformer.from_crs(crs, ProjectedCRS(conversion, geodetic_crs=earth), always_xy=True)

    def forward(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack(self._transformer.transform(*points.T)) / 1000

    def inverse(self, places: np.ndarray) -> np.ndarray:
        east, north = 1000 * places.T
        return np.column_stack(self._transformer.transform(east, north, direction="INVERSE"))

    def of_shapes(self, shapes: Any) -> Any:
        """Project geometries. Around a pole an outline folds onto itself, and is mended."""
        return shapely.make_valid(_mapped(shapes, self.forward), method="structure", keep_collapsed=False)


def extent(shapes: Any) -> Any:
    """The diagonal of each geometry's bounding box."""
    bounds = shapely.bounds(shapes)
    return np.hypot(bounds[..., 2] - bounds[..., 0], bounds[..., 3] - bounds[..., 1])


def _mapped(shapes: Any, move: Any) -> Any:
    dense = shapely.segmentize(shapes, np.fmax(extent(shapes) / _SEGMENTS, 1e-300))
    moved = shapely.transform(dense, move)
    width = 20 * shapely.area(moved) / np.fmax(shapely.length(moved), 1e-300)  # which is less only for a thin shape
    return shapely.simplify(moved, np.fmax(_TOLERANCE * np.fmin(extent(moved), width), 0))
