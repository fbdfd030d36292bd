"""Read a column of numbers, durations or dates, with what it says of time zones."""

import datetime as dt
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jointpp.data import cells, dates
from jointpp.errors import InputError
from jointpp.reading.columns.numbers import SAMPLE, read_numbers
from jointpp.reading.table import Table

DAY = np.timedelta64(1, "D")
SERIAL_ADVICE = "If a spreadsheet saved dates as numbers, format them as dates there."
_FIRST_COMPACT_DATE = 1900_01_01
_SERIAL_DAYS = (25_569, 54_789)  # a spreadsheet's numbers for the dates from 1970 to 2049


class Times(NamedTuple):
    """The times in a column. For numbers and durations, only `values` is set."""

    values: np.ndarray  # floats, timedelta64 or datetime64; in UTC where a cell has a zone
    local: np.ndarray | None = None  # which dates have no zone
    zones: frozenset[str | None] = frozenset()  # those of the cells with a time of day; None for no zone
    whole_days: bool = False  # whether no cell has a time of day

    @property
    def kind(self) -> str:
        """What the times are: "numbers", "durations" or "dates"."""
        return {"f": "numbers", "m": "durations", "M": "dates"}[self.values.dtype.kind]

    def only(self, rows: np.ndarray) -> "Times":
        """Return the times that a mask picks."""
        return self if rows.all() else self.taken(np.flatnonzero(rows))

    def taken(self, rows: np.ndarray) -> "Times":
        """Return the times at these positions, with a missing one for -1."""
        values = pd.api.extensions.take(self.values, rows, allow_fill=True)
        return self._replace(values=values, local=None if self.local is None else np.append(self.local, True)[rows])


def read_times(table: Table, name: str) -> Times:
    """Read a column as numbers, durations, times of day or dates, whichever its cells are."""
    column = table.typed(name)
    if types.is_timedelta64_dtype(column):
        return Times(column.to_numpy())
    if types.is_datetime64_any_dtype(column):
        return _typed(column)
    if _are_plain_numbers(column):
        return Times(read_numbers(table, name, "Correct them."))
    sample = _sample(column)
    may_be_clock = sample.str.contains(":", regex=False).any()
    if may_be_clock and 2 * np.isnat(dates.parse_clock_times(sample)).sum() < len(sample):
        return _times_of_day(table, name, column)
    if not dates.look_like_dates(sample):
        return Times(read_numbers(table, name, "Correct them."))
    codes, text = pd.factorize(cells.strip(column))
    try:
        read = dates.parse_dates(pd.Series(text), table.spelling.dayfirst)
    except InputError as error:
        raise InputError(f"Column {name!r} of {table.name}: {error}") from None
    if read.bad.any():
        table.check_calculated(name, codes, text)
        table.refuse(name, read.bad[codes], "that cannot be read as a date", "Write one date, like 2024-03-31.")
    table.notes.extend(f"Column {name!r} of {table.name}: {note}" for note in read.notes)
    if table.from_workbook:
        _check_half_converted(table, name, column, read.instants[codes])
    zones = frozenset(map(dates.zone_name, np.unique(read.offsets[read.timed])))
    return Times(read.instants[codes], np.isnan(read.offsets)[codes], zones, not zones)


def _times_of_day(table: Table, name: str, column: pd.Series) -> Times:
    """Read clock times that have no date as durations since midnight."""
    codes, text = pd.factorize(cells.strip(column))
    since_midnight = dates.parse_clock_times(pd.Series(text))
    if (bad := np.isnat(since_midnight) & ~cells.missing(text)).any():
        table.refuse(name, bad[codes], "that cannot be read as a time of day", "Write them like 23:21 or 23:21:49.")
    table.notes.append(
        f"Column {name!r} of {table.name} has clock times with no date, such as {_sample(column).iloc[0]!r}. "
        "They are read as hours, minutes and any seconds since midnight."
    )
    return Times(since_midnight[codes])


def holds_dates(column: pd.Series) -> bool:
    """Tell whether a column holds dates, as such or as text."""
    if types.is_datetime64_any_dtype(column):
        return True
    return not _are_plain_numbers(column) and dates.look_like_dates(_sample(column))


def look_like_serial_days(numbers: np.ndarray) -> bool:
    """Tell whether numbers may be dates that a spreadsheet saved without their format."""
    return len(numbers) > 0 and bool(_SERIAL_DAYS[0] < numbers.min() and numbers.max() < _SERIAL_DAYS[1])


def _are_plain_numbers(column: pd.Series) -> bool:
    """Tell whether a column is typed as numbers, of which none is large enough to be a date such as 20240331."""
    return column.dtype.kind in "iuf" and not (column >= _FIRST_COMPACT_DATE).any()


def _sample(column: pd.Series) -> pd.Series:
    """Return the first cells that hold something, as text."""
    if cells.missing(text := cells.strip(column.head(SAMPLE))).all():
        text = cells.strip(column.dropna())
    return text[~cells.missing(text)].head(SAMPLE)


def _typed(column: pd.Series) -> Times:
    """Return the times of a column that pandas holds as dates already."""
    if column.dt.unit == "ns" and not column.dt.nanosecond.any():  # beside nanoseconds, 9999-12-31 would overflow
        column = column.dt.as_unit("us")
    if (zone := column.dt.tz) is not None:
        name = getattr(zone, "key", None) or getattr(zone, "zone", None)
        offsets = (column.dt.tz_localize(None) - column.dt.tz_convert(None)).dropna().unique() / pd.Timedelta("1min")
        zones = frozenset([name] if name and name != "UTC" else map(dates.zone_name, offsets))
        return Times(column.dt.tz_convert(None).to_numpy(), np.zeros(len(column), dtype=bool), zones)
    whole_days = bool(((column == column.dt.normalize()) | column.isna()).all())
    zones = frozenset([] if whole_days else [None])
    return Times(column.to_numpy(), np.ones(len(column), dtype=bool), zones, whole_days)


def _check_half_converted(table: Table, name: str, column: pd.Series, instants: np.ndarray) -> None:
    """Refuse dates of which a spreadsheet, expecting the other order, converted 05/03 and left 15/03 as text."""
    typed = np.array([isinstance(cell, dt.date) for cell in column]) & ~np.isnat(instants)
    written = ~typed & cells.strip(column).str.match(r"\d\d?[./-]\d\d?[./-]").to_numpy()
    read = pd.DatetimeIndex(instants)
    swappable = typed & (read.day != read.month)
    if written.any() and swappable.any() and (read.day[typed] <= 12).all() and (read.day[written] > 12).all():
        table.refuse(
            name,
            swappable,
            "where the spreadsheet may have swapped day and month",
            f"It left dates such as {column[written].iloc[0]!r} as text, and converted only those with a day up to 12. "
            "Import the original again with the column as text, or check these and make every cell a date.",
        )
