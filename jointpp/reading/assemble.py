"""From the user's tables to the validated arrays of `Events`."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text, natural_order
from jointpp.data.checks import check_inside, check_windows
from jointpp.data.labels import TRANSFORMS, Labels, as_instants
from jointpp.domain import as_domain, enclosing
from jointpp.errors import InputError, counted, some
from jointpp.reading.files import Source, open_table
from jointpp.reading.table import Spelling, Table

Names = str | Sequence[str] | None


def assemble(
    source: Source,
    *,
    subject: str,
    point: str | Sequence[str],
    response: str,
    domain: Any = None,
    subjects: Source | None = None,
    start: str | None = None,
    end: str | None = None,
    covariates: Names = None,
    categorical: Names = None,
    scheduled: str | None = None,
    transform: str | None = None,
    time_unit: str | None = None,
    origin: Any = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> dict[str, Any]:
    """The fields of `Events`. `read_events` describes the arguments."""
    labels = Labels(subject, _listed(point), response, transform, time_unit, scheduled=scheduled)
    spatial = len(labels.point) == 2
    if len(labels.point) not in (1, 2):
        raise InputError(f"point must name one column (time) or two (x and y); got {point!r}.")
    if spatial and (start or end or origin is not None or scheduled == "first"):
        raise InputError("start, end, origin and scheduled='first' need points in time; these have two coordinates.")
    covariates = tuple(dict.fromkeys(_listed(covariates) + _listed(categorical)))
    spelling = Spelling(decimal, dayfirst, encoding, sheet)
    table = open_table(source, [subject, *labels.point, response], spelling, "the events")
    per_subject = [subject, *_listed(start), *_listed(end), *covariates]
    roster = (
        None
        if subjects is None
        else open_table(subjects, per_subject, replace(spelling, sheet=None), "the subjects table")
    )
    for each in filter(None, (table, roster)):
        each.measured = [*labels.point, response, *per_subject[1:]]
    table.column(subject)  # the first mistake to report
    with ThreadPoolExecutor(1) as pool:  # Arrow releases the interpreter's lock, so the ids are read meanwhile
        pending = pool.submit(_Subjects, table, roster, subject)
        coordinates = [table.numbers(name) if spatial else table.times(name) for name in labels.point]
        responses, people = _responses(table, labels), pending.result()
    for name, values in zip(labels.point, coordinates, strict=True):
        if pd.isna(values).any():
            table.refuse(name, pd.isna(values), "missing", "Every row needs a point; list others in subjects=.")
    points = np.stack(coordinates, axis=1) if spatial else coordinates[0]
    limits = [None if name is None else people.times(name) for name in (start, end)]
    notes = table.notes + (roster.notes if roster else [])
    if len(table.zoned | (roster.zoned if roster else set())) > 1:
        raise InputError("Some of the times in point, start and end have a time zone and some have none. Use one way.")
    if not spatial:
        labels, points, limits, domain = _on_clock(labels, points, limits, domain, origin, people.owner)

    inferred = domain is None
    domain = enclosing(np.concatenate([points, *(x for x in limits if x is not None)])) if inferred else domain
    domain = as_domain(domain)
    if domain.dimension != len(labels.point):
        raise InputError(f"point names {counted(len(labels.point), 'column')}, but the domain is {domain}.")
    if inferred:
        notes.append(f"No domain was given, so the data's {'convex hull' if spatial else 'range'} is used: {domain}.")
    else:
        check_inside(points, domain, labels, lambda bad: f"{table.rows(bad)}; {people.owning(bad)}")
    windows = None
    if start or end:
        edges = [np.full(len(people.ids), edge) for edge in domain.bounds[0]]
        windows = np.stack([edge if x is None else x for x, edge in zip(limits, edges, strict=True)], axis=1)
        check_windows(windows, domain, people.ids)
        if (stray := (points < windows[people.owner, 0]) | (points > windows[people.owner, 1])).any():
            advice = f"Correct the events or the windows of {people.owning(stray)}."
            table.refuse(labels.point[0], stray, "outside their subject's window", advice)

    order = _event_order(people.owner, points if points.ndim == 1 else points[:, 0], responses)
    owner = np.repeat(np.arange(len(people.ids)), np.bincount(people.owner, minlength=len(people.ids)))
    if scheduled == "first":
        fixed = np.diff(owner, prepend=-1) > 0
    else:
        fixed = np.zeros(len(owner), dtype=bool) if scheduled is None else table.flags(scheduled)[order]
    columns = {name: people.covariate(name, name in _listed(categorical)) for name in covariates}
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return {
        "subjects": people.ids,
        "owner": owner,
        "points": points[order],
        "responses": responses[order],
        "scheduled": fixed,
        "domain": domain,
        "covariates": pd.DataFrame(columns, index=people.ids),
        "windows": windows,
        "labels": labels,
        "domain_inferred": inferred,
        "open_ends": (start is None, end is None),
        "notes": tuple(notes),
    }


def _listed(names: Names) -> tuple[str, ...]:
    return () if names is None else tuple(names) if isinstance(names, list | tuple | pd.Index) else (str(names),)


class _Subjects:
    """Who the subjects are, and their columns, from the subjects table if it has them and else from the events."""

    def __init__(self, events: Table, roster: Table | None, column: str) -> None:
        self.events, self.roster = events, roster
        codes, ids = events.ids(column)
        if roster is not None:
            rows, listed = roster.ids(column)
            if len(listed) < len(rows):
                roster.refuse(column, pd.Series(rows).duplicated(), "listed before", "Give each subject one row.")
            found = listed.map(as_text).get_indexer(ids.map(as_text))
            if (found < 0).any():
                raise InputError(f"Subjects {some(ids[found < 0])} have events but no row in {roster.name}. Add them.")
            codes, ids = found[codes], listed
        if not len(ids):
            raise InputError(f"There are no rows in {events.name}.")
        order = natural_order(ids)
        self.position = np.argsort(order)
        self.ids, self.owner = ids[order].rename(column), self.position[codes]

    def owning(self, events: np.ndarray) -> str:
        return f"subjects {some(self.ids[np.unique(self.owner[events])])}"

    def times(self, name: str) -> np.ndarray:
        table, owner = self._holder(name)
        return self._one_each(name, pd.Series(table.times(name)), owner).to_numpy()

    def covariate(self, name: str, categorical: bool) -> Any:
        table, owner = self._holder(name)
        return self._one_each(name, table.covariate(name, categorical), owner).array

    def _holder(self, name: str) -> tuple[Table, np.ndarray]:
        if self.roster is not None and (name in self.roster or name not in self.events):
            return self.roster, self.position
        return self.events, self.owner

    def _one_each(self, name: str, values: pd.Series, owner: np.ndarray) -> pd.Series:
        groups = values.groupby(owner)
        if len(varying := groups.nunique().loc[lambda distinct: distinct > 1]):
            raise InputError(
                f"Column {name!r} varies within subjects {some(self.ids[varying.index])}: the first has "
                f"{some(map(repr, values[owner == varying.index[0]].drop_duplicates().tolist()), 3)}. It must have one "
                "value a subject: use a baseline value, or give it in the subjects table."
            )
        each = groups.first().reindex(range(len(self.ids)))
        if each.isna().any():
            raise InputError(f"Column {name!r} is missing for subjects {some(self.ids[each.isna()])}. Fill it in.")
        return each


def _on_clock(
    labels: Labels, points: np.ndarray, limits: list[Any], domain: Any, origin: Any, owner: np.ndarray
) -> tuple[Labels, np.ndarray, list[Any], Any]:
    """Measure points, windows and a domain of dates from the origin, in the time unit."""
    stated = [values for values in (points, *limits) if values is not None and len(values)]
    if len({values.dtype.kind for values in stated}) > 1:
        raise InputError("point, start and end must all be numbers or all be dates.")
    dated = any(values.dtype.kind == "M" for values in stated)
    pair = isinstance(domain, list | tuple) and all(np.ndim(edge) == 0 for edge in domain)
    edges = as_instants(domain, "domain") if pair else None
    if isinstance(origin, str) and origin == "start":
        if limits[0] is None:
            raise InputError("origin='start' needs the start column. Give start=.")
        points = points - limits[0][owner] if len(points) else points
        limits = [None if values is None else values - limits[0] for values in limits]
    elif dated and origin is None:
        origin = edges[0] if edges is not None and edges.dtype.kind == "M" else min(x.min() for x in stated)
        origin = pd.Timestamp(origin).isoformat()
    elif origin is not None:
        instant = as_instants(origin, "origin")
        if not dated or instant.dtype.kind != "M" or instant.ndim:
            raise InputError(f"origin must be 'start', or a date when the points are dates; got {origin!r}.")
        origin = pd.Timestamp(instant[()]).isoformat()
    labels = replace(labels, origin=origin)
    limits = [None if values is None else labels.elapsed(values) for values in limits]
    return labels, labels.elapsed(points), limits, domain if edges is None else labels.elapsed(edges).tolist()


def _responses(table: Table, labels: Labels) -> np.ndarray:
    values = table.numbers(labels.response)
    if labels.transform is None:
        return values
    function, bound = TRANSFORMS[labels.transform]
    if (values <= bound).any():
        what = f"at or below {bound}, where {labels.transform} is undefined"
        table.refuse(labels.response, values <= bound, what, "Correct them, or choose another transform.")
    return function(values)


def _event_order(owner: np.ndarray, points: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Sorts by subject, point and response.

    `np.lexsort` is slow, so one integer sort of (subject, rounded point, row) does the work and leaves it the ties.
    """
    if not len(points):
        return np.empty(0, dtype=int)
    row_bits = len(points).bit_length()
    point_bits = min(63 - row_bits - int(owner.max()).bit_length(), 40)
    keys = ((points - points.min()) * ((2**point_bits - 1) / (np.ptp(points) + 1e-280))).astype(np.int64)
    keys |= owner << point_bits
    keys <<= row_bits
    keys |= np.arange(len(points))
    keys.sort()
    order = keys & (2**row_bits - 1)
    keys >>= row_bits
    if (same := keys[1:] == keys[:-1]).any():
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        rows = order[tied]
        order[tied] = rows[np.lexsort((responses[rows], points[rows], owner[rows]))]
    return order
