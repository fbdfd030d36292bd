"""What happens to a subject between its visits: a covariate changes, or a gap in its time at risk begins or ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jointpp.data.covariates import Covariate
from jointpp.data.events import Events


class Interruptions(NamedTuple):
    """Times at which something other than a visit alters a subject's rates, in any order."""

    owner: np.ndarray
    time: np.ndarray
    resumes: np.ndarray  # when the subject is next at risk, which is at once unless a gap begins
    values: np.ndarray  # the coded varying covariates from then on, with NaN for one that stays as it was
    opens_period: np.ndarray  # whether a gap ends then, so that a visit at the same time comes after it and not before

    @classmethod
    def of(cls, events: Events, varying: Sequence[Covariate]) -> "Interruptions":
        """Return the limits of these events' gaps, and the changes of the `varying` covariates."""
        at_risk = events.at_risk
        gap_owner, gaps = at_risk.gaps()
        change_owner, change_times, changed = events.changed_states(varying)
        owner, time = np.append(gap_owner.repeat(2), change_owner), np.append(gaps, change_times)
        values = np.vstack([np.full((gaps.size, changed.shape[1]), np.nan), changed])
        period = at_risk.period_at(owner, time)
        in_gap = (time >= at_risk.end[period]) & ~at_risk.is_last[period]
        resumes = np.where(in_gap, np.roll(at_risk.start, -1)[period], time)
        return cls(owner, time, resumes, values, (time == at_risk.start[period]) & ~in_gap)

    @classmethod
    def of_changes(cls, owner: np.ndarray, time: np.ndarray, values: np.ndarray) -> "Interruptions":
        """Return changes of covariates, for subjects who are at risk throughout."""
        return cls(owner, time, time, values, np.zeros(len(owner), dtype=bool))


class Timeline(NamedTuple):
    """Visits and interruptions together, sorted by owner and time."""

    owner: np.ndarray
    time: np.ndarray
    resumes: np.ndarray
    values: np.ndarray  # (entries, columns): the responses and then the varying covariates, or NaN for no news
    visit: np.ndarray  # the position among the visits, or -1 for an interruption

    @classmethod
    def of(cls, owner: np.ndarray, times: np.ndarray, values: np.ndarray, others: Interruptions | None) -> "Timeline":
        """Put interruptions among visits that are already in order, and that recorded these values."""
        visits = cls(owner, times, times, values, np.arange(len(owner)))
        if others is None or not len(others.owner):
            return visits
        unmeasured = np.full((len(others.owner), values.shape[1] - others.values.shape[1]), np.nan)
        added = *others[:3], np.hstack([unmeasured, others.values]), np.full(len(others.owner), -1)
        both = cls(*map(np.concatenate, zip(visits, added, strict=True)))
        precedence = np.append(np.zeros(len(owner)), np.where(others.opens_period, -1, 1))
        return both.only(np.lexsort((precedence, both.time, both.owner)))

    def only(self, which: np.ndarray) -> "Timeline":
        """Return the entries that a mask or an array of positions picks."""
        return Timeline(*(field[which] for field in self))
