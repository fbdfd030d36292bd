"""Gaps in the time at risk that an event itself begins, as an admission begins a stay in hospital.

A simulation cannot keep such gaps where they were. It gives each new event a pause like those of the real events.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jointpp.data.at_risk import AtRisk
from jointpp.data.events import Events, gap_table


def pauses_after_events(design: Events) -> np.ndarray:
    """Return how long each random event kept its subject from being at risk, or nothing if none did."""
    if design.gaps is None:
        return np.empty(0)
    at_risk, owner, times = design.at_risk, design.owner[design.random], design.points[design.random]
    period = at_risk.period_at(owner, times)
    begins_gap = (times == at_risk.end[period]) & ~at_risk.is_last[period]
    pauses = np.where(begins_gap, np.roll(at_risk.start, -1)[period] - times, 0)
    return pauses[times < at_risk.exit[owner]] if begins_gap.any() else np.empty(0)


def without_pauses(design: Events) -> Events:
    """Return the design with only the gaps that no random event began."""
    if design.gaps is None:
        return design
    owner, limits = design.at_risk.gaps()
    events = pd.MultiIndex.from_arrays([design.owner[design.random], design.points[design.random]])
    kept = ~pd.MultiIndex.from_arrays([owner, limits[:, 0]]).isin(events)
    return _with_gaps(design, owner[kept], limits[kept])


def with_pauses(design: Events, owner: np.ndarray, limits: np.ndarray) -> Events:
    """Return the design with these further gaps, (gaps, 2). Those that overlap become one."""
    owner, limits = map(np.concatenate, zip(design.at_risk.gaps(), (owner, limits), strict=True))
    order = np.lexsort((limits[:, 0], owner))
    owner, start = owner[order], limits[order, 0]
    reach = pd.Series(limits[order, 1]).groupby(owner).cummax().to_numpy()
    is_new = (np.diff(owner, prepend=-1) > 0) | (start >= np.roll(reach, 1))
    return _with_gaps(design, owner[is_new], np.column_stack([start[is_new], reach[np.roll(is_new, -1)]]))


def _with_gaps(design: Events, owner: np.ndarray, limits: np.ndarray) -> Events:
    return replace(design, gaps=gap_table(AtRisk.with_gaps(design.spans(), owner, limits), design.subjects))
