"""Curves in time as tables on a fine grid, which is how a simulation that steps through time reads them."""

from typing import NamedTuple

import numpy as np

from jointpp.model.terms.design import Design

_STEPS_A_CELL = 32  # between two of the basis's knots, so that straight lines are as good as the curve
_LEAST_CELLS = 4


class Grid(NamedTuple):
    """Increasing times that span the domain."""

    times: np.ndarray

    @classmethod
    def of(cls, design: Design) -> "Grid":
        """Return an even grid, with a further time on either side of each jump in the design's columns."""
        basis, jumps = design.basis, design.breaks()
        low, high = basis.domain.bounds[0]
        even = np.linspace(low, high, _STEPS_A_CELL * max(len(basis.breaks()[0]) - 1, _LEAST_CELLS) + 1)
        return cls(np.unique(np.concatenate([even, np.nextafter(jumps, -np.inf), np.nextafter(jumps, np.inf)])))

    def read(self, table: np.ndarray, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Interpolate these rows of a table, (rows, grid), each at its own time."""
        left = (np.searchsorted(self.times, times) - 1).clip(0, len(self.times) - 2)
        share = (times - self.times[left]) / (self.times[left + 1] - self.times[left])
        return table[rows, left] + share * (table[rows, left + 1] - table[rows, left])
