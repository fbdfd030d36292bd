"""Linear finite elements that follow a region."""

from typing import Any, cast

import numpy as np
import scipy
import shapely
import torch
from torch import Tensor

from jointpp.data.domain import Region
from jointpp.data.domain.cubature import Triangles
from jointpp.errors import InputError, check_count, some
from jointpp.limits import check_basis_size
from jointpp.model.basis.base import MOST_WHEN_REFINED, Basis
from jointpp.model.basis.triangulation import Elements, lattice

_UNCOVERED = 1e-6  # share of the region, by rounding
_BETWEEN_ISLANDS = 0.1  # over diameter⁴: a thousandth of the roughness of half a wave across the region


class Mesh(Basis):
    """Functions that are linear on the region's part of each triangle, and carry nothing across water.

    The penalty is cᵀ K M⁻¹ K c, for the stiffness K and the lumped mass M: the squared Laplacian, with any slope into
    the coast. An island's level is all but free.

    Parameters
    ----------
    domain : domain
        The region, best given as ``events.domain``, which carries the reference system.
    vertices : int or array_like, default 150
        About how many vertices there should be, or their positions as (x, y) rows.
    triangles : array_like, optional
        Three vertices in each row, counted from zero. The default is Delaunay's triangles. They must cover the region,
        and may overhang it.
    """

    dimension = 2
    _rule_order = 3

    def __init__(self, domain: Any, vertices: Any = 150, triangles: Any = None) -> None:
        super().__init__(domain)
        region = cast(Region, self.domain)
        self._count = check_count("vertices", vertices, 3) if np.ndim(vertices) == 0 else None
        if self._count is not None:
            if triangles is not None:
                raise InputError("triangles needs the positions of the vertices, and not their number.")
            check_basis_size(self._count)
            places, triangles = lattice(region.plane, self._count)
            vertices = region.unproject(places)
        self.vertices = _checked_vertices(vertices)
        places = region.project(self.vertices)
        self.triangles = _checked_triangles(triangles, places)
        self._corners, self._elements = places[self.triangles], Elements.of(region.plane, places, self.triangles)
        _check_cover(region, self._elements.pieces)
        if len(specks := np.unique(self._elements.island)) > 1:
            check_basis_size(self._elements.size, f" Each of the region's {len(specks):,} parts needs one at least.")
        # Each corner's hat on its triangle is (x, y, 1) · this, with x and y measured from the first corner.
        affine = np.pad(self._corners - self._corners[:, :1], ((0, 0), (0, 0), (0, 1)), constant_values=1)
        self._hats, self._tree = np.linalg.inv(affine), shapely.STRtree(self._elements.pieces)

    @property
    def pieces(self) -> np.ndarray:
        """The region's parts in each triangle, as polygons in the plane of the basis."""
        return self._elements.pieces

    def evaluate(self, points: Tensor) -> Tensor:
        functions, heights = self._local(points)
        return points.new_zeros(len(points), self._elements.size).scatter_add_(1, functions, heights)

    def cells(self, refinement: int = 0) -> Any:
        return Triangles(self._corners).quartered(refinement)

    @property
    def gram_order(self) -> int:
        return self._rule_order

    def extra_repr(self) -> str:
        return f"{len(self.vertices)} vertices, {len(self.triangles)} triangles"

    def finer(self) -> "Mesh | None":
        return Mesh(self.domain, 2 * self.size) if self.size <= MOST_WHEN_REFINED else None

    def constructor_arguments(self) -> dict[str, Any]:
        return super().constructor_arguments() if self._count is None else {"vertices": self._count}

    def _combined(self, points: Tensor) -> Tensor:
        """Return the whitened functions at some points, from the three elements that are not zero at each."""
        functions, heights = self._local(points)
        three = torch.nn.functional.embedding_bag(functions, self.whitening, per_sample_weights=heights, mode="sum")
        return three - self.centre @ self.whitening

    def _local(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return three functions and their values at each point. One just off the coast gets the nearest piece."""
        places = points.detach().cpu().numpy()
        marks, piece = shapely.points(places), np.full(len(places), -1)
        found, within = self._tree.query(marks)
        hit = shapely.intersects_xy(self.pieces[within], *places[found].T)
        piece[found[hit]] = within[hit]
        piece[piece < 0] = self._tree.query_nearest(marks[piece < 0], all_matches=False)[1]
        triangle = self._elements.triangle[piece]
        offsets = np.pad(places - self._corners[triangle, 0], ((0, 0), (0, 1)), constant_values=1)
        heights = points.new_tensor(np.einsum("pa,pac->pc", offsets, self._hats[triangle]))
        return torch.as_tensor(self._elements.functions[piece], device=points.device).long(), heights

    def _curvatures(self, nodes: Tensor, root_weights: Tensor) -> Tensor:
        (pieces, triangle, functions, island), count = self._elements, self._elements.size
        areas, slopes = shapely.area(pieces), self._hats[triangle, :2]
        stiffness, mass = np.zeros((count, count)), np.bincount(functions.ravel(), areas.repeat(3) / 3)
        of_pieces = areas[:, None, None] * slopes.transpose(0, 2, 1) @ slopes
        np.add.at(stiffness, (functions[:, :, None], functions[:, None]), of_pieces)

        # Were its level quite free, an island without events would send the log rate down without end.
        shares = np.zeros((island.max() + 1, count))
        np.add.at(shares, (island[:, None], functions), areas[:, None] / 3)
        sizes, diameter = shares.sum(1, keepdims=True), np.linalg.norm(np.diff(self.domain.bounds))
        levels = np.sqrt(_BETWEEN_ISLANDS * sizes) / diameter**2 * (shares / sizes - mass / mass.sum())
        return nodes.new_tensor(np.vstack([stiffness / np.sqrt(mass)[:, None], levels]))


def _checked_vertices(vertices: Any) -> np.ndarray:
    try:
        places = np.array(vertices, dtype=float)
    except (TypeError, ValueError):
        places = np.empty(0)
    if places.shape[1:] != (2,) or len(places) < 3 or not np.isfinite(places).all():
        raise InputError(f"vertices must be a count, or three or more finite (x, y) pairs; got shape {places.shape}.")
    return places


def _checked_triangles(triangles: Any, places: np.ndarray) -> np.ndarray:
    try:
        given = np.array(scipy.spatial.Delaunay(places - places.mean(0)).simplices if triangles is None else triangles)
    except (ValueError, scipy.spatial.QhullError):
        raise InputError(
            "The vertices and triangles make no mesh. Give three corners a triangle, not in line."
        ) from None
    if given.shape[1:] != (3,) or given.dtype.kind not in "iuf" or not np.isin(given, range(len(places))).all():
        raise InputError(f"triangles must have three vertices a row, each a whole number from 0 to {len(places) - 1}.")
    areas = shapely.area(shapely.polygons(places[given.astype(int)]))
    flat = areas <= 1e-12 * areas.max()
    if flat.any() and triangles is not None:
        raise InputError(f"Triangles {some(np.flatnonzero(flat))} have no area. Remove them.")
    return given[~flat].astype(int)


def _check_cover(region: Region, pieces: np.ndarray) -> None:
    covered = shapely.union_all(pieces).area
    if (missing := 1 - covered / region.measure) > _UNCOVERED:
        curved = "" if region.crs is None else " With a crs, their edges are straight in the equal-area plane."
        uncovered = f"The triangles leave {100 * missing:.2g}% of the region uncovered."
        raise InputError(f"{uncovered} Extend them past it.{curved}")
    if shapely.area(pieces).sum() > (1 + _UNCOVERED) * covered:
        raise InputError("Some triangles overlap. Each place must lie in only one.")
