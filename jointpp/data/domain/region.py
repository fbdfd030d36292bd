"""A region of the plane or of the Earth, with any number of parts and holes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from shapely.geometry import mapping, shape

from jointpp.data.domain import dateline
from jointpp.data.domain.cubature import Cells, tiling
from jointpp.data.domain.projection import TURN, Projection, extent, in_degrees
from jointpp.errors import InputError, counted, some

ROUNDING = 1e-6  # of the region's size: a point no further outside than this is on the boundary


class Region:
    """A valid polygon or multipolygon, boundary included.

    `geometry`, and all points that go in or come out, are in the user's coordinates. `plane`, `bounds` and `measure`
    are in those that the bases work in: the same, or with a `crs` kilometres in an equal-area projection.
    """

    dimension = 2
    order = 4  # the likelihood's rule is exact to degree 2 order - 1 in each cell

    def __init__(self, geometry: shapely.Geometry, crs: str | None = None, signed: bool | None = None) -> None:
        """`signed` is whether longitudes past 180 are given back as negative: by default, if some had to be moved."""
        polygons = valid_polygons(geometry, "domain")
        self.crs, self.in_degrees = crs, crs is not None and in_degrees(crs)
        together = dateline.joined(polygons) if self.in_degrees else polygons
        self.signed = together is not polygons if signed is None else signed
        # In normal form, equal regions get the same triangles and so the same quadrature nodes.
        self.geometry = self.plane = shapely.normalize(shapely.force_2d(shapely.union_all(together)))
        west, south, east, north = self.geometry.bounds
        if self.in_degrees and (max(-south, north) > 90 or east - west > TURN):
            raise InputError(
                f"crs={crs!r} is in degrees, but the region spans [{west:g}, {east:g}] x [{south:g}, {north:g}]. "
                "Check crs, and that longitude comes first."
            )
        self._projection = None if crs is None else Projection(crs, self.geometry.centroid.coords[0])
        if self._projection is not None:
            if self.in_degrees and self.geometry.contains(shapely.Point(self.unwrapped(self._antipode())[0])):
                raise InputError("The region reaches round the Earth, so no plane can hold it. Fit it in parts.")
            self.plane = shapely.normalize(self._projection.of_shapes(self.geometry))
        self.measure: float = self.plane.area
        self.bounds = np.reshape(self.plane.bounds, (2, 2)).T

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Region) and self.crs == other.crs and bool(self.geometry.equals(other.geometry))

    def __hash__(self) -> int:
        return hash(self.geometry.bounds)

    def __repr__(self) -> str:
        left, bottom, right, top = self.geometry.bounds
        box = f"[{left:.7g}, {right:.7g}] x [{bottom:.7g}, {top:.7g}]"
        if self.crs is None:
            return f"a region of area {self.measure:.6g} within {box}"
        return f"a region of {self.measure:,.6g} km² within {box} of {self.crs if len(self.crs) < 30 else 'its crs'}"

    def unwrapped(self, points: np.ndarray) -> np.ndarray:
        """Return these points with their longitudes on the same turn as those of the region's `geometry`."""
        west, _, east, _ = self.geometry.bounds
        return dateline.east_of((west + east - TURN) / 2, points) if self.in_degrees and east - west < TURN else points

    def project(self, points: np.ndarray) -> np.ndarray:
        return points if self._projection is None else self._projection.forward(points)

    def unproject(self, places: np.ndarray) -> np.ndarray:
        if self._projection is None:
            return places
        points = self._projection.inverse(places)
        return points if self.signed else self.unwrapped(points)

    def project_shapes(self, shapes: np.ndarray) -> np.ndarray:
        return shapes if self._projection is None else self._projection.of_shapes(shapes)

    def contains(self, points: np.ndarray) -> np.ndarray:
        return near(self.geometry, self.unwrapped(points), ROUNDING * extent(self.geometry))

    def quadrature(self, breaks: Cells, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes inside the region and positive weights, on triangles or the grid between each axis's breaks."""
        tiles = tiling(self.plane, breaks, order)
        return self.unproject(tiles.nodes.copy()), tiles.weights.copy()

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        found = np.empty((0, 2))
        while len(found) < count:
            tried = rng.uniform(self.bounds[:, 0], self.bounds[:, 1], size=(count + 64, 2))
            found = np.concatenate([found, self._inside(tried)])
        return found[:count]

    def grid(self, count: int) -> np.ndarray:
        """About `count` evenly spread points."""
        spacing = np.sqrt(self.measure / count)
        axes = [np.arange(low + min(spacing, high - low) / 2, high, spacing) for low, high in self.bounds]
        return self._inside(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2))

    def to_json(self) -> Any:
        return mapping(self.geometry) | ({} if self.crs is None else {"system": self.crs, "signed": self.signed})

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Region":
        return cls(shape(document), document.get("system"), document.get("signed"))

    def _inside(self, places: np.ndarray) -> np.ndarray:
        shapely.prepare(self.plane)
        points = self.unproject(places[shapely.intersects_xy(self.plane, *places.T)])
        return points if self.crs is None else points[self.contains(points)]

    def _antipode(self) -> np.ndarray:
        longitude, latitude = self.geometry.centroid.coords[0]
        return np.array([[longitude + TURN / 2 - 1e-6, -latitude]])


def near(shapes: Any, points: np.ndarray, distance: float) -> np.ndarray:
    """Whether each point is in its geometry, or within this distance of it."""
    shapely.prepare(shapes)
    inside = shapely.intersects_xy(shapes, *points.T)
    rest = np.flatnonzero(~inside & np.isfinite(points).all(axis=1))
    inside[rest] = shapely.dwithin(shapes[rest] if np.ndim(shapes) else shapes, shapely.points(points[rest]), distance)
    return inside


def valid_polygons(geometry: shapely.Geometry, name: str) -> list[shapely.Polygon]:
    polygons = list(polygons_of(geometry, name))
    if faults := [shapely.is_valid_reason(polygon) for polygon in polygons if not polygon.is_valid]:
        raise InputError(
            f"The {name} has {counted(len(faults), 'invalid polygon')}: {some(faults)}. A boundary must not cross "
            "itself. Correct the vertices there, or repair it with shapely.make_valid and check the result."
        )
    if not polygons:
        raise InputError(f"The {name} is empty: it needs at least one polygon.")
    return polygons


def polygons_of(geometry: shapely.Geometry, name: str) -> Iterator[shapely.Polygon]:
    if geometry.is_empty:
        return
    if isinstance(geometry, shapely.Polygon):
        yield geometry
    elif isinstance(geometry, shapely.MultiPolygon | shapely.GeometryCollection):
        for part in geometry.geoms:
            yield from polygons_of(part, name)
    else:
        raise InputError(f"A region is made of polygons, but the {name} holds a {geometry.geom_type}. Remove it.")
