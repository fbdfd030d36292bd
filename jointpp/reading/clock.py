"""Put points, windows and the domain on one clock: one zone, one origin and one unit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.data import dates
from jointpp.data.labels import Labels, as_instants, in_utc
from jointpp.errors import InputError, some
from jointpp.reading.times import Times

_ROUNDING = 4 * np.finfo(float).eps  # of a difference, relative to the numbers subtracted
_KINDS = {"f": "numbers", "m": "durations", "M": "dates"}
_SERIAL_DAYS = (25_569, 54_789)  # a spreadsheet's numbers for the dates from 1970 to 2049
_SERIAL_ADVICE = "If a spreadsheet saved dates as numbers, format them as dates there."
_DAY = np.timedelta64(1, "D")


class Clock(NamedTuple):
    labels: Labels
    points: np.ndarray
    limits: list[Any]  # each subject's start and end, or None where no column gives them
    domain: Any
    notes: list[str]


def on_clock(labels: Labels, times: list[Times | None], domain: Any, origin: Any, owner: np.ndarray) -> Clock:
    """`times` are the points, the starts and the ends."""
    stated = [column for column in times if column is not None and len(column.values)]
    if len({column.values.dtype.kind for column in stated}) > 1:
        named = zip(("point", "start", "end"), times, strict=True)
        kinds = ", ".join(f"{name} has {_KINDS[column.values.dtype.kind]}" for name, column in named if column)
        raise InputError(f"point, start and end must all be numbers or all be dates; {kinds}. {_SERIAL_ADVICE}")
    dated = any(column.values.dtype.kind == "M" for column in stated)
    pair = isinstance(domain, list | tuple) and all(np.ndim(edge) == 0 for edge in domain)
    zone, notes = _zone(stated, [*(domain if pair else []), origin])
    points, start, end = (_placed(column, zone) for column in times)
    edges = as_instants(domain, "domain", zone) if pair else None
    if labels.time_unit and domain is origin is None and points.dtype.kind == "f" and len(points):
        serial = _SERIAL_DAYS[0] < points.min() and points.max() < _SERIAL_DAYS[1]
        notes += [f"{labels.point[0]!r} has numbers such as {points[0]:g}, read as they are. {_SERIAL_ADVICE}"] * bool(
            serial
        )
    closing = _end_of_day(times[2], zone, points, end, owner)

    slack = 0.0
    if isinstance(origin, str) and origin == "start":
        if start is None:
            raise InputError("origin='start' needs the start column. Give start=.")
        if start.dtype.kind == "f":
            slack = _ROUNDING * max(np.abs(column.values).max() for column in stated)
        points = points - start[owner] if len(points) else points
        start, end, closing = (None if values is None else values - start for values in (start, end, closing))
    elif dated and origin is None:
        earliest = min(values.min() for values in (points, start, end) if values is not None and len(values))
        origin = _written(edges[0] if edges is not None and edges.dtype.kind == "M" else earliest, zone)
    elif origin is not None:
        instant = as_instants(origin, "origin", zone)
        if not dated or instant.dtype.kind != "M" or instant.ndim:
            raise InputError(f"origin must be 'start', or a date when the points are dates; got {origin!r}.")
        origin = _written(instant[()], zone if np.isnan(offset := _offset(origin)) else dates.zone_name(offset))

    labels = replace(labels, origin=origin, zone=zone)
    edges = None if edges is None else labels.elapsed(edges)
    points = _onto_edges(labels.elapsed(points), edges, slack)
    start, end, closing = (
        None if values is None else _onto_edges(labels.elapsed(values), edges, slack)
        for values in (start, end, closing)
    )
    if closing is not None:
        notes.append("Some events fall later on the day of their end, so every end is taken as the close of its day.")
        end = closing if edges is None else np.where(end <= edges[-1], np.minimum(closing, edges[-1]), closing)
    return Clock(labels, points, [start, end], domain if edges is None else edges.tolist(), notes)


def _zone(columns: list[Times], arguments: list[Any]) -> tuple[str | None, list[str]]:
    """The zone in which dates that state none are meant."""
    zones = frozenset().union(*(column.zones for column in columns))
    if None in zones and len(zones) > 1:
        raise InputError("Some of the times in point, start and end have a time zone and some have none. Use one way.")
    own = columns[0].zones if columns and len(columns[0].zones) == 1 else zones
    if len(own) < 2:
        return next(iter(own), None), []
    plain = any(column.local is not None and (column.local & ~pd.isna(column.values)).any() for column in columns)
    plain = plain or any(np.isnan(_offset(value)) for value in arguments if _is_date(value))
    note = (
        f"The times have several offsets ({some(sorted(map(str, own)))}), so dates without a zone are taken as UTC. "
        "Write those with an offset too, like 2024-03-31T00:00+01:00."
    )
    return "UTC", [note] * plain


def _parsed(value: Any) -> dates.Dates:
    return dates.parse_dates(pd.Series([str(value).strip()]), False)


def _is_date(value: Any) -> bool:
    return not np.isnat(_parsed(value).instants[0])


def _offset(value: Any) -> float:
    return float(_parsed(value).offsets[0])


def _placed(column: Times | None, zone: str | None) -> Any:
    if column is None:
        return None
    return column.values if column.local is None else in_utc(column.values, column.local, zone)


def _written(instant: Any, zone: str | None) -> str:
    """An origin in ISO form, with its offset unless that is zero."""
    return pd.Timestamp(instant, tz="UTC").tz_convert(zone or "UTC").isoformat().removesuffix("+00:00")


def _end_of_day(ends: Times | None, zone: str | None, points: np.ndarray, end: Any, owner: np.ndarray) -> Any:
    """Ends that are plain dates mean midnight, unless an event later that day shows that they cover it."""
    if ends is None or not ends.whole_days or not len(points):
        return None
    closing = _placed(ends._replace(values=ends.values + _DAY), zone)
    return closing if ((end[owner] < points) & (points < closing[owner])).any() else None


def _onto_edges(values: np.ndarray, edges: np.ndarray | None, slack: float) -> np.ndarray:
    """64.4 - 54.4 is a little over 10 in binary, but is not outside a domain that ends at 10."""
    if not slack or edges is None or edges.shape != (2,):
        return values
    inside = values.clip(*edges)
    return np.where(np.abs(values - inside) <= slack, inside, values)
