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
        """Return a grid that is even between the knots, with a further time on either side of each jump in a column."""
        (knots,), jumps = design.basis.breaks(), design.breaks()
        steps = _STEPS_A_CELL * max(len(knots) - 1, _LEAST_CELLS)
        even = np.interp(np.linspace(0, len(knots) - 1, steps + 1), np.arange(len(knots)), knots)
        return cls(np.unique(np.concatenate([even, np.nextafter(jumps, -np.inf), np.nextafter(jumps, np.inf)])))

    def read(self, table: np.ndarray, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Interpolate these rows of a table, (rows, grid), each at its own time."""
        left = (np.searchsorted(self.times, times) - 1).clip(0, len(self.times) - 2)
        share = (times - self.times[left]) / (self.times[left + 1] - self.times[left])
        return table[rows, left] + share * (table[rows, left + 1] - table[rows, left])
