"""Covariates of the point: a map in the plane, or a calendar in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import shapely

from jointpp.data.covariates import Covariate
from jointpp.data.domain.projection import TURN
from jointpp.errors import InputError, counted, some

_EDGE = 1e-6  # of a cell: a point this near to a cell with a value is in that cell


@dataclass(frozen=True, eq=False)
class Map:
    """One covariate that is constant in each cell of a grid, in the user's own coordinates."""

    covariate: Covariate
    edges: tuple[np.ndarray, ...]  # increasing, for each axis
    values: np.ndarray  # for each cell a number, or the position of a category's level, or else NaN
    wraps: bool = False  # whether the first axis is longitude

    @property
    def name(self) -> str:
        """The covariate's name."""
        return self.covariate.name

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the value at each point, or NaN where the map has none."""
        points = points.reshape(len(points), len(self.edges))
        found = self._in_cells(points)
        nudge = _EDGE * np.array([np.diff(edges).min() for edges in self.edges])
        for signs in product((-1, 1), repeat=len(self.edges)):
            lacking = np.isnan(found)
            found[lacking] = self._in_cells(points[lacking] + nudge * signs)
        return found

    def coded(self, points: np.ndarray) -> np.ndarray:
        """Return the covariate's columns of a design matrix at these points, with NaN where the map has no value."""
        values, levels = self.at(points)[:, None], self.covariate.levels
        return values if levels is None else (values == np.arange(1, len(levels))) + 0 * values

    def cover(self) -> shapely.Geometry:
        """Return the part of the plane in which the map has values."""
        (xs, ys), changes = self.edges, np.diff(np.pad(~np.isnan(self.values), ((0, 0), (1, 1))).astype(int))
        (column, first), (_, last) = np.nonzero(changes > 0), np.nonzero(changes < 0)
        return shapely.union_all(shapely.box(xs[column], ys[first], xs[column + 1], ys[last])).simplify(0)

    def same_as(self, other: "Map") -> bool:
        """Return whether another map has the same name, cells and values."""
        pairs = zip((self.values, *self.edges), (other.values, *other.edges), strict=False)
        return self.covariate == other.covariate and all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def agrees_with(self, other: "Map", points: np.ndarray) -> bool:
        """Return whether another map has the same values at these points, where both have any."""
        return self.covariate != other.covariate or not (np.abs(self.at(points) - other.at(points)) > 0).any()

    def _in_cells(self, points: np.ndarray) -> np.ndarray:
        axes = list(points.T)
        if self.wraps:
            axes[0] = axes[0] - TURN * np.floor((axes[0] - self.edges[0][0]) / TURN)
        cells = [np.searchsorted(edges, along, side="right") - 1 for edges, along in zip(self.edges, axes, strict=True)]
        inside = np.all([(at >= 0) & (at < size) for at, size in zip(cells, self.values.shape, strict=True)], axis=0)
        found = np.full(len(points), np.nan)
        found[inside] = self.values[tuple(at[inside] for at in cells)]
        return found


def mapped(maps: Sequence[Map], points: np.ndarray) -> np.ndarray:
    """Return which of these points have a value on every map."""
    return np.all([np.ones(len(points), dtype=bool), *(~np.isnan(layer.at(points)) for layer in maps)], axis=0)


def check_mapped(maps: Sequence[Map], points: np.ndarray, whose: str, advice: str) -> None:
    """Refuse points at which a map has no value. `whose` says in a few words what the points are."""
    for layer in maps:
        if len(lacking := points[np.isnan(layer.at(points))]):
            examples = lacking[np.linspace(0, len(lacking) - 1, min(len(lacking), 3)).astype(int)]
            places = [f"{at:.7g}" if points.ndim == 1 else "({:.7g}, {:.7g})".format(*at) for at in examples]
            raise InputError(
                f"The {'calendar' if points.ndim == 1 else 'map'} of {layer.name!r} has no value at "
                f"{counted(len(lacking), 'point')} {whose}, such as {some(places)}. {advice}"
            )
