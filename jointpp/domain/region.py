"""A region of the plane, with any number of parts and holes."""

import json
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import mapping, shape

from jointpp.domain.cubature import region_rule
from jointpp.errors import InputError, counted, some


class Region:
    """A valid polygon or multipolygon, boundary included. Coordinates are planar."""

    dimension = 2
    order = 4  # the likelihood's rule is exact to degree 2 order - 1 in each cell

    def __init__(self, geometry: shapely.Geometry) -> None:
        polygons = list(_polygons(geometry))
        faults = [shapely.is_valid_reason(polygon) for polygon in polygons if not polygon.is_valid]
        if faults:
            raise InputError(
                f"The region has {counted(len(faults), 'invalid polygon')}: {some(faults)}. A boundary must not cross "
                "itself. Correct the vertices there, or repair it with shapely.make_valid and check the result."
            )
        if not polygons:
            raise InputError("The region is empty: domain needs at least one polygon.")
        # In normal form, equal regions get the same triangles and so the same quadrature nodes.
        self.geometry = shapely.normalize(shapely.force_2d(shapely.union_all(polygons)))
        self.measure: float = self.geometry.area
        self.bounds = np.reshape(self.geometry.bounds, (2, 2)).T

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Region":
        try:
            content = Path(path).expanduser().read_bytes()
            # Only the coordinates are used, so names in a legacy code page do no harm.
            document = json.loads(content.decode(json.detect_encoding(content), errors="replace"))
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(f"domain: cannot read {os.fspath(path)!r} as a GeoJSON file in UTF-8: {error}") from None
        return cls.from_geojson(document)

    @classmethod
    def from_geojson(cls, document: Any) -> "Region":
        """From a geometry, a feature or a collection of either; a collection stands for its union."""
        try:
            features = document["features"] if document["type"] == "FeatureCollection" else [document]
            shapes = [feature.get("geometry", feature) for feature in features]
            geometry = shapely.GeometryCollection([shape(each) for each in shapes if each is not None])
        except RecursionError:
            raise InputError("domain nests its collections too deeply. List its polygons in one collection.") from None
        except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(f"domain is not a GeoJSON geometry, feature or collection: {error!r}") from None
        region = cls(geometry)
        if absent := [number for number, each in enumerate(shapes, 1) if each is None]:
            warnings.warn(
                f"domain has {counted(len(absent), 'feature')} without a geometry (number {some(absent)}), adding "
                "nothing to the region.",
                stacklevel=2,
            )
        return region

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Region) and bool(self.geometry.equals(other.geometry))

    def __hash__(self) -> int:
        return hash(self.geometry.bounds)

    def __repr__(self) -> str:
        (left, right), (bottom, top) = self.bounds
        return f"a region of area {self.measure:.6g} within [{left:.7g}, {right:.7g}] x [{bottom:.7g}, {top:.7g}]"

    def contains(self, points: np.ndarray) -> np.ndarray:
        shapely.prepare(self.geometry)
        return shapely.intersects_xy(self.geometry, points[:, 0], points[:, 1])

    def quadrature(self, breaks: Sequence[np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes inside the region and positive weights, on the grid of cells between each axis's breaks."""
        nodes, weights = region_rule(self.geometry, tuple(breaks[0]), tuple(breaks[1]), order)
        return nodes.copy(), weights.copy()

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        found = np.empty((0, 2))
        while len(found) < count:
            tried = rng.uniform(self.bounds[:, 0], self.bounds[:, 1], size=(count + 64, 2))
            found = np.concatenate([found, tried[self.contains(tried)]])
        return found[:count]

    def grid(self, count: int) -> np.ndarray:
        """About `count` evenly spread points."""
        spacing = np.sqrt(self.measure / count)
        axes = [np.arange(low + min(spacing, high - low) / 2, high, spacing) for low, high in self.bounds]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        return points[self.contains(points)]

    def to_json(self) -> Any:
        return mapping(self.geometry)


def _polygons(geometry: shapely.Geometry) -> Iterator[shapely.Polygon]:
    if geometry.is_empty:
        return
    if isinstance(geometry, shapely.Polygon):
        yield geometry
    elif isinstance(geometry, shapely.MultiPolygon | shapely.GeometryCollection):
        for part in geometry.geoms:
            yield from _polygons(part)
    else:
        raise InputError(f"A region is made of polygons, but domain holds a {geometry.geom_type}. Remove it.")
