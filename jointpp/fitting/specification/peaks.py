"""Knots for sharp peaks of the rate.

If the mean cannot follow such a peak, the scores do: those of the subjects whose windows hold it, or everyone's with an
absurd variance, since the average of exp(score · component) can be sharper than any spline. A peak at an end of the
domain, such as an auction's, is left alone if all are watched alike. B-splines are steep enough there.
"""

import numpy as np

from jointpp.data.events import Events
from jointpp.model.basis import BSpline

_CELLS = 200
_WIDTHS = (2, 4, 8, 16)  # in cells: the widest is half the space between two default knots
_SHARE, _FEW = 0.2, 30  # of all events, and their number, that a peak must hold beyond the rate on either side of it
_END = 0.04  # of the domain
_AROUND = np.array([-4, -2, 0, 2, 4])  # in the peak's own standard deviations


def with_peaks(basis: BSpline, events: Events) -> tuple[BSpline, list[float]]:
    """The basis with more knots around each peak, and where those are."""
    (low, high), times, spans = events.domain.bounds[0], events.points[events.random], events.spans()
    margin = 0 if np.ptp(spans, axis=0).any() else _END * (high - low)
    edges, knots, centres = np.linspace(low, high, _CELLS + 1), basis.knots, []
    periods = events.at_risk
    watched = np.diff([(edge - periods.start).clip(0, periods.end - periods.start).sum() for edge in edges])
    least = max(_SHARE * len(times), _FEW)
    while (found := _sharpest(np.histogram(times, edges)[0], watched))[0] > least:
        inside = (edges[found[1]] <= times) & (times <= edges[found[2]])
        first, centre, third = np.quantile(times[inside], [0.25, 0.5, 0.75])
        sd, times = (third - first) / 1.35, times[~inside]
        if low < centre < edges[1]:  # the events that were found on entry, such as those of the first day in hospital
            sd = max(sd, edges[1] - low)
        # Narrower still are visits on a schedule, which are not a rate at all.
        if sd > (high - low) / 1000 and low + margin <= centre <= high - margin:
            added = centre + sd * _AROUND
            knots = np.union1d(knots[np.abs(knots - centre) > 5 * sd], added[(low + sd < added) & (added < high - sd)])
            centres.append(float(centre))
    return BSpline(basis.domain, knots.tolist()) if centres else basis, centres


def _sharpest(counts: np.ndarray, watched: np.ndarray) -> tuple[float, int, int]:
    """The most events that any short stretch has beyond the rate in the busier of its neighbours, and its edges."""
    found = []
    for width in _WIDTHS:
        events, exposure = (np.convolve(np.pad(x, width), np.ones(width), "valid") for x in (counts, watched))
        rates = events / np.maximum(exposure, 1e-300)
        excess = events[width:-width] - np.maximum(rates[: -2 * width], rates[2 * width :]) * exposure[width:-width]
        found.append((float(excess.max()), int(excess.argmax()), int(excess.argmax()) + width))
    return max(found)
