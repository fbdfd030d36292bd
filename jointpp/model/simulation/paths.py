"""The one simulator of processes in time: visits with or without memory, and the events that end follow-up.

Many paths step forwards side by side. At each step every process proposes a candidate, and the earliest is accepted or
thinned away. The candidates follow any gap curve exactly, so only the rest of the log rate needs an upper bound, which
is taken afresh in each short block of time.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from jointpp.data.spells import Spells
from jointpp.model.parts.process import Process
from jointpp.model.simulation.grid import Grid

Measure = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # path, time, scheduled → what the visit records
_BLOCK = 16  # steps of the grid that share one bound
_GAP_STEPS = 2000  # of the table of the gap curve's integral


class Visits(NamedTuple):
    """Simulated visits, and what each recorded."""

    path: np.ndarray
    time: np.ndarray
    scheduled: np.ndarray
    values: np.ndarray  # (visits, columns): the responses, and then the coded varying covariates


class Rate:
    """One process's log rate on each path, from the path's coefficients, (paths, width).

    `log_rates` tabulates the part that does not depend on the past on the process's `Grid`, if that is to differ from
    what the coefficients say.
    """

    def __init__(self, process: Process, coefficients: Tensor, log_rates: np.ndarray | None = None) -> None:
        self.process, self.design, self.grid = process, process.design, Grid.of(process.design)
        times, of_point = self.grid.times, self.design.of_point
        if log_rates is None:
            log_rates = (coefficients[:, of_point] @ self.design.typical(times)[:, of_point].T).cpu().numpy()
        self.log_rates = log_rates
        self.edges = np.append(times[:-1:_BLOCK], times[-1])
        steps = np.maximum(log_rates[:, :-1], log_rates[:, 1:])
        self.bounds = np.maximum.reduceat(steps, np.arange(0, steps.shape[1], _BLOCK), axis=1)

        self.recalled = [columns for columns in self.design.of_past if columns != self.design.gap]
        self.of_recalled = coefficients[:, self.design.positions(self.recalled)].cpu().numpy()
        self.steady = not any(columns.follows_point for columns in self.recalled)  # between two visits
        self.gaps = self.gap_integrals = np.empty(0)
        if (splines := self.design.gap) is not None:
            longest = 2 * max(splines.longest, times[-1] - times[0])
            self.gaps = splines.floor * np.expm1(np.linspace(0, np.log1p(longest / splines.floor), _GAP_STEPS))
            middles = (self.gaps[1:] + self.gaps[:-1]) / 2
            curve = splines.after(middles) @ coefficients[0, self.design.positions([splines])]
            self.gap_integrals = np.append(0, np.cumsum(curve.clamp(-20, 20).exp().cpu().numpy() * np.diff(self.gaps)))

    def propose(self, state: Spells, limit: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each path gets from the start of its `state`, up to `limit`, and whether an event is there."""
        paths, now = state.owner, state.start
        block = (np.searchsorted(self.edges, now, side="right") - 1).clip(0, len(self.edges) - 2)
        horizon = np.minimum(self.edges[block + 1], limit)
        level = self._level(state, now)
        bound = self.bounds[paths, block] + (level if self.steady else np.maximum(level, self._level(state, horizon)))
        candidate = self._after(now, state.previous, rng.exponential(size=len(paths)) * np.exp(-bound.clip(-600, 600)))
        reached = np.minimum(candidate, horizon)
        of_past = level if self.steady else self._level(state, reached)
        log_rate = self.grid.read(self.log_rates, paths, reached) + of_past
        return reached, (np.log(rng.random(len(paths))) < log_rate - bound) & (candidate < horizon)

    def _level(self, state: Spells, times: np.ndarray) -> np.ndarray | float:
        """Return what the past adds to the log rate, the gap curve aside."""
        if not self.recalled:
            return 0.0
        columns = self.design.at(self.design.within(state, times), self.recalled).cpu().numpy()
        return (columns * self.of_recalled[state.owner]).sum(1)

    def _after(self, now: np.ndarray, previous: np.ndarray, wait: np.ndarray) -> np.ndarray:
        """Return when the integral of the exponential of the gap curve has grown by `wait`."""
        if not len(self.gaps):
            return now + wait
        target = np.interp(now - previous, self.gaps, self.gap_integrals) + wait
        later = previous + np.interp(target, self.gap_integrals, self.gaps)
        return np.where(np.isnan(previous), now + wait, np.maximum(later, now))


class Followed(NamedTuple):
    """What became of some paths."""

    visits: Visits  # in the order of the paths and of time
    end: np.ndarray  # when each path stopped
    cause: np.ndarray  # the position of the process whose event stopped it, or -1


def follow(
    rates: Sequence[Rate],
    state: Spells,
    planned: tuple[np.ndarray, np.ndarray],
    measure: Measure,
    rng: np.random.Generator,
) -> Followed:
    """Follow each path from the start to the end of its spell in `state`, which also says what is known at first.

    `planned` has the path and the time of each scheduled visit, in order. A path with more visits than its process's
    `most_events` is given up on, and ends there.
    """
    state = Spells(*(field.copy() for field in state))
    paths, now, end = state.owner, state.start, state.end
    upcoming, stop = np.searchsorted(planned[0], paths), np.searchsorted(planned[0], paths, side="right")
    plan = np.append(planned[1], np.inf)
    ends_follow_up = np.array([rate.process.ends_follow_up for rate in rates])
    most_events = min(rate.process.most_events for rate in rates)
    counts, cause = np.zeros(len(paths), dtype=int), np.full(len(paths), -1)
    found = [Visits(paths[:0], plan[:0], np.zeros(0, dtype=bool), state.values[:0])]
    while len(paths := paths[(now[paths] < end[paths]) | (upcoming[paths] < stop[paths])]):
        due = np.where(upcoming[paths] < stop[paths], plan[upcoming[paths]], np.inf)
        proposals = [rate.propose(state.only(paths), np.minimum(end[paths], due), rng) for rate in rates]
        times, events = (np.array(by_process) for by_process in zip(*proposals, strict=True))
        first = times.argmin(0)
        happened = events[first, np.arange(len(paths))]
        now[paths] = times.min(0)
        scheduled, ended = now[paths] >= due, happened & ends_follow_up[first]
        cause[paths[ended]] = first[ended]

        if len(who := paths[(visited := scheduled | (happened & ~ended))]):
            found.append(Visits(who, now[who], scheduled[visited], measure(who, now[who], scheduled[visited])))
            state.previous[who] = now[who]
            state.values[who] = np.where(np.isnan(found[-1].values), state.values[who], found[-1].values)
            upcoming[paths] += scheduled
            counts[paths] += happened
        stopped = paths[ended | (counts[paths] >= most_events)]
        end[stopped], upcoming[stopped] = now[stopped], stop[stopped]
    visits = Visits(*map(np.concatenate, zip(*found, strict=True)))
    order = np.argsort(visits.path, kind="stable")
    return Followed(Visits(*(field[order] for field in visits)), end, cause)
