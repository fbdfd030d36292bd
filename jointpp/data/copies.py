"""Find responses that are one measurement under two names, or in two units."""

from itertools import combinations

import numpy as np

from jointpp.data.events import Events

_LEAST_CORRELATION = 0.995  # of two responses that are copies
_LEAST_VISITS = 30  # that have both, for their correlation to count


def copies(events: Events) -> dict[str, str]:
    """Map each response that repeats an earlier one to that earlier response."""
    found: dict[str, str] = {}
    for (first, a), (second, b) in combinations(zip(events.labels.responses, events.measurements.T, strict=True), 2):
        both = np.isfinite(a + b)
        comparable = both.sum() >= _LEAST_VISITS and np.ptp(a[both]) and np.ptp(b[both])
        if comparable and abs(np.corrcoef(a[both], b[both])[0, 1]) > _LEAST_CORRELATION:
            found.setdefault(second, first)
    return found
