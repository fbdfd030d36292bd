"""Quadrature that follows a region's boundary.

A cell inside the region gets a product Gauss rule. A cell that the boundary cuts is triangulated, and the triangles'
many nodes are thinned to a few that integrate the same polynomials, so a detailed coastline costs the fit nothing.
"""

from functools import lru_cache
from itertools import pairwise, product

import numpy as np
import shapely
from scipy.optimize import nnls
from scipy.special import roots_sh_legendre

from jointpp.limits import check_nodes

Rule = tuple[np.ndarray, np.ndarray]


@lru_cache(maxsize=16)
def region_rule(geometry: shapely.Geometry, xs: tuple[float, ...], ys: tuple[float, ...], order: int) -> Rule:
    """Nodes (nodes, 2) and positive weights, exact to total degree 2 order - 1 on the region's part of each cell."""
    check_nodes((len(xs) - 1) * (len(ys) - 1) * order**2)
    line, line_weights = roots_sh_legendre(order)
    square = np.array(list(product(line, line))), np.outer(line_weights, line_weights).ravel()
    nodes, weights = [], []
    for (left, right), (bottom, top) in product(pairwise(xs), pairwise(ys)):
        cell = shapely.box(left, bottom, right, top)
        piece = geometry.intersection(cell)
        share = piece.area / cell.area
        if share < 1e-12:
            continue
        corner, size = np.array([left, bottom]), np.array([right - left, top - bottom])
        if share > 1 - 1e-12:
            unit_nodes, unit_weights = square
        else:
            triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(piece))
            corners = (shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3] - corner) / size
            unit_nodes, unit_weights = _thin(*_triangle_rule(corners, order + 1), degree=2 * order - 1)
        nodes.append(corner + size * unit_nodes)
        weights.append(cell.area * unit_weights)
    return np.concatenate(nodes), np.concatenate(weights)


def _triangle_rule(corners: np.ndarray, order: int) -> Rule:
    """A product Gauss rule on the square, collapsed onto each triangle (a, b, c)."""
    line, line_weights = roots_sh_legendre(order)
    s, t = np.repeat(line, order), np.tile(line, order)
    a, b, c = corners.transpose(1, 0, 2)
    nodes = a[:, None] + s[:, None] * (b - a)[:, None] + (s * t)[:, None] * (c - b)[:, None]
    twice_area = np.abs(np.linalg.det(np.stack([b - a, c - a], axis=1)))
    weights = twice_area[:, None] * s * np.outer(line_weights, line_weights).ravel()
    return nodes.reshape(-1, 2), weights.ravel()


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
