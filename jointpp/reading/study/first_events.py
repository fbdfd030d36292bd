"""Each subject's first event, which may be planned and may begin its time at risk."""

import numpy as np

from jointpp.errors import InputError
from jointpp.reading.columns.times import Times
from jointpp.reading.options import Options
from jointpp.reading.study.bounds import Bounds
from jointpp.reading.study.clock import Clock
from jointpp.reading.study.subjects import Subjects
from jointpp.reading.study.visits import EventFields

_IDLE = 0.02  # the share of the time at risk before first visits from which it lowers the rate enough to mention


def first_times(people: Subjects, points: Times, owner: np.ndarray) -> Times:
    """Return the time of each subject's first event."""
    order = np.lexsort((points.values, owner))
    firsts = order[np.diff(owner[order], prepend=-1) > 0]
    if len(firsts) < len(people.ids):
        raise InputError(
            f"start='first' begins each subject's time at risk at its first event, but "
            f"{people.named(np.setdiff1d(np.arange(len(people.ids)), owner))} have none. Leave them out of the "
            "subjects table, or give start= a column."
        )
    return points.taken(firsts)


def with_first_events(
    visits: EventFields, clock: Clock, bounds: Bounds, options: Options, notes: list[str]
) -> EventFields:
    """Mark the first events as planned, if `scheduled` or `start` says that they are."""
    if options.scheduled != "first" and not options.from_first_event:
        return visits
    is_first = np.diff(visits.owner, prepend=-1) > 0
    if options.scheduled == "first" and clock.start is None:
        notes.extend(_idle_notes(visits.points[is_first], visits.owner[is_first], bounds))
    if visits.repeated is not None:  # a repeated measurement belongs to the visit above it
        is_first = is_first[~visits.repeated][np.cumsum(~visits.repeated) - 1]
    if options.scheduled != "first":  # the very first may have been left out, as outside the domain
        is_first &= visits.points == clock.start[visits.owner]
    return visits._replace(scheduled=visits.scheduled | is_first)


def _idle_notes(firsts: np.ndarray, owner: np.ndarray, bounds: Bounds) -> list[str]:
    """Point out time at risk before a planned first visit, in which no unplanned one can have come."""
    low, high = bounds.domain.bounds[0]
    watched = np.full(len(owner), high - low) if bounds.windows is None else bounds.windows[owner, 1] - low
    if (idle := (firsts - low).sum()) <= _IDLE * watched.sum():
        return []
    return [
        "With scheduled='first' no unplanned event can come before a subject's first, yet that time counts as at "
        f"risk. It is {idle / watched.sum():.0%} of the whole, and lowers the rate most for those who came late. To "
        "begin each subject's time at risk at its first event, give start='first'."
    ]
