"""Quadrature that follows a region's boundary.

A square cell inside the region gets a product Gauss rule. Any other piece is triangulated, and if its triangles are
many their nodes are thinned to a few that integrate the same polynomials, so a detailed coastline costs a fit nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy
import shapely
from scipy.special import roots_sh_legendre

from jointpp.limits import check_nodes

Rule = tuple[np.ndarray, np.ndarray]
_WINDOW_ORDER = 3  # where a window cuts a cell: those pieces are smaller, and each subject has its own
_REMEMBERED = 2**15  # windows


class Triangles(NamedTuple):
    corners: np.ndarray  # (triangles, 3, 2)

    def quartered(self, times: int) -> "Triangles":
        if not times:
            return self
        a, b, c = self.corners.transpose(1, 0, 2)
        ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
        quarters = np.array([[a, ab, ca], [ab, b, bc], [ca, bc, c], [ab, bc, ca]])
        return Triangles(quarters.transpose(2, 0, 1, 3).reshape(-1, 3, 2)).quartered(times - 1)


Cells = Sequence[np.ndarray] | Triangles  # the edges of a grid on each axis, or triangles


@dataclass
class Tiling:
    """A region in pieces, with a rule on each."""

    pieces: np.ndarray  # polygons
    nodes: np.ndarray
    weights: np.ndarray
    piece: np.ndarray  # of each node
    _windows: dict[shapely.Geometry, tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=dict)

    def within(self, window: shapely.Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which pieces a window covers, and nodes and weights for its parts of those that it cuts."""
        if (found := self._windows.get(window)) is None:
            shapely.prepare(window)
            touched = np.flatnonzero(shapely.intersects(window, self.pieces))
            covered, parts = np.zeros(len(self.pieces), dtype=bool), shapely.intersection(self.pieces[touched], window)
            covered[touched] = shapely.area(parts) > (1 - 1e-7) * shapely.area(self.pieces[touched])
            found = covered, *_polygon_rule(polygon_parts(parts[~covered[touched]])[0], _WINDOW_ORDER)[:2]
            if len(self._windows) >= _REMEMBERED:
                self._windows.clear()
            self._windows[window] = found
        return found


def tiling(geometry: shapely.Geometry, cells: Cells, order: int) -> Tiling:
    """Positive weights, exact to total degree 2 order - 1 on the region's part of each cell."""
    if isinstance(cells, Triangles):
        return _on_triangles(geometry, cells.corners.tobytes(), order)
    return _on_grid(geometry, tuple(cells[0]), tuple(cells[1]), order)


