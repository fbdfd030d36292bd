"""Visits that remember the last one, drawn forwards in time for many paths at once.

Thinning, with candidates that follow the gap curve exactly. Only the curve in time needs an upper bound, and that is
taken afresh in each short block of the grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jointpp.data.spells import Spells
from jointpp.model.memory import Memory
from jointpp.simulation.tables import Grid

Measure = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # path, time, scheduled → values
_BLOCK = 16  # steps of the grid
_GAP_STEPS = 2000


class Visits(NamedTuple):
    path: np.ndarray
    time: np.ndarray
    scheduled: np.ndarray
    values: np.ndarray  # (visits, columns): the responses, then the coded varying covariates


class Paths:
    """Each begins at its start, in the spell that `state` gives, and runs to its end. `log_rates` is (paths, grid)."""

    def __init__(self, memory: Memory, grid: Grid, log_rates: np.ndarray, state: Spells) -> None:
        self.memory, self.grid, self.log_rates = memory, grid, log_rates
        self.time, self.end = state.start.copy(), state.end.copy()
        self.state = state._replace(previous=state.previous.copy(), values=state.values.copy())
        blocks = log_rates[:, :-1].reshape(len(log_rates), -1, _BLOCK).max(-1)
        self.bounds, self.edges = np.maximum(blocks, log_rates[:, _BLOCK::_BLOCK]), grid.times[::_BLOCK]
        self.clock = _GapClock(memory, grid)

    def run(self, planned: tuple[np.ndarray, np.ndarray], measure: Measure, rng: np.random.Generator) -> Visits:
        """`planned` has the path and the time of each scheduled visit, sorted.

        A path that reaches the memory's `most_events` is given up on, and its `end` becomes that moment.
        """
        paths = np.arange(len(self.time))
        upcoming, stop = np.searchsorted(planned[0], paths), np.searchsorted(planned[0], paths, side="right")
        plan, counts, level = np.append(planned[1], np.inf), np.zeros(len(paths), dtype=int), self._levels(paths)
        found = [Visits(paths[:0], plan[:0], np.zeros(0, dtype=bool), self.state.values[:0])]
        while len(paths := paths[(self.time[paths] < self.end[paths]) | (upcoming[paths] < stop[paths])]):
            now, due = self.time[paths], np.where(upcoming[paths] < stop[paths], plan[upcoming[paths]], np.inf)
            block = (np.searchsorted(self.edges, now, side="right") - 1).clip(0, len(self.edges) - 2)
            horizon = np.minimum(np.minimum(self.edges[block + 1], self.end[paths]), due)
            bound = self.bounds[paths, block]
            wait = rng.exponential(size=len(paths)) * np.exp(-(bound + level[paths]).clip(-600, 600))
            candidate = self.clock.after(now, self.state.previous[paths], wait)
            reached = self.time[paths] = np.minimum(candidate, horizon)
            kept = np.log(rng.random(len(paths))) < self.grid.read(self.log_rates, paths, reached) - bound
            scheduled = reached >= due
            visited = scheduled | ((candidate < horizon) & kept)

            if not len(who := paths[visited]):
                continue
            found.append(
                Visits(who, reached[visited], scheduled[visited], measure(who, reached[visited], scheduled[visited]))
            )
            self.state.previous[who] = reached[visited]
            self.state.values[who] = np.where(np.isnan(found[-1].values), self.state.values[who], found[-1].values)
            level[who] = self._levels(who)
            upcoming[paths] += scheduled
            counts[who] += 1
            endless = who[counts[who] >= self.memory.most_events]
            self.end[endless], upcoming[endless] = self.time[endless], stop[endless]
        return Visits(*map(np.concatenate, zip(*found, strict=True)))

    def _levels(self, paths: np.ndarray) -> np.ndarray:
        """What memory adds to the log rate, the gap curve aside."""
        return self.memory.level(self.state.only(paths))


class _GapClock:
    """Time as it runs under the gap curve: the integral of its exponential since the last visit."""

    def __init__(self, memory: Memory, grid: Grid) -> None:
        self.gaps = self.totals = None
        if (curve := memory.curve) is not None:
            longest = max(curve.longest, grid.times[-1] - grid.times[0])
            self.gaps = curve.floor * np.expm1(np.linspace(0, np.log1p(2 * longest / curve.floor), _GAP_STEPS))
            middles = (self.gaps[1:] + self.gaps[:-1]) / 2
            ratios = (curve.design(middles) @ memory.gap.detach()).clamp(-20, 20).exp().cpu().numpy()
            self.totals = np.append(0, np.cumsum(ratios * np.diff(self.gaps)))

    def after(self, now: np.ndarray, previous: np.ndarray, wait: np.ndarray) -> np.ndarray:
        """When this much more of it has run."""
        if self.gaps is None or self.totals is None:
            return now + wait
        later = previous + np.interp(np.interp(now - previous, self.gaps, self.totals) + wait, self.totals, self.gaps)
        return np.where(np.isnan(previous), now + wait, np.maximum(later, now))
