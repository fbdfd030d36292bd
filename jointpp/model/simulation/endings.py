"""How long each subject would have been followed, and with which planned visits, had no terminal event come."""

import numpy as np

from jointpp.data.events import Events


def product_limit(start: np.ndarray, end: np.ndarray, happened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Kaplan and Meier's estimate under late entry: the times at which it drops, and its value after each."""
    times, drops = np.unique(end[happened], return_counts=True)
    at_risk = np.searchsorted(np.sort(start), times) - np.searchsorted(np.sort(end), times)
    return times, np.cumprod(1 - drops / np.maximum(at_risk, drops))


def closing_times(design: Events, rng: np.random.Generator) -> np.ndarray:
    """Return when each window would have ended but for a terminal event.

    That is not known of the subjects who had one. Theirs is drawn from the others' ends, given that it came later.
    """
    start, end = design.spans().T
    if design.terminal is None:
        return end
    ended = design.terminal.notna().to_numpy()
    times, still_open = product_limit(start, end, ~ended)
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
    if not len(short := np.flatnonzero(closing > end)) or not since_entry.any():
        return owner, times
    by_length = np.argsort(end - start)
    shortest = np.searchsorted((end - start)[by_length], (closing - start)[short]).clip(max=len(end) - 1)
    donors = by_length[rng.integers(shortest, len(end))]
    firsts, counts = np.searchsorted(owner, donors), np.bincount(owner, minlength=len(end))[donors]
    borrower = short.repeat(counts)
    donated = np.arange(counts.sum()) + (firsts - counts.cumsum() + counts).repeat(counts)  # the donors' visits
    borrowed = start[borrower] + since_entry[donated]
    missed = (borrowed > end[borrower]) & (borrowed <= closing[borrower])
    owner, times = np.append(owner, borrower[missed]), np.append(times, borrowed[missed])
    order = np.lexsort((times, owner))
    return owner[order], times[order]
