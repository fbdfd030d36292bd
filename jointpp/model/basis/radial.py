"""Normalised Gaussian kernels on a region."""

import math
from typing import Any, cast

import numpy as np
import scipy
import torch
from torch import Tensor

from jointpp.data.domain import Region
from jointpp.errors import InputError, check_count
from jointpp.limits import check_basis_size
from jointpp.model.basis.base import MOST_WHEN_REFINED, Basis


class Radial(Basis):
    """The paper's normalised Gaussian kernels, which are the default basis in the plane.

    The functions are fⱼ(x) = kⱼ(x) / Σ kₗ(x), where kⱼ(x) = exp(-‖x - centreⱼ‖² / (2 bandwidth²)).

    Parameters
    ----------
    domain : domain
        The region, best given as ``events.domain``, which carries the reference system.
    centres : int or array_like, default 40
        The number of centres, which are spread evenly over the region, or their positions as (x, y) rows.
    bandwidth : float, optional
        The default is the side of a square that holds one centre's share of the area. With a reference system it is in
        km.
    """

    dimension = 2

    def __init__(self, domain: Any, centres: Any = 40, bandwidth: float | None = None) -> None:
        super().__init__(domain)
        if np.ndim(centres) == 0:
            check_basis_size(count := check_count("centres", centres, 1))
            centres = _spread(cast(Region, self.domain), count)
        self.centres = np.array(centres, dtype=float)
        if self.centres.shape[1:] != (2,) or not np.isfinite(self.centres).all():
            raise InputError(f"centres must be a count or finite (x, y) pairs; got shape {self.centres.shape}.")
        check_basis_size(len(self.centres))
        self._places = self.domain.project(self.centres)
        if bandwidth is None:
            bandwidth = math.sqrt(self.domain.measure / len(self.centres))
        if not isinstance(bandwidth, int | float) or not 0 < float(bandwidth) < math.inf:
            raise InputError(f"bandwidth must be a positive distance; got {bandwidth!r}.")
        self.bandwidth: float = float(bandwidth)

    def evaluate(self, points: Tensor) -> Tensor:
        # The term in |x|² cancels in the ratio. Measuring from the centres' mean keeps large offsets out of the rest.
        origin, centres = self._standard_centres(points)
        return torch.softmax((points - origin) / self.bandwidth @ centres.T - (centres**2).sum(1) / 2, dim=1)

    def second_derivative(self, points: Tensor, first: int, second: int) -> Tensor:
        values, (_, centres) = self.evaluate(points), self._standard_centres(points)
        a, b = (centres[:, axis] - values @ centres[:, axis, None] for axis in (first, second))
        return values * (a * b - (values * a * b).sum(1, keepdim=True)) / self.bandwidth**2

    def breaks(self) -> list[np.ndarray]:
        # Cells one and a half bandwidths wide. The offset keeps rounding from adding a cell in other units.
        counts = np.ceil(np.diff(self.domain.bounds)[:, 0] / (1.5 * self.bandwidth) - 1e-6).clip(2, 1000).astype(int)
        return [np.linspace(low, high, n + 1) for (low, high), n in zip(self.domain.bounds, counts, strict=True)]

    def extra_repr(self) -> str:
        return f"{len(self.centres)} centres, bandwidth {self.bandwidth:.4g}"

    def finer(self) -> "Radial | None":
        return Radial(self.domain, 2 * len(self.centres)) if 2 * len(self.centres) <= MOST_WHEN_REFINED else None

    def constructor_arguments(self) -> dict[str, Any]:
        even = np.array_equal(self.centres, _spread(cast(Region, self.domain), len(self.centres)))
        usual = self.bandwidth == math.sqrt(self.domain.measure / len(self.centres))
        bandwidth = {} if usual else {"bandwidth": self.bandwidth}
        return {"centres": len(self.centres) if even else self.centres} | bandwidth

    def _standard_centres(self, like: Tensor) -> tuple[Tensor, Tensor]:
        centres = like.new_tensor(self._places)
        return centres.mean(0), (centres - centres.mean(0)) / self.bandwidth


def _spread(region: Region, count: int) -> np.ndarray:
    """Centres of `count` compact cells of about equal area, by Lloyd's algorithm on a fixed uniform sample."""
    points = region.project(region.sample(200 * count, np.random.default_rng(0)))
    centres = points[:count].copy()
    for _ in range(30):
        nearest = scipy.spatial.KDTree(centres).query(points)[1]
        sizes = np.bincount(nearest, minlength=count)
        sums = np.stack([np.bincount(nearest, axis, count) for axis in points.T], axis=1)
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
    return region.unproject(centres)
