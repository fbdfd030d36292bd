"""Quadrature that follows a region's boundary.

A square cell inside the region gets a product Gauss rule. Any other piece is triangulated, and if its triangles are
many their nodes are thinned to a few that integrate the same polynomials, so a detailed coastline costs a fit nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import shapely
from scipy.optimize import nnls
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
    square, square_weights = np.array(list(product(line, line))), np.outer(line_weights, line_weights).ravel()
    low, high = (np.array(list(product(xs[part], ys[part]))) for part in (slice(-1), slice(1, None)))
    boxes = shapely.box(*low.T, *high.T)
    pieces = _clipped(boxes, geometry)
    shares = shapely.area(pieces) / shapely.area(boxes)
    whole, cut = shares > 1 - 1e-12, (shares >= 1e-12) & (shares <= 1 - 1e-12)
    nodes, weights, piece = _polygon_rule(pieces[cut], order)
    return Tiling(
        np.concatenate([pieces[whole], pieces[cut]]),
        np.concatenate([(low[whole, None] + (high - low)[whole, None] * square).reshape(-1, 2), nodes]),
        np.concatenate([np.outer(shapely.area(boxes[whole]), square_weights).ravel(), weights]),
        np.concatenate([np.arange(whole.sum()).repeat(len(square)), whole.sum() + piece]),
    )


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
    pieces[cut] = shapely.intersection(cells[cut], geometry)
    return pieces


def _polygon_rule(shapes: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the shape that each node is in."""
    polygons, source = polygon_parts(shapes)
    triangles, polygon = shapely.get_parts(shapely.constrained_delaunay_triangles(polygons), return_index=True)
    a, b, c = shapely.get_coordinates(triangles).reshape(-1, 4, 2).transpose(1, 0, 2)[:3]
    unit, unit_weights = _triangle_rule(order)
    nodes = (a[:, None] + unit[:, :1] * (b - a)[:, None] + unit[:, 1:] * (c - a)[:, None]).reshape(-1, 2)
    weights, shape = np.outer(shapely.area(triangles), unit_weights).ravel(), source[polygon].repeat(len(unit))
    nodes, weights, shape = nodes[weights > 0], weights[weights > 0], shape[weights > 0]
    many = np.bincount(shape, minlength=len(shapes)) > 1.4 * order * (2 * order + 1)  # than thinning would leave
    rules = [(nodes[~many[shape]], weights[~many[shape]], shape[~many[shape]])]
    for at in np.flatnonzero(many):
        own = slice(*np.searchsorted(shape, [at, at + 1]))
        kept, kept_weights = _thin(nodes[own], weights[own], degree=2 * order - 1)
        rules.append((kept, kept_weights, np.full(len(kept), at)))
    nodes, weights, shape = map(np.concatenate, zip(*rules, strict=True))
    return nodes, weights, shape


def _triangle_rule(order: int) -> Rule:
    """On the triangle (0, 0), (1, 0), (0, 1), with weights that sum to one.

    To degree five it is Radon's rule of seven nodes, and beyond that a product Gauss rule on a collapsed square.
    """
    if order <= 3:
        roots = 15**0.5 * np.array([-1, 1])
        rings = [point for t in (6 + roots) / 21 for point in ((t, t), (t, 1 - 2 * t), (1 - 2 * t, t))]
        return np.array([(1 / 3, 1 / 3), *rings]), np.append(9 / 40, ((155 + roots) / 1200).repeat(3))
    line, line_weights = roots_sh_legendre(order + 1)
    s, t = np.repeat(line, order + 1), np.tile(line, order + 1)
    return np.column_stack([s * (1 - t), s * t]), 2 * s * np.outer(line_weights, line_weights).ravel()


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
        factors, _ = nnls(orthonormal, orthonormal.sum(axis=1), maxiter=100 * len(i))
        weights = weights * np.repeat(factors, np.diff(firsts, append=len(nodes)))
        nodes, polynomials, weights = nodes[weights > 0], polynomials[weights > 0], weights[weights > 0]
    return nodes, weights
