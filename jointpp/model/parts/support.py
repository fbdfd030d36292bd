"""Where in the domain a part has data. Elsewhere its curves are extrapolations, and must decide nothing."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor

from jointpp.data.domain import Domain
from jointpp.model.basis import Basis

_PLACES = {1: 201, 2: 1500}  # by dimension, in the grid
_SAMPLE = 20_000  # points that are enough to tell where the rest are
# A place is seen if a ball around it holds a few points, where an even spread would put this many times as many.
_THINNER, _MOST_NEIGHBOURS, _SMALLEST_BALL = 8, 10, 0.04
# Data cover the domain if this share of it is seen, and this share has at least one point in its ball: what is left
# is a thin tail, a corner or a chance gap.
_MOSTLY_SEEN, _HARDLY_EMPTY = 0.75, 0.95


class Support(NamedTuple):
    """An even grid on the domain, and which of its places have data near them."""

    places: np.ndarray  # (places,) or (places, 2)
    seen: np.ndarray  # (places,)
    domain: Domain

    @classmethod
    def of(cls, points: np.ndarray, domain: Domain) -> "Support | None":
        """Return the support of data at these points, or None if they cover the domain."""
        points, places = thinned(points), domain.grid(_PLACES[domain.dimension])
        neighbours = min(max(len(points) // 100, 1), _MOST_NEIGHBOURS)
        ball = domain.measure * max(_THINNER * neighbours / len(points), _SMALLEST_BALL)
        radius = ball / 2 if domain.dimension == 1 else math.sqrt(ball / math.pi)
        distances = scipy.spatial.KDTree(_rows(points, domain), balanced_tree=False).query(
            _rows(places, domain), [1, neighbours]
        )[0]
        reached, near = (distances <= radius).T
        covered = near.mean() >= _MOSTLY_SEEN and reached.mean() >= _HARDLY_EMPTY
        return None if covered or not near.any() else cls(places, near, domain)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return which of these points have data near them."""
        return self.seen[scipy.spatial.KDTree(_rows(self.places, self.domain)).query(_rows(points, self.domain))[1]]


def gram(basis: Basis, points: np.ndarray) -> Tensor:
    """Return Σ γ(x) γ(x)ᵀ over these points, for the basis functions γ."""
    design = basis.at(thinned(points))
    return design.T @ design * (len(points) / len(design))


def nearest_shares(points: np.ndarray, weights: np.ndarray, places: np.ndarray, domain: Domain) -> np.ndarray:
    """Return the weighted share of the points that is nearest to each of these places."""
    nearest = scipy.spatial.KDTree(_rows(places, domain)).query(_rows(thinned(points), domain))[1]
    totals = np.bincount(nearest, thinned(weights), len(places))
    return totals / (totals.sum() or 1)


def _rows(points: np.ndarray, domain: Domain) -> np.ndarray:
    return points[:, None] if points.ndim == 1 else domain.project(points)


def thinned(points: np.ndarray) -> np.ndarray:
    """Return a fixed random sample of many points. Every k-th could fall in step with a schedule of visits."""
    return points if len(points) <= _SAMPLE else points[np.random.default_rng(0).choice(len(points), _SAMPLE, False)]
