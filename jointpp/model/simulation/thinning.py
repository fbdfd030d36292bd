"""Drawing a Poisson process by thinning, in time or in the plane."""

import numpy as np
import shapely
from torch import Tensor

from jointpp.data.domain import Domain, Region
from jointpp.data.domain.windows import in_plane
from jointpp.model.quadrature.exposure import Exposure
from jointpp.model.terms.columns import Sites
from jointpp.model.terms.design import Design

_BLOCK = 2**21  # numbers held at once


def draw_points(
    design: Design, log_intensity: Tensor, windows: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the owners and the points of Poisson processes whose log intensities have these coefficients.

    Uniform candidates are drawn at a rate above the intensity, and each is kept with probability intensity / rate.
    """
    basis, domain = design.basis, design.basis.domain
    grid = np.concatenate([basis.quadrature()[0], domain.grid(200 * domain.dimension**3)])
    if design.maps:  # whose peaks may be narrower than that grid's cells
        grid = np.concatenate([grid, Exposure(design, 0).points])
    watched = _Watched(domain, windows)
    places, on_grid, step = domain.project(grid), design.typical(grid).T, _BLOCK // len(grid)
    peaks = []
    for at in range(0, len(log_intensity), step):
        values = (log_intensity[at : at + step] @ on_grid).cpu().numpy()
        if windows is not None:  # outside its window a subject's intensity may be far higher
            values[~watched.around(slice(at, at + step), places)] = -np.inf
        peaks.append(values.max(axis=1))
    log_rate = np.concatenate(peaks) + 0.1

    owners, points = [np.empty(0, dtype=int)], [grid[:0]]
    pending = np.ones(len(log_rate), dtype=bool)
    while pending.any():
        ends = np.cumsum(rng.poisson(np.exp(log_rate) * watched.exposure * pending))
        excess = np.zeros(len(log_rate))
        for at in range(0, ends[-1], _BLOCK):
            owner = np.searchsorted(ends, np.arange(at, min(at + _BLOCK, ends[-1])), side="right")
            owner, tried = watched.sample(owner, rng)
            log_ratio = design.predictor(log_intensity, owner, Sites(tried)).cpu().numpy() - log_rate[owner]
            np.maximum.at(excess, owner, log_ratio)
            kept = np.log(rng.random(len(owner))) < log_ratio
            owners.append(owner[kept])
            points.append(tried[kept])
        # Where the grid missed a peak, the rate was too low: raise it and draw that subject afresh.
        pending = excess > 0
        log_rate += pending * (excess + 0.5)
        points = [found[~pending[owner]] for found, owner in zip(points, owners, strict=True)]
        owners = [owner[~pending[owner]] for owner in owners]
    return np.concatenate(owners), np.concatenate(points)


class _Watched:
    """Where candidates are drawn: in the domain, or in a box around each subject's window."""

    def __init__(self, domain: Domain, windows: np.ndarray | None) -> None:
        self.domain, self.windows = domain, windows
        self.exposure: float | np.ndarray = domain.measure
        if windows is None:
            return
        if isinstance(domain, Region):
            self.windows = in_plane(domain, windows)
            shapely.prepare(self.windows)
        limits = np.nan_to_num(shapely.bounds(self.windows)) if isinstance(domain, Region) else windows
        self.low, self.high = np.hsplit(limits, 2)
        self.exposure = (self.high - self.low).prod(1)

    def around(self, subjects: slice, places: np.ndarray) -> np.ndarray:
        """Return which places of a fine grid lie in or next to these subjects' boxes: (subjects, places)."""
        margin = self.domain.measure / 150 if self.domain.dimension == 1 else self.domain.measure**0.5 / 25
        places = places.reshape(len(places), -1)
        near = ((self.low[subjects, None] - margin <= places) & (places <= self.high[subjects, None] + margin)).all(-1)
        return near | ~near.any(1, keepdims=True)

    def sample(self, owner: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return a uniform candidate for each of these subjects, less those that miss the window."""
        if self.windows is None:
            return owner, self.domain.sample(len(owner), rng)
        tried = rng.uniform(self.low[owner], self.high[owner])
        if not isinstance(self.domain, Region):
            return owner, tried[:, 0]
        inside = shapely.intersects_xy(self.windows[owner], *tried.T)
        return owner[inside], self.domain.unproject(tried[inside])
