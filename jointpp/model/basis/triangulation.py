"""Triangles cut by a region's outline, and the linear elements that live on the pieces.

The triangles need not follow the coast, so a detailed one costs no vertices. A vertex has one element for each
connected part of the land in its triangles. Two shores of a strait therefore share nothing, however close they are.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
import shapely

from jointpp.data.domain.cubature import polygon_parts

_SLIVER = 1e-9  # of a triangle's area
_SPECK = 0.5  # an island smaller than this share of a triangle has a level and no slopes


class Elements(NamedTuple):
    pieces: np.ndarray  # (pieces,) polygons: the connected parts of the region in each triangle
    triangle: np.ndarray  # (pieces,) the triangle that each lies in
    functions: np.ndarray  # (pieces, 3): the element that each of its corners belongs to there
    island: np.ndarray  # (pieces,) which connected part of the region it is on

    @classmethod
    def of(cls, region: shapely.Geometry, vertices: np.ndarray, triangles: np.ndarray) -> "Elements":
        whole = shapely.polygons(vertices[triangles])
        shapely.prepare(region)
        clipped, cut = whole.copy(), ~shapely.contains_properly(region, whole)
        clipped[cut & ~shapely.intersects(region, whole)] = shapely.Polygon()
        cut &= ~shapely.is_empty(clipped)
        clipped[cut] = shapely.intersection(whole[cut], region)
        pieces, triangle = polygon_parts(clipped)
        kept = shapely.area(pieces) > _SLIVER * shapely.area(whole)[triangle]
        # In an order that does not depend on the geometry library's, since saved fits rely on it.
        order = np.lexsort((shapely.get_coordinates(shapely.centroid(pieces[kept])) @ [1, 0.37], triangle[kept]))
        pieces, triangle = pieces[kept][order], triangle[kept][order]

        reach = 1e-9 * math.sqrt(shapely.area(whole).mean())
        first, second = shapely.STRtree(pieces).query(pieces, "dwithin", reach)
        island = _components(first, second, len(pieces))
        corners = triangles[triangle]
        pair, of_first, of_second = np.nonzero(corners[first][:, :, None] == corners[second][:, None])
        links = [(3 * first[pair] + of_first, 3 * second[pair] + of_second)]
        areas = np.bincount(island, shapely.area(pieces))
        small = np.flatnonzero((areas[island] < _SPECK * shapely.area(whole)[triangle]) & (areas[island] < areas.max()))
        links += [(3 * small, 3 * small + corner) for corner in (1, 2)]
        starts, ends = np.concatenate(links, axis=1)
        functions = _components(starts, ends, 3 * len(pieces))
        return cls(pieces, triangle, functions.reshape(-1, 3), island)

    @property
    def size(self) -> int:
        return int(self.functions.max()) + 1


def lattice(region: shapely.Geometry, target: int) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and equilateral triangles that cover the region, and give it as near `target` elements as may be."""
    side, tried = math.sqrt(region.area / target / (math.sqrt(3) / 2)), list[tuple[int, int, np.ndarray, np.ndarray]]()
    for _ in range(12):
        vertices, triangles = _even(region, side)
        elements = Elements.of(region, vertices, triangles)
        # One too many is worse than one too few, which keeps within the limit on a basis's size.
        miss = elements.size - target
        cost = 3 * miss if miss > 0 else -miss
        tried.append((cost, len(tried), vertices, triangles[np.unique(elements.triangle)]))
        if -0.02 * target <= miss <= 0:
            break
        side *= ((elements.size + 0.01 * target) / target) ** 0.65
    *_, vertices, triangles = min(tried)
    used, numbered = np.unique(triangles, return_inverse=True)
    return vertices[used], numbered.reshape(-1, 3)


def _even(region: shapely.Geometry, side: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles of an even lattice, centred on the region, that come near the region."""
    low, high = np.reshape(region.bounds, (2, 2))
    step = np.array([side, side * math.sqrt(3) / 2])
    columns, rows = np.ceil((high - low) / step + 1e-3).astype(int) + np.array([2, 1])
    column, row = np.indices((columns, rows))
    places = np.stack([column + (row % 2 - 0.5) / 2 - (columns - 1) / 2, row - (rows - 1) / 2], axis=-1)
    number = np.arange(columns * rows).reshape(columns, rows)
    a, b, c, d, odd = number[:-1, :-1], number[1:, :-1], number[:-1, 1:], number[1:, 1:], row[:-1, :-1] % 2 == 1
    triangles = np.concatenate([np.where(odd, [a, b, d], [a, b, c]), np.where(odd, [a, d, c], [b, d, c])], axis=1)
    vertices, triangles = (low + high) / 2 + step * places.reshape(-1, 2), triangles.reshape(3, -1).T
    shapely.prepare(region)
    return vertices, triangles[shapely.intersects(region, shapely.polygons(vertices[triangles]))]


def _components(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """The connected components of a graph with these edges, numbered in order of their first node."""
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
