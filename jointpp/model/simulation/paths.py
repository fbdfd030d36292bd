"""The one simulator of processes in time: visits with or without memory, and the events that end follow-up.

Many paths step forwards side by side. At each step every process proposes a candidate, and the earliest is accepted or
thinned away. The candidates follow any gap curve exactly, so only the rest of the log rate needs an upper bound, which
is taken afresh in each short block of time.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from jointpp.data.interruptions import Timeline
from jointpp.data.spells import Spells
from jointpp.model.parts.process import Process
from jointpp.model.simulation.grid import Grid

Measure = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # path, time, scheduled → what the visit records
# path, cause, time of a terminal event → when the path was last seen without it, when it is found, and whether the
# planned visits until then take place
Detect = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
_BLOCK = 16  # steps of the grid that share one bound
_GAP_STEPS = 2000  # of the table of the gap curve's integral


class Visits(NamedTuple):
    """Simulated visits, and what each recorded."""

    path: np.ndarray
    time: np.ndarray
    scheduled: np.ndarray
    values: np.ndarray  # (visits, columns): the readings, the coded varying covariates, and whatever else was recorded
    pause: np.ndarray  # how long the subject was then not at risk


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
    last_seen: (
        np.ndarray
    )  # when it was last known to be free of that event, which is its end unless that was found late


def follow(
    rates: Sequence[Rate],
    state: Spells,
    planned: Timeline,
    measure: Measure,
    rng: np.random.Generator,
    detect: Detect | None = None,
    pauses: Sequence[float] | np.ndarray = (),
) -> Followed:
    """Follow each path from the start to the end of its spell in `state`, which also says what is known at first.

    `planned` has each path's scheduled visits, its gaps and its changes of covariates. A path with more visits than its
    process's `most_events` is given up on, and ends there. With `detect`, visits go on after a terminal event until it
    is found. Each random visit begins a gap as long as one of the `pauses`, if there are any.
    """
    state = Spells(*(field.copy() for field in state))
    paths, now, end = state.owner, state.start, state.end
    upcoming, stop = np.searchsorted(planned.owner, paths), np.searchsorted(planned.owner, paths, side="right")
    plan, is_visit = np.append(planned.time, np.inf), np.append(planned.visit >= 0, False)
    ends_follow_up = np.array([rate.process.ends_follow_up for rate in rates])
    most_events = min(rate.process.most_events for rate in rates)
    counts, cause = np.zeros(len(paths), dtype=int), np.full(len(paths), -1)
    last_seen, attends = np.full(len(paths), np.nan), np.ones(len(paths), dtype=bool)
    found: list[Visits] = []
    resumes = now.copy()  # until when each path is in a gap

    def next_due(paths: np.ndarray) -> np.ndarray:
        return np.where(upcoming[paths] < stop[paths], plan[upcoming[paths]], np.inf)

    while len(paths := paths[(now[paths] < end[paths]) | (next_due(paths) <= end[paths])]):
        due = next_due(paths)
        limit = np.minimum(end[paths], due)
        proposals = [rate.propose(state.only(paths), limit, rng) for rate in rates]
        times, events = (np.array(by_process) for by_process in zip(*proposals, strict=True))
        is_over = ends_follow_up[:, None] & (cause[paths] >= 0)
        times, events = np.where(is_over, limit, times), events & ~is_over
        first = times.argmin(0)
        happened = events[first, np.arange(len(paths))]
        now[paths] = times.min(0)
        is_due, ended = now[paths] >= due, happened & ends_follow_up[first]
        scheduled = is_due & is_visit[upcoming[paths]] & attends[paths] & (due >= resumes[paths])
        if len(who := paths[ended]):
            cause[who], closing = first[ended], end[who]
            last_seen[who] = end[who] = now[who]
            if detect is not None:
                last_seen[who], found_at, attends[who] = detect(who, cause[who], now[who])
                end[who] = np.minimum(found_at, closing)

        if len(who := paths[(visited := scheduled | (happened & ~ended))]):
            recorded = measure(who, now[who], scheduled[visited])
            pause = rng.choice(pauses, len(who)) * ~scheduled[visited] if len(pauses) else np.zeros(len(who))
            found.append(Visits(who, now[who], scheduled[visited], recorded, pause))
            resumes[who], recorded = now[who] + pause, recorded[:, : state.values.shape[1]]
            state.previous[who] = now[who]
            state.values[who] = np.where(np.isnan(recorded), state.values[who], recorded)
            counts[paths] += happened
        if len(who := paths[is_due & ~scheduled]):
            entries = planned.only(upcoming[who])
            state.values[who] = np.where(np.isnan(entries.values), state.values[who], entries.values)
            resumes[who] = np.maximum(resumes[who], entries.resumes)
        now[paths] = np.minimum(np.maximum(now[paths], resumes[paths]), end[paths])
        upcoming[paths] += is_due
        stopped = paths[counts[paths] >= most_events]
        end[stopped], upcoming[stopped] = now[stopped], stop[stopped]
    found = found or [Visits(paths, plan[:0], attends[:0], measure(paths, plan[:0], attends[:0]), plan[:0])]
    visits = Visits(*map(np.concatenate, zip(*found, strict=True)))
    order = np.argsort(visits.path, kind="stable")
    return Followed(Visits(*(field[order] for field in visits)), end, cause, np.fmin(last_seen, end))
