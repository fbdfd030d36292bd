"""Put points, windows and the domain on one clock: one zone, one origin and one unit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.data import dates
from jointpp.data.labels import Labels, as_instants, in_utc
from jointpp.errors import InputError, counted, some
from jointpp.reading.columns.times import DAY, SERIAL_ADVICE, Times, look_like_serial_days
from jointpp.reading.options import Options

_ROUNDING = 4 * np.finfo(float).eps  # of a difference, relative to the numbers subtracted


class Clock(NamedTuple):
    """The points, the windows and the domain as numbers on one scale."""

    labels: Labels
    points: np.ndarray
    owner: np.ndarray  # of each point
    start: Any  # of each subject, or None where no column gives them
    end: Any
    domain: Any
    notes: list[str]
    origins: Any = None  # of each subject, if they have their own
    slack: float = 0.0  # how far rounding may have moved a time when its origin was subtracted

    def reading(self, times: Times, owner: Any = slice(None)) -> np.ndarray:
        """Return times as numbers on this clock. Without their `owner`, there must be one time for each subject."""
        values = _placed(times, self.labels.zone)
        if self.origins is not None and len(values):
            values = values - self.origins[owner]
        values = self.labels.elapsed(values)
        if not self.slack or not isinstance(self.domain, list) or len(self.domain) != 2:
            return values
        # 64.4 - 54.4 is a little over 10 in binary, but is not outside a domain that ends at 10.
        inside = values.clip(*self.domain)
        return np.where(np.abs(values - inside) <= self.slack, inside, values)


def on_clock(
    options: Options, points: Times, owner: np.ndarray, starts: Times | None, ends: Times | None, origins: Times | None
) -> Clock:
    """Choose the zone and the origin, and convert the times. `origins` is the column that `origin` names, if any."""
    named = {"point": points, "start": starts, "end": ends, "origin": origins}
    stated = {name: column for name, column in named.items() if column is not None and len(column.values)}
    _check_kinds(stated)
    is_pair = isinstance(options.domain, list | tuple) and all(np.ndim(edge) == 0 for edge in options.domain)
    zone, notes = _zone(list(stated.values()), [*(options.domain if is_pair else []), options.origin])
    edges = as_instants(options.domain, "domain", zone) if is_pair else None
    placed = {name: _placed(column, zone) for name, column in stated.items()}

    if isinstance(options.origin, str) and options.origin == "start":
        if starts is None:
            raise InputError("origin='start' needs the start column. Give start=.")
        origins = starts
    origin = options.origin if origins is not None else _common_origin(options.origin, placed, edges, zone)
    labels = replace(options.labels(), origin=origin, zone=zone)
    domain = options.domain if edges is None else labels.elapsed(edges, "domain").tolist()
    clock = Clock(labels, np.empty(0), owner, None, None, domain, notes, _placed(origins, zone))
    if origins is not None and origins.kind == "numbers":
        clock = clock._replace(slack=_ROUNDING * max(np.abs(values).max() for values in placed.values()))

    start = None if starts is None else clock.reading(starts)
    end = None if ends is None else clock.reading(ends)
    if ends is not None and _ends_cover_their_day(ends, zone, placed.get("point"), owner):
        notes.append("Some events fall later on the day of their end, so every end is taken as the close of its day.")
        closing = clock.reading(ends._replace(values=ends.values + DAY))
        end = closing if edges is None else np.where(end <= domain[-1], np.minimum(closing, domain[-1]), closing)
    clock = clock._replace(points=clock.reading(points, owner), start=start, end=end)
    notes.extend(_serial_notes(options, points) + _age_notes(clock))
    if options.from_first_event and labels.origin == "start" and ends is None:
        notes.append(
            "Every subject counts as watched for equally long after its first event, however late that came. If the "
            "records stop on one date, give that as end=."
        )
    return clock


def _check_kinds(stated: dict[str, Times]) -> None:
    """Refuse a mixture of numbers, durations and dates."""
    if len({column.kind for column in stated.values()}) > 1:
        kinds = ", ".join(f"{name} has {column.kind}" for name, column in stated.items())
        if "origin" in stated:
            raise InputError(
                f"point, start, end and origin must all be numbers or all be dates; {kinds}. Make a year of birth a "
                f"date, such as 1950-07-01. {SERIAL_ADVICE}"
            )
        raise InputError(f"point, start and end must all be numbers or all be dates; {kinds}. {SERIAL_ADVICE}")


def _common_origin(given: Any, placed: dict[str, np.ndarray], edges: Any, zone: str | None) -> str | None:
    """Return the date that is time 0 for all: the one given, the start of a domain of dates, or the earliest date."""
    is_dated = any(values.dtype.kind == "M" for values in placed.values())
    if given is None and not is_dated:
        return None
    if given is None:
        earliest = min(values.min() for values in placed.values())
        return _written(edges[0] if edges is not None and edges.dtype.kind == "M" else earliest, zone)
    instant = as_instants(given, "origin", zone)
    if not is_dated or instant.dtype.kind != "M" or instant.ndim:
        raise InputError(f"origin must be 'start', a column, or a date when the points are dates; got {given!r}.")
    offset = _offset(given)
    return _written(instant[()], zone if np.isnan(offset) else dates.zone_name(offset))


def _serial_notes(options: Options, points: Times) -> list[str]:
    """Point out numbers that are probably dates which a spreadsheet saved without their format."""
    values = points.values
    if not options.time_unit or options.domain is not None or options.origin is not None or points.kind != "numbers":
        return []
    if look_like_serial_days(values):
        return [f"{options.coordinates[0]!r} has numbers such as {values[0]:g}, read as they are. {SERIAL_ADVICE}"]
    return []


def _age_notes(clock: Clock) -> list[str]:
    """Point out negative ages, and subjects who would count as watched from an age at which they were not."""
    if not clock.labels.is_age:
        return []
    notes = []
    if unborn := len(np.unique(clock.owner[clock.points < 0])):
        notes.append(
            f"{counted(unborn, 'subject')} have events before their {clock.labels.origin!r}. Check those dates: a "
            "year written with two digits, from 00 to 68, is read as 20xx."
        )
    if clock.start is None and not (isinstance(clock.domain, list) and clock.domain[:1] == [0]):
        notes.append("Every subject counts as watched from the domain's first age. If they entered later, give start=.")
    return notes


def _zone(columns: list[Times], arguments: list[Any]) -> tuple[str | None, list[str]]:
    """Return the zone in which dates that state none are meant, and a note if it had to be chosen."""
    zones = frozenset().union(*(column.zones for column in columns))
    if None in zones and len(zones) > 1:
        raise InputError("Some of the times in point, start and end have a time zone and some have none. Use one way.")
    candidates = columns[0].zones if columns and len(columns[0].zones) == 1 else zones
    if len(candidates) < 2:
        return next(iter(candidates), None), []
    plain = any(column.local is not None and (column.local & ~pd.isna(column.values)).any() for column in columns)
    plain = plain or any(np.isnan(_offset(value)) for value in arguments if _is_date(value))
    note = (
        f"The times have several offsets ({some(sorted(map(str, candidates)))}), so dates without a zone are taken "
        "as UTC. Write those with an offset too, like 2024-03-31T00:00+01:00."
    )
    return "UTC", [note] if plain else []


def _parsed(value: Any) -> dates.Dates:
    return dates.parse_dates(pd.Series([str(value).strip()]), False)


def _is_date(value: Any) -> bool:
    return not np.isnat(_parsed(value).instants[0])


def _offset(value: Any) -> float:
    """Return the minutes east of UTC that a date states, or NaN."""
    return float(_parsed(value).offsets[0])


def _placed(column: Times | None, zone: str | None) -> Any:
    """Return a column's values, with its dates in UTC."""
    if column is None:
        return None
    return column.values if column.local is None else in_utc(column.values, column.local, zone)


def _written(instant: Any, zone: str | None) -> str:
    """Write an origin in ISO form, with its offset unless that is zero."""
    return pd.Timestamp(instant, tz="UTC").tz_convert(zone or "UTC").isoformat().removesuffix("+00:00")


def _ends_cover_their_day(ends: Times, zone: str | None, points: np.ndarray | None, owner: np.ndarray) -> bool:
    """Tell whether an event falls later on the day of an end that is a plain date, which otherwise means midnight."""
    if not ends.whole_days or points is None:
        return False
    midnight = _placed(ends, zone)[owner]
    next_midnight = _placed(ends._replace(values=ends.values + DAY), zone)[owner]
    return bool(((midnight < points) & (points < next_midnight)).any())
