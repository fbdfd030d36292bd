"""Varying covariates that are really functions of time, such as the name of a planned visit."""

from typing import NamedTuple

import numpy as np

_UNEXPLAINED = 0.05  # the share of its variance that such a covariate may have between neighbours in time
_LEAST_CHANGES = 20  # from one subject to another, among the visits in order of time
_MOST_TIMES = 400  # that a schedule keeps


class Schedule(NamedTuple):
    """A covariate's coded `values` from each of some `times` on. If it is `gradual`, it is linear between them."""

    times: tuple[float, ...]
    values: tuple[tuple[float, ...], ...]
    gradual: bool

    @classmethod
    def of(cls, times: np.ndarray, values: np.ndarray, owner: np.ndarray) -> "Schedule | None":
        """Return the schedule that these visits' coded values follow, if they follow one."""
        known = np.flatnonzero(~np.isnan(values).any(1))
        order = known[np.argsort(times[known], kind="stable")]
        times, values = times[order], values[order]
        jumps, is_tied = np.diff(values, axis=0), np.diff(times) == 0
        if np.count_nonzero(np.diff(owner[order])) < _LEAST_CHANGES or np.abs(jumps[is_tied]).any():
            return None
        # Where most times are shared, ties show the schedule. Otherwise neighbours in time must be nearly alike.
        is_shared = is_tied.mean() > 0.5
        if not (is_shared or np.square(jumps).mean(0).sum() < 2 * _UNEXPLAINED * values.var(0).sum()):
            return None
        gradual = len(np.unique(values)) > 2
        kept = np.flatnonzero(np.append(True, ~is_tied if gradual else jumps.any(1)))
        kept = kept[np.unique(np.linspace(0, len(kept) - 1, _MOST_TIMES).round().astype(int))]
        return cls(tuple(times[kept].tolist()), tuple(map(tuple, values[kept].tolist())), gradual)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the coded values at these times."""
        if self.gradual:
            return np.interp(times, self.times, np.ravel(self.values))[:, None]
        return np.array(self.values)[(np.searchsorted(self.times, times, side="right") - 1).clip(min=0)]
