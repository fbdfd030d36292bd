"""Quadrature for the integral of a rate over each subject's window, with nodes that the subjects share."""

from typing import Any

import numpy as np
from numpy.polynomial import legendre
from torch import Tensor

from jointpp.data.at_risk import AtRisk, Watched
from jointpp.data.domain import Interval, Region
from jointpp.data.domain.interval import cut_windows, gauss_lobatto
from jointpp.data.domain.windows import in_plane
from jointpp.engine.rows import Rows
from jointpp.model.quadrature.map_rule import map_rule
from jointpp.model.ragged import padded, ragged
from jointpp.model.terms.design import Design

_MAP_NODES, _PLOT_NODES = 4096, 512  # that follow the maps in the whole region, and in one subject's own window


class Exposure:
    """A rule on the basis's cells, each halved `refinement` times. The offsets of its rows are the log weights.

    In time the cells are also cut where a calendar changes, and the rule may have a lower `order` than the domain's. In
    the plane, a design with maps has a rule of its own.
    """

    def __init__(self, design: Design, refinement: int, order: int | None = None) -> None:
        self.design, self.basis, self.refinement = design, design.basis, refinement
        domain = self.basis.domain
        if isinstance(domain, Interval):
            (edges,) = self.basis.cells(refinement)
            self.edges = np.union1d(edges, design.breaks())
            order = order or domain.order
            thinned = order * (len(edges) - 1) // (len(self.edges) - 1)  # which keeps the number of nodes
            self.order = max(thinned, min(2 + refinement, order))
            self.points, weights = domain.quadrature([self.edges], self.order)
        elif design.maps:
            self.points, weights = map_rule(domain, domain.geometry, design.maps, _MAP_NODES * 4**refinement)
        else:
            self.points, weights = self.basis.quadrature(refinement)
        self.size = len(self.points)
        self.whole = Rows(design.typical(self.points), self.basis.tensor(weights).log())

    def over(self, windows: Watched) -> list[Rows]:
        """Return rules for exactly these windows: the shared nodes of the cells they cover, and their own elsewhere."""
        if windows is None:
            return [self.whole]
        if isinstance(self.basis.domain, Region) and isinstance(windows, np.ndarray):
            covered, nodes, weights = self._in_plots(self.basis.domain, windows)
            counts = np.array([len(of_window) for of_window in weights])
            filled = np.arange(max(counts.max(), 1)) < counts[:, None]
            design = padded(self.design.typical(np.concatenate(nodes)), filled)
            offset = padded(self.basis.tensor(np.concatenate(weights)), filled).log()
            return [*self._shared(covered), Rows(design, offset)]

        covered, low, high = self._cut(_periods(windows))
        used = np.asarray((low < high).any(0))  # a window that starts with the domain is cut at one end only
        used[-1] |= not used.any()
        rule = gauss_lobatto(low[:, used], high[:, used], self.order)
        points, lengths = (array.reshape(len(windows), -1) for array in rule)
        ends = Rows(self.design.typical(points.ravel()).unflatten(0, points.shape), self.basis.tensor(lengths).log())
        return [*self._shared(covered.repeat(self.order + 1, axis=1)), ends]

    def in_window(self, region: Region, window: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes and the weights for one subject's window in the plane, or with None for the whole region."""
        shared = self.whole.offset.exp().cpu().numpy()
        if window is None:
            return self.points, shared
        (covered,), (nodes,), (weights,) = self._in_plots(region, np.array([window]))
        used = np.flatnonzero(covered)
        return np.concatenate([self.points[used], nodes]), np.concatenate([shared[used], weights])

    def node_counts(self, subjects: int, windows: Watched) -> tuple[np.ndarray | int, np.ndarray]:
        """Return how many nodes each subject shares with the others, and how many it has of its own."""
        if windows is None:
            return self.size, np.zeros(subjects, dtype=int)
        if isinstance(self.basis.domain, Region) and isinstance(windows, np.ndarray):
            unshared = np.array([len(weights) for weights in self._in_plots(self.basis.domain, windows)[2]])
            return 0 if self.design.maps else self.size, unshared
        at_risk = _periods(windows)
        reached = np.searchsorted(self.edges, at_risk.exit, side="right") - 1
        return reached * (self.order + 1), 2 * (self.order + 1) * np.bincount(at_risk.owner)

    def until(self, times: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the shared design matrix, and weights that integrate from the domain's start to each of these times.

        In the cell that holds a time, the weights integrate the polynomial through that cell's nodes.
        """
        reached = ((times[:, None] - self.edges[:-1]) / np.diff(self.edges)).clip(0, 1)
        nodes = gauss_lobatto(np.array(-1.0), np.array(1.0), self.order)[0]
        integrals = legendre.legint(np.linalg.inv(legendre.legvander(nodes, self.order)), lbnd=-1)
        weights = legendre.legvander(2 * reached - 1, self.order + 1) @ integrals * (reached > 0)[..., None]
        weights = (weights * np.diff(self.edges)[:, None] / 2).reshape(len(times), -1)
        used = max(int(reached.any(0).sum()), 1) * (self.order + 1)
        return self.whole.design[:used], self.basis.tensor(weights[:, :used])

    def watched(self, windows: Watched) -> np.ndarray:
        """Return the nodes of a rule that follows maps, as far as any of these windows reaches."""
        if windows is None:
            return self.points
        if isinstance(self.basis.domain, Region) and isinstance(windows, np.ndarray):
            return np.concatenate(self._in_plots(self.basis.domain, windows)[1])
        at_risk = _periods(windows)
        return np.unique(self.points.clip(at_risk.start.min(), at_risk.end.max()))

    def _cut(self, at_risk: AtRisk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cells that each subject's periods cover, and the limits of the pieces left at their ends."""
        covered, low, high = cut_windows(self.edges, np.column_stack([at_risk.start, at_risk.end]))
        if len(at_risk.owner) == len(at_risk):
            return covered, low, high
        has_length = low < high
        filled, _ = next(ragged(at_risk.owner[has_length.nonzero()[0]], len(at_risk), [np.arange(len(at_risk))]))
        limits = np.tile(at_risk.entry[:, None], (2, 1, filled.shape[1]))
        limits[:, filled] = low[has_length], high[has_length]
        return np.logical_or.reduceat(covered, np.flatnonzero(at_risk.is_first)), limits[0], limits[1]

    def _shared(self, covered: np.ndarray) -> list[Rows]:
        """Return the nodes that any window covers, with no weight for one that does not, given (windows, nodes)."""
        used = np.flatnonzero(covered.any(0))
        offset = self.whole.offset[used] + self.basis.tensor(covered[:, used]).log()
        return [Rows(self.whole.design[used], offset)] if len(used) else []

    def _in_plots(self, region: Region, windows: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Return which shared nodes each window covers, and each window's own nodes and weights."""
        if self.design.maps:
            rules = [map_rule(region, plot, self.design.maps, _PLOT_NODES * 4**self.refinement) for plot in windows]
            return np.zeros((len(windows), 0)), [nodes for nodes, _ in rules], [weights for _, weights in rules]
        tiles = self.basis.tiles(self.refinement)
        covered, nodes, weights = zip(*map(tiles.within, in_plane(region, windows)), strict=True)
        points = np.split(region.unproject(np.concatenate(nodes)), np.cumsum(list(map(len, nodes)))[:-1])
        return np.array(covered)[:, tiles.piece], points, list(weights)


def _periods(windows: AtRisk | np.ndarray) -> AtRisk:
    return windows if isinstance(windows, AtRisk) else AtRisk.of(windows)
