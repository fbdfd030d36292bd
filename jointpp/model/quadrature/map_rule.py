"""Quadrature in the plane for a function that depends on maps, which may be far finer than the basis.

A fine lattice that follows the maps' cells is exact enough, but too large. Its nodes are split into strata that are
alike both in place and in the maps' values, and the most central node of each stratum stands for all of it.
"""

import math
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
import shapely

from jointpp.data.domain import Region
from jointpp.data.maps import Map
from jointpp.strata import means, standardised, strata

_FINER = 32  # nodes of the lattice for each that is kept, unless the maps' cells are more still
_MOST_CELLS = 2**19  # of the lattice; beyond this, the maps' cells are sampled evenly
_MOST_CALIBRATED = 8  # columns, whose products the weights are adjusted to integrate as the lattice does
_RIDGE = 1e-4  # which keeps that adjustment small where a map nearly repeats a coordinate


@lru_cache(maxsize=4096)
def map_rule(
    region: Region, shape: shapely.Geometry, maps: tuple[Map, ...], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return at most this many nodes in a shape, with their weights. Any place that a map lacks keeps a node."""
    nodes, weights = _lattice(region, shape, maps, min(_FINER * count, _MOST_CELLS))
    if len(nodes) <= count:
        return nodes, weights
    values = np.hstack([nodes, *(layer.coded(nodes) for layer in maps)])
    lacking = np.isnan(values).any(1)
    values = standardised(np.where(np.isnan(values), np.nanmean(values, axis=0) if not lacking.all() else 0, values))
    _, stratum = np.unique(2 * strata(values, weights, count) + lacking, return_inverse=True)
    distances = np.square(values - means(values, weights, stratum)[stratum]).sum(1)
    order = np.lexsort((distances, stratum))
    kept, pooled = order[np.diff(stratum[order], prepend=-1) > 0], np.bincount(stratum, weights)

    columns = [np.ones(len(nodes)), *values.T[:_MOST_CALIBRATED]]
    pairs = [*combinations_with_replacement(columns, 2), *((x**2, x**k) for x in columns[1:] for k in (1, 2))]
    products, totals = np.array([a[kept] * b[kept] for a, b in pairs]), [weights @ (a * b) for a, b in pairs]
    inner = products * pooled @ products.T
    inner += _RIDGE * np.diag(inner.diagonal() + pooled.sum())
    adjustment = np.linalg.solve(inner, totals - products @ pooled) @ products
    return nodes[kept], pooled * (1 + adjustment.clip(-0.5, 0.5))


def _lattice(
    region: Region, shape: shapely.Geometry, maps: tuple[Map, ...], least: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres and areas of `least` cells or more in a shape, none of which crosses a map's edge."""
    shapely.prepare(shape)
    spacing, axes = math.sqrt(max(shape.area, shape.envelope.area / 16) / least), []
    for axis, (low, high) in enumerate(np.reshape(shape.bounds, (2, 2)).T):
        edges = np.concatenate([[low, high], *(layer.edges[axis] for layer in maps)])
        edges = np.unique(edges.clip(low, high))
        parts = np.ceil(np.diff(edges) / spacing).astype(int)
        axes.append(np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), edges))
    excess = math.sqrt(len(axes[0]) * len(axes[1]) * shape.area / shape.envelope.area / _MOST_CELLS)
    if excess > 2:
        axes = [np.linspace(edges[0], edges[-1], int(len(edges) / excess) + 2) for edges in axes]

    def grid(along: list[np.ndarray]) -> np.ndarray:
        return np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, 2)

    centres = grid([(edges[1:] + edges[:-1]) / 2 for edges in axes])
    sides = grid([np.diff(edges) for edges in axes])
    inside = shapely.intersects_xy(shape, *centres.T) & (sides > 1e-6 * spacing).all(1)
    whole_area = shapely.area(region.project_shapes(np.array([shape])))
    if not inside.any():
        return shapely.get_coordinates(shape.representative_point()), whole_area
    centres, sides = centres[inside], sides[inside]
    east, north = (region.project(centres + sides * step / 2) - region.project(centres) for step in np.eye(2))
    areas = np.abs(east[:, 0] * north[:, 1] - east[:, 1] * north[:, 0])
    return centres, areas * (whole_area[0] / areas.sum())
