"""Curves in time as tables on an even grid, which is how simulations that step through time read them."""

from typing import NamedTuple

import numpy as np

from jointpp.basis import Basis

_STEPS_A_CELL = 32  # between two of the basis's breaks, so that straight lines are as good as the curve


class Grid(NamedTuple):
    times: np.ndarray

    @classmethod
    def of(cls, basis: Basis) -> "Grid":
        low, high = basis.domain.bounds[0]
        return cls(np.linspace(low, high, _STEPS_A_CELL * max(len(basis.breaks()[0]) - 1, 4) + 1))

    @property
    def step(self) -> float:
        return float(self.times[1] - self.times[0])

    def read(self, table: np.ndarray, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """These rows of a table, (rows, grid), each at its own time."""
        position = (times - self.times[0]) / self.step
        left = position.astype(int).clip(0, len(self.times) - 2)
        return table[rows, left] + (position - left) * (table[rows, left + 1] - table[rows, left])

    def integrals(self, rates: np.ndarray) -> np.ndarray:
        """From the domain's start to each time, along the last axis."""
        totals = np.zeros_like(rates)
        np.cumsum((rates[..., 1:] + rates[..., :-1]) * (self.step / 2), axis=-1, out=totals[..., 1:])
        return totals
