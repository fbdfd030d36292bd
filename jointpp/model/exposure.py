"""Quadrature for the integral of a rate over each subject's window."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from jointpp.basis import Basis
from jointpp.domain import Region
from jointpp.domain.interval import cut_windows, gauss_lobatto
from jointpp.domain.windows import in_plane
from jointpp.engine.rows import Rows
from jointpp.model.part import padded


class Exposure:
    """A rule on the basis's cells, each halved `refinement` times. The rows' offsets are the log weights.

    `design` is by default the basis itself.
    """

    def __init__(self, basis: Basis, refinement: int, design: Callable[[np.ndarray], Tensor] | None = None) -> None:
        self.basis, self.refinement, self.design = basis, refinement, design or basis.at
        points, weights = basis.quadrature(refinement)
        self.size, self.whole = len(points), Rows(self.design(points), basis.tensor(weights).log())

    def over(self, windows: np.ndarray | None) -> list[Rows]:
        """Rules for exactly these windows: the shared nodes of the cells they cover, and their own in the rest."""
        if windows is None:
            return [self.whole]
        if isinstance(self.basis.domain, Region):
            return self._over_plots(self.basis.domain, windows)
        covered, low, high = cut_windows(self.basis.cells(self.refinement)[0], windows)
        used = np.asarray((low < high).any(0))  # windows that start with the domain have one end
        used[1] |= not used.any()
        rule = gauss_lobatto(low[:, used], high[:, used], self.basis.domain.order)
        points, weights = (x.reshape(len(windows), -1) for x in rule)
        ends = Rows(self.design(points.ravel()).unflatten(0, points.shape), self.basis.tensor(weights).log())
        return [*self._shared(covered.repeat(self.size // covered.shape[1], axis=1)), ends]

    def sizes(self, subjects: int, windows: np.ndarray | None) -> tuple[np.ndarray | int, np.ndarray]:
        """As for `Part.sizes`."""
        domain = self.basis.domain
        if windows is None:
            return self.size, np.zeros(subjects, dtype=int)
        if isinstance(domain, Region):
            tiles = self.basis.tiles(self.refinement)
            return self.size, np.array([len(tiles.within(window)[2]) for window in in_plane(domain, windows)])
        reached = np.searchsorted(self.basis.cells(self.refinement)[0], windows[:, 1], side="right") - 1
        return reached * (domain.order + 1), np.full(subjects, 2 * (domain.order + 1))

    def _shared(self, covered: np.ndarray) -> list[Rows]:
        """The nodes that any of the windows covers, with no weight where a window does not: (windows, nodes)."""
        used = np.flatnonzero(covered.any(0))
        offset = self.whole.offset[used] + self.basis.tensor(covered[:, used]).log()
        return [Rows(self.whole.design[used], offset)] if len(used) else []

    def _over_plots(self, region: Region, windows: np.ndarray) -> list[Rows]:
        tiles = self.basis.tiles(self.refinement)
        covered, nodes, weights = zip(*map(tiles.within, in_plane(region, windows)), strict=True)
        counts = np.array([len(own) for own in weights])
        present = np.arange(max(counts.max(), 1)) < counts[:, None]
        design = padded(self.design(region.unproject(np.concatenate(nodes))), present)
        cut = Rows(design, padded(self.basis.tensor(np.concatenate(weights)), present).log())
        return [*self._shared(np.array(covered)[:, tiles.piece]), cut]
