"""Responses that are one measurement under two names, or in two units."""

from itertools import combinations

import numpy as np

from jointpp.data.events import Events

_SAME, _FEW = 0.995, 30  # their correlation, over at least this many visits that have both


def copies(events: Events) -> dict[str, str]:
    """Each response that repeats an earlier one, with that one."""
    found: dict[str, str] = {}
    for (first, a), (second, b) in combinations(zip(events.labels.responses, events.measurements.T, strict=True), 2):
        both = np.isfinite(a + b)
        if (
            both.sum() >= _FEW
            and np.ptp(a[both])
            and np.ptp(b[both])
            and abs(np.corrcoef(a[both], b[both])[0, 1]) > _SAME
        ):
            found.setdefault(second, first)
    return found
