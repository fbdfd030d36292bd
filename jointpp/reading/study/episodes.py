"""Start-stop rows: a subject's follow-up cut into episodes, as R's `Surv(start, stop, event)` takes it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.at_risk import AtRisk
from jointpp.errors import InputError, some
from jointpp.reading.columns.times import DAY, Times, read_times
from jointpp.reading.study.clock import Clock
from jointpp.reading.study.rosters import SubjectRows
from jointpp.reading.table import Table, distinct

_ROUNDING = 1e-9  # of the largest time: a start this near to the last stop was computed from it
_MOST_ENDPOINTS = 50
_ENDPOINT_NAMES = ("paramcd", "param", "endpoint", "etype")


class Episodes(NamedTuple):
    """The rows of a table in which each subject's rows follow one another, end to end or with gaps."""

    rows: SubjectRows
    starts: Times
    stops: Times
    previous: np.ndarray  # for each row, the position of the subject's row before it, or -1
    is_last: np.ndarray
    after_gap: np.ndarray  # whether time passed between that row and this one
    days_are_whole: bool  # whether some row begins on the day after the last one's stop, which so includes its day

    @classmethod
    def of(cls, rows: SubjectRows, ids: pd.Index, start: str, end: str) -> "Episodes":
        """Put each subject's rows in order, and refuse them if they overlap."""
        table, owner = rows
        starts = read_times(table, start)
        stops = read_times(table, end)
        if starts.values.dtype.kind != stops.values.dtype.kind:
            raise InputError(f"start={start!r} and end={end!r} of {table.name} must both be numbers or both be dates.")
        if (unknown := pd.isna(starts.values)).any():
            table.refuse(start, unknown, "missing", "Every start-stop row needs its start.")
        if (backwards := stops.values < starts.values).any():
            table.refuse(end, backwards, f"before the row's {start!r}", "Correct them.")
        order = np.lexsort((stops.values, starts.values, owner))
        follows = owner[order[1:]] == owner[order[:-1]]
        earlier, later = order[:-1][follows], order[1:][follows]
        pauses, days_are_whole = starts.values[later] - stops.values[earlier], False
        if pauses.dtype.kind == "f":
            least = _ROUNDING * np.abs(np.nan_to_num(stops.values)).max()
            is_gap, is_in_order = pauses > least, pauses >= -least
            values = starts.values.copy()
            values[later] = np.where(is_gap, values[later], stops.values[earlier])
            starts = Times(values)
        else:  # a period of whole days includes its last, so the next begins on the day after
            allowed = DAY * int(starts.whole_days and stops.whole_days)
            is_gap, is_in_order = pauses > allowed, pauses >= 0 * DAY
            days_are_whole = bool(allowed and (pauses == allowed).any())
        if not is_in_order.all():
            first = np.flatnonzero(~is_in_order)[0]
            pair = np.isin(np.arange(len(table)), [earlier[first], later[first]])
            raise InputError(
                f"Subjects {some(ids[np.unique(owner[later[~is_in_order]])])} have several rows in {table.name} that "
                f"do not follow one another: from {start!r} to {end!r}, {table.rows(pair)} overlap or lack a stop. "
                f"{advice_on_repeats(table, owner)}"
            )
        previous, after_gap = np.full(len(table), -1), np.zeros(len(table), dtype=bool)
        previous[later], after_gap[later] = earlier, is_gap
        return cls(rows, starts, stops, previous, ~np.isin(np.arange(len(table)), earlier), after_gap, days_are_whole)

    def at_risk(self, windows: np.ndarray, clock: Clock) -> AtRisk:
        """Return the subjects' windows less the gaps between their rows."""
        later = np.flatnonzero(self.after_gap)
        later = later[np.lexsort((self.starts.values[later], self.rows.owner[later]))]
        owner, stops = self.rows.owner[later], self.stops.taken(self.previous[later])
        resumed = clock.reading(self.starts.taken(later), owner)
        at_risk = AtRisk.with_gaps(windows, owner, np.column_stack([clock.reading(stops, owner), resumed]))
        if not stops.whole_days:
            return at_risk
        # A plain date means midnight, unless the rows or the events show that a stop covers its day.
        closes = clock.reading(stops._replace(values=stops.values + DAY), owner)
        longer = AtRisk.with_gaps(windows, owner, np.column_stack([closes, resumed]))
        on_last_day = longer.contains(clock.owner, clock.points) & ~at_risk.contains(clock.owner, clock.points)
        return longer if self.days_are_whole or on_last_day.any() else at_risk


def advice_on_repeats(table: Table, owner: np.ndarray) -> str:
    """Say how to choose one row for each subject, with the column that tells its rows apart if one does."""
    by_likelihood = sorted(range(len(table.titles)), key=lambda at: table.titles[at].casefold() not in _ENDPOINT_NAMES)
    for at in by_likelihood:
        codes, text = distinct(table.column_at(at))
        if len(text) <= _MOST_ENDPOINTS and pd.Index(owner * len(text) + codes).is_unique:
            title = table.titles[at]
            return (
                f"Give each subject one row. They differ in {title!r}, which has {some(map(repr, text))}: choose "
                f"with subjects_where={{{title!r}: {text[0]!r}}}."
            )
    return "Give each subject one row, or choose its row with subjects_where=."