def polygon_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The polygons in these geometries, without any lines and points, and which each came from."""
    parts, source = shapely.get_parts(shapes, return_index=True)
    kept = shapely.area(parts) > 0
    return parts[kept], source[kept]


@lru_cache(maxsize=16)
def _on_grid(geometry: shapely.Geometry, xs: tuple[float, ...], ys: tuple[float, ...], order: int) -> Tiling:
    check_nodes((len(xs) - 1) * (len(ys) - 1) * order**2)
    line, line_weights = roots_sh_legendre(order)
    square = np.array(list(product(line, line))), np.outer(line_weights, line_weights).ravel()
    low, high = (np.array(list(product(xs[part], ys[part]))) for part in (slice(-1), slice(1, None)))
    boxes = shapely.box(*low.T, *high.T)
    pieces = _clipped(boxes, geometry)
    shares = shapely.area(pieces) / shapely.area(boxes)
    kept = np.flatnonzero(shares >= 1e-12)
    nodes, weights = [], []
    for at in kept:
        corner, size, (unit_nodes, unit_weights) = low[at], high[at] - low[at], square
        if shares[at] <= 1 - 1e-12:
            corners = (_triangulated(pieces[at])[0] - corner) / size
            unit_nodes, unit_weights = _thin(*_triangle_rule(corners, order), degree=2 * order - 1)
        nodes.append(corner + size * unit_nodes)
        weights.append(boxes[at].area * unit_weights)
    piece = np.arange(len(kept)).repeat([len(of_piece) for of_piece in weights])
    return Tiling(pieces[kept], np.concatenate(nodes), np.concatenate(weights), piece)


@lru_cache(maxsize=16)
def _on_triangles(geometry: shapely.Geometry, corners: bytes, order: int) -> Tiling:
    triangles = shapely.polygons(np.frombuffer(corners).reshape(-1, 3, 2))
    check_nodes(len(triangles) * order**2)
    pieces, source = polygon_parts(_clipped(triangles, geometry))
    pieces = pieces[shapely.area(pieces) > 1e-12 * shapely.area(triangles)[source]]
    return Tiling(pieces, *_polygon_rule(pieces, order))


def _clipped(cells: np.ndarray, geometry: shapely.Geometry) -> np.ndarray:
    shapely.prepare(geometry)
    pieces, cut = cells.copy(), ~shapely.contains_properly(geometry, cells)
    pieces[cut] = shapely.intersection(geometry, cells[cut])
    return pieces


def _polygon_rule(shapes: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the shape that each node is in."""
    polygons, source = polygon_parts(shapes)
    corners, polygon = _triangulated(polygons)
    nodes, weights = _triangle_rule(corners, order)
    shape = source[polygon].repeat(len(weights) // max(len(corners), 1))
    nodes, weights, shape = nodes[weights > 0], weights[weights > 0], shape[weights > 0]
    many = np.bincount(shape, minlength=len(shapes)) > 1.4 * order * (2 * order + 1)  # than thinning would leave
    rules = [(nodes[~many[shape]], weights[~many[shape]], shape[~many[shape]])]
    for at in np.flatnonzero(many):
        span = slice(*np.searchsorted(shape, [at, at + 1]))
        kept, kept_weights = _thin(nodes[span], weights[span], degree=2 * order - 1)
        rules.append((kept, kept_weights, np.full(len(kept), at)))
    nodes, weights, shape = map(np.concatenate, zip(*rules, strict=True))
    return nodes, weights, shape


def _triangulated(polygons: Any) -> tuple[np.ndarray, np.ndarray]:
    """Corners, (triangles, 3, 2), and the polygon that each triangle is in."""
    triangles, polygon = shapely.get_parts(shapely.constrained_delaunay_triangles(polygons), return_index=True)
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], polygon


def _triangle_rule(corners: np.ndarray, order: int) -> Rule:
    """Return a rule at a + s (b - a) + t (c - b): Radon's seven nodes to degree five, or a collapsed Gauss rule."""
    if order <= 3:
        roots = 15**0.5 * np.array([-1, 1])
        rings = [point for r in (6 + roots) / 21 for point in ((2 * r, r), (1 - r, 1 - 2 * r), (1 - r, r))]
        (s, t), unit_weights = np.transpose([(2 / 3, 1 / 3), *rings]), np.append(9 / 80, (155 + roots.repeat(3)) / 2400)
        stretch = np.ones(len(s))
    else:
        line, line_weights = roots_sh_legendre(order + 1)
        stretch = s = np.repeat(line, order + 1)
        t, unit_weights = s * np.tile(line, order + 1), np.outer(line_weights, line_weights).ravel()
    a, b, c = corners.transpose(1, 0, 2)
    nodes = a[:, None] + s[:, None] * (b - a)[:, None] + t[:, None] * (c - b)[:, None]
    twice_area = np.abs(np.linalg.det(np.stack([b - a, c - a], axis=1)))
    return nodes.reshape(-1, 2), (twice_area[:, None] * stretch * unit_weights).ravel()


def _thin(nodes: np.ndarray, weights: np.ndarray, degree: int) -> Rule:
    """Keep at most one node per polynomial, with positive weights and the same moments (Tchakaloff's theorem).

    The nodes are pooled into groups, non-negative least squares reweights the groups and leaves most at zero, and
    so on with the survivors. Each small problem has an exact solution: the weights it started from.
    """
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    x, y = np.polynomial.legendre.legvander((2 * nodes - low - high) / (high - low), degree).transpose(1, 0, 2)
    i, j = np.nonzero(np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree)
    polynomials = x[:, i] * y[:, j]
    while len(nodes) > len(i):
        firsts = np.unique(np.linspace(0, len(nodes), 3 * len(i), endpoint=False).astype(int))
        moments = np.add.reduceat(polynomials * weights[:, None], firsts)
        orthonormal = np.linalg.qr(moments).Q.T  # the same equations, well conditioned
        factors, _ = scipy.optimize.nnls(orthonormal, orthonormal.sum(axis=1), maxiter=100 * len(i))
        weights = weights * np.repeat(factors, np.diff(firsts, append=len(nodes)))
        nodes, polynomials, weights = nodes[weights > 0], polynomials[weights > 0], weights[weights > 0]
    return nodes, weights
