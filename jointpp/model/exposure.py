"""Quadrature for the integral of a rate over each subject's window, with nodes that the subjects share."""

import numpy as np

from jointpp.domain import Region
from jointpp.domain.interval import cut_windows, gauss_lobatto
from jointpp.domain.windows import in_plane
from jointpp.engine.rows import Rows
from jointpp.model.ragged import padded
from jointpp.terms.design import Design


class Exposure:
    """A rule on the basis's cells, each halved `refinement` times. The offsets of its rows are the log weights."""

    def __init__(self, design: Design, refinement: int) -> None:
        self.design, self.basis, self.refinement = design, design.basis, refinement
        points, weights = self.basis.quadrature(refinement)
        self.size = len(points)
        self.whole = Rows(design.typical(points), self.basis.tensor(weights).log())

    def over(self, windows: np.ndarray | None) -> list[Rows]:
        """Return rules for exactly these windows: the shared nodes of the cells they cover, and their own elsewhere."""
        if windows is None:
            return [self.whole]
        if isinstance(self.basis.domain, Region):
            return self._over_plots(self.basis.domain, windows)
        covered, low, high = cut_windows(self.basis.cells(self.refinement)[0], windows)
        used = np.asarray((low < high).any(0))  # a window that starts with the domain is cut at one end only
        used[1] |= not used.any()
        rule = gauss_lobatto(low[:, used], high[:, used], self.basis.domain.order)
        points, weights = (array.reshape(len(windows), -1) for array in rule)
        ends = Rows(self.design.typical(points.ravel()).unflatten(0, points.shape), self.basis.tensor(weights).log())
        return [*self._shared(covered.repeat(self.size // covered.shape[1], axis=1)), ends]

    def node_counts(self, subjects: int, windows: np.ndarray | None) -> tuple[np.ndarray | int, np.ndarray]:
        """Return how many nodes each subject shares with the others, and how many it has of its own."""
        domain = self.basis.domain
        if windows is None:
            return self.size, np.zeros(subjects, dtype=int)
        if isinstance(domain, Region):
            tiles = self.basis.tiles(self.refinement)
            return self.size, np.array([len(tiles.within(window)[2]) for window in in_plane(domain, windows)])
        reached = np.searchsorted(self.basis.cells(self.refinement)[0], windows[:, 1], side="right") - 1
        return reached * (domain.order + 1), np.full(subjects, 2 * (domain.order + 1))

    def _shared(self, covered: np.ndarray) -> list[Rows]:
        """Return the nodes that any window covers, with no weight for one that does not, given (windows, nodes)."""
        used = np.flatnonzero(covered.any(0))
        offset = self.whole.offset[used] + self.basis.tensor(covered[:, used]).log()
        return [Rows(self.whole.design[used], offset)] if len(used) else []

    def _over_plots(self, region: Region, windows: np.ndarray) -> list[Rows]:
        tiles = self.basis.tiles(self.refinement)
        covered, nodes, weights = zip(*map(tiles.within, in_plane(region, windows)), strict=True)
        counts = np.array([len(own) for own in weights])
        filled = np.arange(max(counts.max(), 1)) < counts[:, None]
        design = padded(self.design.typical(region.unproject(np.concatenate(nodes))), filled)
        cut = Rows(design, padded(self.basis.tensor(np.concatenate(weights)), filled).log())
        return [*self._shared(np.array(covered)[:, tiles.piece]), cut]
