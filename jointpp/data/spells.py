"""The stretches between a subject's visits, in each of which its past stays the same."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.at_risk import last_begun
from jointpp.data.covariates import Covariate
from jointpp.data.events import Events
from jointpp.data.interruptions import Interruptions, Timeline


class Spells(NamedTuple):
    """Spells sorted by owner and start. Each subject has one before its first visit, and one after every visit.

    A spell also begins at each change of a covariate, and at each limit of a gap in the time at risk. One that lies in
    such a gap has no length.
    """

    owner: np.ndarray
    start: np.ndarray
    end: np.ndarray
    previous: np.ndarray  # when the last visit was, or NaN
    values: np.ndarray  # (spells, columns): the last known of each response, then of each varying column; or NaN
    happened: np.ndarray  # whether it ended in a random event, and not in a scheduled visit or otherwise
    visited: np.ndarray  # whether it ended in a visit of either kind

    @classmethod
    def of(cls, events: Events, varying: Sequence[Covariate] = ()) -> "Spells":
        """Return the spells of these events, with the values of the `varying` covariates in each."""
        visits = events.visits
        values = np.hstack([events.readings, events.states(varying)])
        values = values if visits.all() else pd.DataFrame(values).groupby(np.cumsum(visits)).mean().to_numpy()
        unmeasured = np.full((len(events), len(events.labels.responses)), np.nan)
        initial = np.hstack([unmeasured, events.initial_states(varying)])
        owner, points, random = events.owner[visits], events.points[visits], events.random[visits]
        return cls.between(events.spans(), owner, points, random, values, initial, Interruptions.of(events, varying))

    @classmethod
    def between(
        cls,
        windows: np.ndarray,
        owner: np.ndarray,
        points: np.ndarray,
        random: np.ndarray,
        values: np.ndarray,
        initial: np.ndarray | float = np.nan,
        interruptions: Interruptions | None = None,
    ) -> "Spells":
        """Return the spells between visits in any order. Each subject's first spell has its `initial` values.

        Among tied visits the scheduled one comes first. Their values count as one, their mean, which is known only
        after the last of them: which came first is not known, and no event may be explained by its own reading.
        """
        order = np.lexsort((random, points, owner))
        owner, points, random, values = owner[order], points[order], random[order], values[order]
        tied_with_next = (np.diff(owner, append=-1) == 0) & (np.diff(points, append=np.nan) == 0)
        if tied_with_next.any() and values.size:
            ties = np.cumsum(np.append(True, ~tied_with_next[:-1]))
            values = pd.DataFrame(values).groupby(ties).transform("mean").to_numpy(copy=True)
            values[tied_with_next] = np.nan

        line, subjects = Timeline.of(owner, points, values, interruptions), np.arange(len(windows))
        firsts, lasts = np.searchsorted(line.owner, subjects), np.searchsorted(line.owner, subjects, side="right")
        spell_owner, is_visit = np.insert(line.owner, firsts, subjects), line.visit >= 0
        news = np.insert(np.where(is_visit, line.time, np.nan), firsts, np.nan)
        news = np.column_stack([news, np.insert(line.values, firsts, initial, axis=0)])
        carried = pd.DataFrame(news).groupby(spell_owner).ffill().to_numpy()
        start, end = np.insert(line.time, firsts, windows[:, 0]), np.insert(line.time, lasts, windows[:, 1])
        end = np.where(np.insert(line.resumes > line.time, firsts, False), start, end)
        happened = np.insert(np.append(random, False)[line.visit], lasts, False)
        return cls(spell_owner, start, end, carried[:, 0], carried[:, 1:], happened, np.insert(is_visit, lasts, False))

    @classmethod
    def first(cls, start: np.ndarray, end: np.ndarray, initial: np.ndarray) -> "Spells":
        """Return one spell for each subject, which has no visit before it and these `initial` values."""
        never = np.zeros(len(start), dtype=bool)
        return cls(np.arange(len(start)), start, end, np.full(len(start), np.nan), initial, never, never)

    def only(self, which: np.ndarray) -> "Spells":
        """Return the spells that a mask or an array of positions picks."""
        return Spells(*(field[which] for field in self))

    def at(self, owner: np.ndarray, times: np.ndarray, after: bool = False) -> "Spells":
        """Return the spell that each of these owners is in just before each time, or just `after` it."""
        return self.only(last_begun(self.owner, self.start, owner, times, inclusive=after))

    def cut_to(self, start: np.ndarray, end: np.ndarray) -> "Spells":
        """Return what lies between each subject's `start` and `end`. The spells outside are left with no length."""
        limits = start[self.owner], end[self.owner]
        return self._replace(start=self.start.clip(*limits), end=self.end.clip(*limits))

    def waits(self) -> np.ndarray:
        """Number the waits from an entry or a visit to the next visit or the exit, and return that of each spell."""
        is_last = self.visited | (np.diff(self.owner, append=-1) != 0)
        return np.cumsum(is_last) - is_last

    def cells(self, edges: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut each spell at these times and these gaps since its last visit. Return each cell's spell and limits."""
        since = np.where(np.isnan(self.previous), np.inf, self.previous)[:, None]
        cuts = np.hstack([np.broadcast_to(edges, (len(since), len(edges))), since + gaps])
        cuts = np.sort(cuts.clip(self.start[:, None], self.end[:, None]), axis=1)
        spell, cell = np.nonzero(np.diff(cuts, axis=1) > 0)
        return spell, cuts[spell, cell], cuts[spell, cell + 1]


def resolution(points: np.ndarray) -> float:
    """Return the step to which times were rounded: a day, for dates. It is tiny if they were not."""
    steps = np.diff(np.unique(points))
    # Steps of a few last bits are only the rounding error of subtracting an origin.
    steps = steps[steps > 1e-10 * np.abs(points).max()]
    return float(steps.min()) if len(steps) else 0.0
