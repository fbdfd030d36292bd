"""Drawing a Poisson process."""

import numpy as np
from torch import Tensor

from jointpp.basis import Basis

_BLOCK = 2**21  # numbers held at once


def draw_points(
    basis: Basis, log_intensity: Tensor, windows: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Thinning: uniform candidates at a rate above the intensity, each kept with probability intensity / rate."""
    domain = basis.domain
    grid = np.concatenate([basis.quadrature()[0], domain.grid(200 * domain.dimension**3)])
    on_grid, step = basis.at(grid).T, _BLOCK // len(grid)
    peaks = []
    for at in range(0, len(log_intensity), step):
        values = (log_intensity[at : at + step] @ on_grid).cpu().numpy()
        if windows is not None:  # outside its window a subject's intensity may be far higher
            start, end = windows[at : at + step].T[:, :, None]
            values[(grid < start - domain.measure / 150) | (grid > end + domain.measure / 150)] = -np.inf
        peaks.append(values.max(axis=1))
    log_rate = np.concatenate(peaks) + 0.1
    exposure = domain.measure if windows is None else windows[:, 1] - windows[:, 0]

    owners, points = [np.empty(0, dtype=int)], [grid[:0]]
    pending = np.ones(len(log_rate), dtype=bool)
    while pending.any():
        ends = np.cumsum(rng.poisson(np.exp(log_rate) * exposure * pending))
        excess = np.zeros(len(log_rate))
        for at in range(0, ends[-1], _BLOCK):
            owner = np.searchsorted(ends, np.arange(at, min(at + _BLOCK, ends[-1])), side="right")
            tried = domain.sample(len(owner), rng) if windows is None else rng.uniform(*windows[owner].T)
            log_ratio = basis.curves_at(log_intensity, owner, tried).cpu().numpy() - log_rate[owner]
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
