"""Start-stop rows: a subject's follow-up cut into episodes, as R's `Surv(start, stop, event)` takes it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.errors import InputError, some
from jointpp.reading.columns.times import Times, read_times
from jointpp.reading.study.rosters import SubjectRows
from jointpp.reading.table import Table, distinct

_ROUNDING = 1e-9  # of the largest time: a start this near to the last stop was computed from it
_MOST_ENDPOINTS = 50
_ENDPOINT_NAMES = ("paramcd", "param", "endpoint", "etype")


class Episodes(NamedTuple):
    """The rows of a table in which each subject's rows join end to end."""

    rows: SubjectRows
    stops: Times
    previous: np.ndarray  # for each row, the position of the subject's row before it, or -1
    is_last: np.ndarray

    @classmethod
    def of(cls, rows: SubjectRows, ids: pd.Index, start: str, end: str) -> "Episodes":
        """Put each subject's rows in order, and refuse them if they overlap or leave gaps."""
        table, owner = rows
        starts = read_times(table, start)
        stops = read_times(table, end)
        if starts.values.dtype.kind != stops.values.dtype.kind:
            raise InputError(f"start={start!r} and end={end!r} of {table.name} must both be numbers or both be dates.")
        if (unknown := pd.isna(starts.values)).any():
            table.refuse(start, unknown, "missing", "Every start-stop row needs its start.")
        order = np.lexsort((stops.values, starts.values, owner))
        follows = owner[order[1:]] == owner[order[:-1]]
        earlier, later = order[:-1][follows], order[1:][follows]
        gaps = starts.values[later] - stops.values[earlier]
        if gaps.dtype.kind == "f":
            least = _ROUNDING * np.abs(np.nan_to_num(stops.values)).max()
            is_gap = gaps > least
            is_joined = np.abs(gaps) <= least
        else:  # a period of whole days includes its last, so the next begins on the day after
            allowed = np.timedelta64(int(starts.whole_days and stops.whole_days), "D")
            is_gap = gaps > allowed
            is_joined = (gaps >= np.timedelta64(0, "D")) & ~is_gap
        if (backwards := stops.values < starts.values).any():
            table.refuse(end, backwards, f"before the row's {start!r}", "Correct them.")
        if not is_joined.all():
            first = np.flatnonzero(~is_joined)[0]
            pair = np.isin(np.arange(len(table)), [earlier[first], later[first]])
            fault = "leave a gap" if is_gap[first] else "overlap or lack a stop"
            advice = (
                "A subject is watched over one unbroken window: keep one period for each subject, or give each period "
                "an id of its own."
                if is_gap[first]
                else advice_on_repeats(table, owner)
            )
            raise InputError(
                f"Subjects {some(ids[np.unique(owner[later[~is_joined]])])} have several rows in {table.name} that do "
                f"not join end to end: from {start!r} to {end!r}, {table.rows(pair)} {fault}. {advice}"
            )
        previous = np.full(len(table), -1)
        previous[later] = earlier
        return cls(rows, stops, previous, ~np.isin(np.arange(len(table)), earlier))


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
