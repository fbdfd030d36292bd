"""When each subject could be seen: its entry, its exit, and the periods between them in which it was at risk."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class AtRisk:
    """Periods at risk, sorted by owner and start. Every subject has at least one, though it may have no length.

    Its length is the number of subjects, and indexing it picks subjects.
    """

    owner: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, windows: np.ndarray) -> "AtRisk":
        """Return one unbroken period for each of these windows, (subjects, 2)."""
        return cls(np.arange(len(windows)), windows[:, 0], windows[:, 1])

    @classmethod
    def with_gaps(cls, windows: np.ndarray, owner: np.ndarray, gaps: np.ndarray) -> "AtRisk":
        """Return these windows less some gaps, (gaps, 2), which are sorted by their `owner` and start."""
        gaps = gaps.clip(windows[owner, :1], windows[owner, 1:])
        has_length = gaps[:, 0] < gaps[:, 1]
        owner, gaps, subjects = owner[has_length], gaps[has_length], np.arange(len(windows))
        firsts, lasts = np.searchsorted(owner, subjects), np.searchsorted(owner, subjects, side="right")
        start, end = np.insert(gaps[:, 1], firsts, windows[:, 0]), np.insert(gaps[:, 0], lasts, windows[:, 1])
        return cls(np.insert(owner, firsts, subjects), start, end)

    def __len__(self) -> int:
        return int(self.owner[-1]) + 1

    def __getitem__(self, subjects: np.ndarray | slice) -> "AtRisk":
        firsts, counts = np.flatnonzero(self.is_first)[subjects], np.bincount(self.owner)[subjects]
        periods = np.arange(counts.sum()) + (firsts - counts.cumsum() + counts).repeat(counts)
        return AtRisk(np.arange(len(counts)).repeat(counts), self.start[periods], self.end[periods])

    @property
    def is_first(self) -> np.ndarray:
        """A mask of the periods with which subjects enter."""
        return np.diff(self.owner, prepend=-1) > 0

    @property
    def is_last(self) -> np.ndarray:
        """A mask of the periods with which subjects exit."""
        return np.diff(self.owner, append=len(self)) > 0

    @property
    def entry(self) -> np.ndarray:
        """When each subject's first period starts."""
        return self.start[self.is_first]

    @property
    def exit(self) -> np.ndarray:
        """When each subject's last period ends."""
        return self.end[self.is_last]

    @property
    def lengths(self) -> np.ndarray:
        """How long each subject was at risk."""
        return np.bincount(self.owner, self.end - self.start)

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the owner of each gap between two periods, and its limits, (gaps, 2)."""
        return self.owner[~self.is_last], np.column_stack([self.end[~self.is_last], self.start[~self.is_first]])

    def between(self, entry: np.ndarray, exit: np.ndarray) -> "AtRisk":
        """Return the time at risk if the subjects had entered and left at these times, with the same gaps."""
        return self.with_gaps(np.column_stack([entry, exit]), *self.gaps())

    def period_at(self, owner: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the last period that each of these owners had begun by each time, or else its first."""
        return last_begun(self.owner, self.start, owner, times, inclusive=True)

    def contains(self, owner: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return whether each of these owners was at risk at each time. A period includes both its limits."""
        period = self.period_at(owner, times)
        return (self.start[period] <= times) & (times <= self.end[period])

    def count(self, times: np.ndarray) -> np.ndarray:
        """Return how many subjects were at risk just before each time."""
        return np.searchsorted(np.sort(self.start), times) - np.searchsorted(np.sort(self.end), times)


# Where subjects were watched: periods in time; a window each, in time or in the plane; or None for the whole domain.
Watched = AtRisk | np.ndarray | None


def last_begun(
    owner: np.ndarray, start: np.ndarray, asked_owner: np.ndarray, times: np.ndarray, inclusive: bool
) -> np.ndarray:
    """Among stretches sorted by owner and start, find the last that an owner began before each time, or its first.

    If the search is `inclusive`, a stretch that begins at the very time counts.
    """
    moments = np.unique(np.concatenate([start, times]))
    starts = owner * len(moments) + np.searchsorted(moments, start)
    asked = asked_owner * len(moments) + np.searchsorted(moments, times)
    found = np.searchsorted(starts, asked, side="right" if inclusive else "left") - 1
    return np.maximum(found, np.searchsorted(owner, asked_owner))
