"""Quadrature for the integral of a rate over each subject's window."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from jointpp.basis import Basis
from jointpp.domain.interval import cut_windows, gauss_lobatto
from jointpp.engine.rows import Rows


class Exposure:
    """A rule on the basis's cells, each halved `refinement` times. The rows' offsets are the log weights.

    `design` is by default the basis itself.
    """

    def __init__(self, basis: Basis, refinement: int, design: Callable[[np.ndarray], Tensor] | None = None) -> None:
        self.basis, self.cells, self.design = basis, basis.cells(refinement), design or basis.at
        points, weights = basis.quadrature(refinement)
        self.size, self.whole = len(points), Rows(self.design(points), basis.tensor(weights).log())

    def over(self, windows: np.ndarray | None) -> list[Rows]:
        """Rules for exactly these windows: the shared nodes of the cells they cover, and their own at both ends."""
        if windows is None:
            return [self.whole]
        covered, low, high = cut_windows(self.cells[0], windows)
        covered = covered.repeat(self.size // covered.shape[1], axis=1)
        shared = self.whole._replace(offset=self.whole.offset + self.basis.tensor(covered).log())
        points, weights = (x.reshape(len(windows), -1) for x in gauss_lobatto(low, high, self.basis.domain.order))
        ends = Rows(self.design(points.ravel()).unflatten(0, points.shape), self.basis.tensor(weights).log())
        return [shared, ends]

    def sizes(self, subjects: int, windows: np.ndarray | None) -> tuple[int, np.ndarray]:
        """As for `Part.sizes`."""
        return self.size, np.full(subjects, 0 if windows is None else 2 * (self.basis.domain.order + 1))
