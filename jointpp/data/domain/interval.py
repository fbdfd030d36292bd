"""An interval of time."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from jointpp.limits import check_nodes


@cache
def _unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    legendre = np.polynomial.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1], roots_jacobi(count - 2, 1, 1)[0] if count > 2 else [], [1]])
    return (nodes + 1) / 2, 1 / (count * (count - 1) * legendre(nodes) ** 2)


def gauss_lobatto(low: np.ndarray, high: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """order + 1 nodes and weights on each [low, high], along a new last axis. Exact to degree 2 order - 1.

    The rule includes both ends, as limits from inside. Without them, an intensity could rise for free between the
    last node and events just before the close, and heavy-tailed scores would make that likelihood unbounded.
    """
    unit_nodes, unit_weights = _unit_rule(order + 1)
    length = (high - low)[..., None]
    nodes = low[..., None] + length * unit_nodes
    nodes[..., 0], nodes[..., -1] = np.nextafter(low, high), np.nextafter(high, low)
    return nodes, length * unit_weights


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
        """The likelihood's rule is exact to degree 2 order - 1 in each cell."""
        return 8

    def contains(self, points: np.ndarray) -> np.ndarray:
        return (self.low <= points) & (points <= self.high)

    def project(self, points: np.ndarray) -> np.ndarray:
        """Times are the same for the bases as for the user."""
        return points

    def quadrature(self, breaks: Sequence[np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and positive weights, exact to degree 2 order - 1 in each cell between the breaks of the one axis."""
        (edges,) = breaks
        check_nodes((len(edges) - 1) * (order + 1))
        nodes, weights = gauss_lobatto(edges[:-1], edges[1:], order)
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
