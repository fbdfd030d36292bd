"""The stretches between a subject's visits, in each of which its past stays the same."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.covariates import Covariate
from jointpp.data.events import Events


class Spells(NamedTuple):
    """Spells sorted by owner and start. Each subject has one before its first visit, and one after every visit."""

    owner: np.ndarray
    start: np.ndarray
    end: np.ndarray
    previous: np.ndarray  # when the last visit was, or NaN
    values: np.ndarray  # (spells, columns): the last known of each response, then of each varying column; or NaN
    happened: np.ndarray  # whether it ended in a random event, and not in a scheduled visit or with the window

    @classmethod
    def of(cls, events: Events, varying: Sequence[Covariate] = ()) -> "Spells":
        """Return the spells of these events, with the values of the `varying` covariates in each."""
        visits = events.visits
        values = np.hstack([events.measurements, events.states(varying)])
        values = values if visits.all() else pd.DataFrame(values).groupby(np.cumsum(visits)).mean().to_numpy()
        unmeasured = np.full((len(events), len(events.labels.responses)), np.nan)
        initial = np.hstack([unmeasured, events.initial_states(varying)])
        owner, points, random = events.owner[visits], events.points[visits], events.random[visits]
        return cls.between(events.spans(), owner, points, random, values, initial)

    @classmethod
    def between(
        cls,
        windows: np.ndarray,
        owner: np.ndarray,
        points: np.ndarray,
        random: np.ndarray,
        values: np.ndarray,
        initial: np.ndarray | float = np.nan,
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

        subjects = np.arange(len(windows))
        firsts, lasts = np.searchsorted(owner, subjects), np.searchsorted(owner, subjects, side="right")
        spell_owner = np.insert(owner, firsts, subjects)
        carried = pd.DataFrame(np.insert(values, firsts, initial, axis=0)).groupby(spell_owner).ffill().to_numpy()
        start, previous = np.insert(points, firsts, windows[:, 0]), np.insert(points, firsts, np.nan)
        end, happened = np.insert(points, lasts, windows[:, 1]), np.insert(random, lasts, False)
        return cls(spell_owner, start, end, previous, carried, happened)

    def only(self, which: np.ndarray) -> "Spells":
        """Return the spells that a mask or an array of positions picks."""
        return Spells(*(field[which] for field in self))

    def at(self, owner: np.ndarray, times: np.ndarray, after: bool = False) -> "Spells":
        """Return the spell that each of these owners is in just before each time, or just `after` it."""
        moments = np.unique(np.concatenate([self.start, times]))
        starts = self.owner * len(moments) + np.searchsorted(moments, self.start)
        asked = owner * len(moments) + np.searchsorted(moments, times)
        found = np.searchsorted(starts, asked, side="right" if after else "left") - 1
        return self.only(np.maximum(found, np.searchsorted(self.owner, owner)))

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
