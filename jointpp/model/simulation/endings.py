"""How long each subject would have been followed, and with which planned visits, had no terminal event come.

Also when a terminal event would have been found, in a study that finds them only at visits.
"""

from typing import cast

import numpy as np

from jointpp.data.events import Events
from jointpp.data.survival import product_limit
from jointpp.model.simulation.paths import Detect

_MOST_INTERVALS = 500  # of one cause, that a simulation borrows from


def closing_times(design: Events, rng: np.random.Generator) -> np.ndarray:
    """Return when each window would have ended but for a terminal event.

    That is not known of the subjects who had one. Theirs is drawn from the others' ends, given that it came later.
    """
    end = design.at_risk.exit
    if design.terminal is None:
        return end
    ended = design.terminal.notna().to_numpy()
    times, still_open = product_limit(design.at_risk, ~ended)
    level = rng.random(len(end)) * np.append(1, still_open)[np.searchsorted(times, end)]
    drawn = np.append(times, end.max())[np.searchsorted(-still_open, -level)]
    return np.where(ended, np.maximum(drawn, end), end)


def planned_visits(design: Events, closing: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the subject and the time of each scheduled visit up to these closing times, in order.

    The visits that a terminal event prevented are not in the data. They are borrowed from the schedule of a random
    subject who was followed for long enough, counting from each subject's own entry.
    """
    fixed = design.scheduled & design.visits
    owner, times = design.owner[fixed], design.points[fixed]
    start, end = design.spans().T
    since_entry = times - start[owner]
    seen_until = np.where(_attended(design), end, design.event_free_until)
    if not len(short := np.flatnonzero(closing > seen_until)) or not since_entry.any():
        return owner, times
    by_length = np.argsort(seen_until - start)
    shortest = np.searchsorted((seen_until - start)[by_length], (closing - start)[short]).clip(max=len(end) - 1)
    donors = by_length[rng.integers(shortest, len(end))]
    firsts, counts = np.searchsorted(owner, donors), np.bincount(owner, minlength=len(end))[donors]
    borrower = short.repeat(counts)
    donated = np.arange(counts.sum()) + (firsts - counts.cumsum() + counts).repeat(counts)  # the donors' visits
    borrowed = start[borrower] + since_entry[donated]
    missed = (borrowed > seen_until[borrower]) & (borrowed <= closing[borrower])
    owner, times = np.append(owner, borrower[missed]), np.append(times, borrowed[missed])
    order = np.lexsort((times, owner))
    return owner[order], times[order]


def detection(design: Events, causes: dict[int, str], rng: np.random.Generator) -> Detect:
    """Return the function that says when a simulated event is found, given the cause of each process by its position.

    The event borrows the interval of one of the design's events of its cause, among those that hold its time since
    entry. A long interval is more often seen to hold an event, so each counts by the inverse of its length.
    """
    entry, attended = design.at_risk.entry, _attended(design)
    limits = np.column_stack([design.event_free_until, design.at_risk.exit]) - entry[:, None]
    of_cause = {at: np.flatnonzero(design.terminal == cause) for at, cause in causes.items()}
    donors = {at: rng.permutation(subjects)[:_MOST_INTERVALS] for at, subjects in of_cause.items() if len(subjects)}

    def detect(subjects: np.ndarray, processes: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, ...]:
        last_seen, found, attends = times.copy(), times.copy(), np.zeros(len(times), dtype=bool)
        for at, lenders in donors.items():
            is_vague = limits[lenders, 0] < limits[lenders, 1]
            rows = np.flatnonzero((processes == at) & (rng.random(len(times)) < is_vague.mean()))
            if len(rows):
                start = entry[subjects[rows]]
                low, high, lender = _borrowed(limits[lenders[is_vague]], times[rows] - start, rng)
                last_seen[rows], found[rows] = start + low, start + high
                attends[rows] = attended[lenders[is_vague][lender]]
        return last_seen, found, attends

    return cast(Detect, detect)


def _borrowed(intervals: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Draw an interval around each time, and return its limits and its position.

    A time that no interval holds lies between the nearest limits of any.
    """
    low, high = intervals.T
    holds = (low < times[:, None]) & (times[:, None] <= high)
    chosen = (rng.exponential(size=holds.shape) * (high - low) + ~holds * 1e300).argmin(1)
    edges = np.unique([0, *low, *high, np.inf])
    above, is_held = np.searchsorted(edges, times).clip(min=1), holds.any(1)
    return np.where(is_held, low[chosen], edges[above - 1]), np.where(is_held, high[chosen], edges[above]), chosen


def _attended(design: Events) -> np.ndarray:
    """Return who had a planned visit after it was last free of its event, as at a diagnosis but not after dropout."""
    is_later = design.scheduled & (design.points > design.event_free_until[design.owner])
    return np.bincount(design.owner[is_later], minlength=len(design)) > 0
