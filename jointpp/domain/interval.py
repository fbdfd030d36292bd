"""An interval of time."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jointpp.limits import check_nodes

_legendre = cache(np.polynomial.legendre.leggauss)


def gauss_legendre(low: np.ndarray, high: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on each [low, high], along a new last axis. Exact to degree 2 order - 1."""
    nodes, weights = _legendre(order)
    half = (high - low)[..., None] / 2
    return low[..., None] + half * (nodes + 1), half * weights


class Interval(NamedTuple):
    """The closed interval [low, high]."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"[{self.low:.12g}, {self.high:.12g}]"

    @property
    def dimension(self) -> int:
        return 1

    @property
    def measure(self) -> float:
        return self.high - self.low

    @property
    def bounds(self) -> np.ndarray:
        """Lower and upper limit of each coordinate: (dimension, 2)."""
        return np.array([[self.low, self.high]], dtype=float)

    @property
    def order(self) -> int:
        """Gauss nodes a cell in the likelihood's rule."""
        return 8

    def contains(self, points: np.ndarray) -> np.ndarray:
        return (self.low <= points) & (points <= self.high)

    def quadrature(self, breaks: Sequence[np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and positive weights, `order` of them in each cell between the breaks of the one axis."""
        (edges,) = breaks
        check_nodes((len(edges) - 1) * order)
        nodes, weights = gauss_legendre(edges[:-1], edges[1:], order)
        return nodes.ravel(), weights.ravel()

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.low, self.high, count)

    def grid(self, count: int) -> np.ndarray:
        """About `count` evenly spread points."""
        return np.linspace(self.low, self.high, count)

    def to_json(self) -> Any:
        return [self.low, self.high]


def cut_windows(edges: np.ndarray, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each window into the whole cells it covers and the two pieces left at its ends.

    Returns which cells are covered, (windows, cells), and the pieces' lower and upper limits, (windows, 2).
    """
    start, end = windows.T
    covered = (start[:, None] <= edges[:-1]) & (edges[1:] <= end[:, None])
    first = np.minimum(edges[np.searchsorted(edges, start)], end)
    last = np.maximum(edges[np.searchsorted(edges, end, side="right") - 1], first)
    return covered, np.stack([start, last], axis=1), np.stack([first, end], axis=1)
