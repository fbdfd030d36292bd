"""Turn rows into visits in order, from a column for each response or from a row for each result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text
from jointpp.data.labels import TRANSFORMS, Labels
from jointpp.errors import InputError, counted, some
from jointpp.limits import check_memory
from jointpp.reading.columns.categories import read_categories, read_flags
from jointpp.reading.columns.ids import natural_order
from jointpp.reading.columns.matching import matches
from jointpp.reading.columns.results import grade_words, read_results
from jointpp.reading.options import Options, conditions
from jointpp.reading.study.trials import read_trials
from jointpp.reading.table import Table


class EventFields(NamedTuple):
    """The fields of `Events` that have a row for each event, and their labels."""

    labels: Labels
    owner: np.ndarray
    points: np.ndarray
    responses: np.ndarray
    scheduled: np.ndarray
    repeated: np.ndarray | None
    censoring: np.ndarray | None
    varying: pd.DataFrame | None
    source_rows: np.ndarray
    trials: np.ndarray | None


class _ReadSoFar(NamedTuple):
    """What has been read already of each row of the table, in the table's order."""

    owner: np.ndarray
    points: np.ndarray
    scheduled: np.ndarray
    varying: pd.DataFrame | None


def read_visits(
    table: Table, options: Options, labels: Labels, owner: np.ndarray, points: np.ndarray, varying: pd.DataFrame | None
) -> EventFields:
    """Read the responses and which visits were scheduled, and sort the rows by subject and point."""
    if options.scheduled == "all" and "all" in table:
        labels = replace(labels, scheduled="`all`")  # the plain word says that every point was planned
        if (title := table.titles[table.position("all")]) != "all":
            table.notes.append(f"scheduled='all' is read as the column {title!r}. To mean every visit, rename that.")
    if labels.scheduled in (None, "first", "all"):
        scheduled = np.full(len(table), labels.scheduled == "all")
    else:
        scheduled = read_flags(table, str(options.scheduled))
    arrange = _wide if options.variable is None else _long
    visits = arrange(table, options, labels, _ReadSoFar(owner, points, scheduled, varying))
    names = visits.labels.responses
    columns = options.response_columns if options.variable is None else options.response_columns * len(names)
    words = {name: grade_words(table.column(column)) for name, column in zip(names, columns, strict=True)}
    grades = tuple((name, *levels) for name, levels in words.items() if levels)
    visits = visits._replace(labels=replace(visits.labels, grades=grades))
    return _with_recorded(table, visits, options) if options.spatial else visits


def _wide(table: Table, options: Options, labels: Labels, rows: _ReadSoFar) -> EventFields:
    """Arrange a table with a column for each response. Every row is a visit, tied or not."""
    owner, points, flags, varying = rows
    names = options.response_columns
    if (twice := pd.Index(map(table.position, names)).duplicated()).any():
        raise InputError(f"response lists {names[twice.argmax()]!r} twice. Name each column once.")
    labels = replace(labels, **options.response_labels(names))
    responses = np.empty((len(names), len(table)))
    censoring = np.empty(responses.shape, dtype=np.int8)
    trials, every_row = (
        np.full(responses.shape if labels.trials else (0, len(table)), np.nan),
        np.ones(len(table), bool),
    )
    for at, (name, transform) in enumerate(zip(names, labels.transforms, strict=True)):
        values, censoring[at] = read_results(table, name)
        responses[at] = _transformed(table, name, values, transform, True, options)
        censoring[at, np.isnan(responses[at])] = 0
        if column := dict(labels.trials).get(name):
            trials[at] = read_trials(table, column, name, responses[at], every_row)
    x, *y = points.reshape(len(points), len(labels.point)).T
    recorded = [] if varying is None else [pd.factorize(column, sort=True)[0] for _, column in varying.items()]
    order = _event_order(owner, x, [*responses, *y, flags, *censoring, *trials, *recorded])
    columns = slice(None) if labels.listed else 0
    counts = np.bincount(owner)
    return EventFields(
        labels,
        np.repeat(np.arange(len(counts)), counts),
        points[order],
        np.ascontiguousarray(responses[columns].T[order]),
        flags[order],
        None,
        censoring[columns].T[order] if censoring.any() else None,
        None if varying is None else varying.iloc[order].reset_index(drop=True),
        table.frame.index.take(order).to_numpy(),
        trials[columns].T[order] if labels.trials else None,
    )


def _long(table: Table, options: Options, labels: Labels, rows: _ReadSoFar) -> EventFields:
    """Arrange a table with a row for each result. A response's k-th smallest at a visit goes in its k-th row."""
    owner, points, flags, varying = rows
    which, names = _responses(table, options)
    labels = replace(labels, **options.response_labels(names))
    values, sides = read_results(table, options.response_columns[0], which)
    for transform in dict.fromkeys(labels.transforms):
        applies = np.array([chosen == transform for chosen in labels.transforms])[which]
        values = _transformed(table, options.response_columns[0], values, transform, applies, options)
    values, trials = values.copy(), np.full(len(table), np.nan)
    sides = np.where(np.isnan(values), 0, sides)
    for name, column in labels.trials:
        applies = which == names.index(name)
        if isinstance(options.trials, Mapping) or not table.blank(column)[applies].all():
            trials[applies] = read_trials(table, column, options.response_columns[0], values, applies)[applies]
    x, *y = points.reshape(len(points), len(labels.point)).T
    order = _event_order(owner, x, [*y, which, values, sides, trials])
    new_visit = _changes(owner[order], *(axis[order] for axis in (x, *y)))
    if (mixed := _changes(flags[order]) & ~new_visit).any():
        bad = np.isin(np.arange(len(order)), order[mixed | np.roll(mixed, -1)])
        table.refuse(str(options.scheduled), bad, "that disagree within one visit", "Mark a visit's rows alike.")
    new_response = new_visit | _changes(which[order])
    position = np.arange(len(order))
    repeat = position - np.maximum.accumulate(np.where(new_response, position, 0))
    varying = _by_visit(table, varying, order, np.cumsum(new_visit) - 1)
    if (empty := (repeat > 0) & np.isnan(values[order])).any():  # they sort last, so the others keep their places
        table.notes.append(
            f"Left out {counted(int(empty.sum()), 'row')} of {table.name} repeating a test with no result."
        )
        order, new_visit, repeat = order[~empty], new_visit[~empty], repeat[~empty]
    begins = np.flatnonzero(new_visit)
    depth = np.maximum.reduceat(repeat, begins) + 1 if len(begins) else begins
    first_row = np.cumsum(depth) - depth
    source = np.repeat(order[begins], depth)
    what = f"{len(names):,} responses from {options.variable!r} at {len(begins):,} visits"
    check_memory(what, 3.0 * len(source) * len(names), "Choose some with where=.")
    responses = np.full((len(source), len(names)), np.nan)
    cell = first_row[np.cumsum(new_visit) - 1] + repeat, which[order]
    censoring = np.zeros(responses.shape, dtype=np.int8)
    row = np.zeros(responses.shape, dtype=int)
    responses[cell], censoring[cell], row[cell] = values[order], sides[order], order
    out_of = np.full(responses.shape, np.nan)
    out_of[cell] = trials[order]
    repeated = np.ones(len(source), dtype=bool)
    repeated[first_row] = False
    return EventFields(
        labels,
        owner[source],
        points[source],
        responses,
        flags[source],
        repeated if repeated.any() else None,
        censoring if censoring.any() else None,
        None if varying is None else varying.iloc[np.cumsum(~repeated) - 1].reset_index(drop=True),
        table.frame.index.to_numpy()[row],
        out_of if labels.trials else None,
    )


def _with_recorded(table: Table, visits: EventFields, options: Options) -> EventFields:
    """Refuse or drop a response in the plane whose varying covariate is blank, as no earlier value can stand in."""
    if visits.varying is None or not visits.responses.size:
        return visits
    is_measured = ~np.isnan(visits.responses.reshape(len(visits.owner), -1))
    is_dropped = np.zeros(is_measured.shape, dtype=bool)
    for name, column in visits.varying[list(options.varying_names)].items():
        lacking = is_measured & column.isna().to_numpy()[:, None]
        if lacking.any():
            source = np.broadcast_to(visits.source_rows.reshape(len(lacking), -1), lacking.shape)[lacking]
            rows, what = table.frame.index.isin(source) & table.blank(name), "missing beside a response"
            if options.incomplete == "refuse":
                advice = "Fill them in, or give incomplete='drop' to leave those responses out."
                table.refuse(name, rows, what, f"In the plane nothing is carried forward. {advice}")
            table.notes.append(table.describe(name, rows, what, "Those responses are left out, and their places stay."))
            is_dropped |= lacking
    is_dropped = is_dropped.reshape(visits.responses.shape)
    censoring = None if visits.censoring is None else visits.censoring * ~is_dropped
    return visits._replace(responses=np.where(is_dropped, np.nan, visits.responses), censoring=censoring)


def _by_visit(table: Table, varying: pd.DataFrame | None, order: np.ndarray, visit: np.ndarray) -> pd.DataFrame | None:
    """Return the varying covariates of each visit, from whichever of its rows has a value."""
    if varying is None:
        return None
    grouped = varying.iloc[order].groupby(visit)
    for name, counts in grouped.nunique().items():
        if (mixed := (counts > 1).to_numpy()[visit]).any():
            rows = np.isin(np.arange(len(table)), order[mixed])
            table.refuse(name, rows, "that disagree within one visit", "Give a visit one value.")
    return grouped.first()


def _responses(table: Table, options: Options) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return which response each row holds, and their names: those that `where` lists, or the column's values."""
    variable = str(options.variable)
    where = conditions(options.where)
    same = (name for name in where if name in table and table.position(name) == table.position(variable))
    if (condition := next(same, None)) is None:
        levels = read_categories(table, variable)
        levels = levels.reorder_categories(levels.categories[natural_order(levels.categories)])
        which = levels.codes.astype(int)
        names = tuple(levels.categories)
    else:
        wanted = where[condition]
        codes, text = table.distinct(variable)
        found = matches(table, variable, text, wanted)
        names = tuple(map(as_text, wanted))
        if len(set(names)) < len(names):
            raise InputError(f"where lists a value of {variable!r} twice: {some(map(repr, wanted), 20)}.")
        which = np.where(text != "", found, -1)[codes]
    if (which < 0).any():
        table.refuse(variable, which < 0, "missing", "Say which response each row holds, or choose rows with where=.")
    if not names:
        raise InputError(f"{table.name} has no events, so {variable!r} names no response. List them in where=.")
    return which, names


def _transformed(
    table: Table, name: str, values: np.ndarray, transform: str | None, rows: np.ndarray | bool, options: Options
) -> np.ndarray:
    """Apply a transform to the values in these rows, and refuse or blank those for which it is undefined."""
    if transform is None:
        return values
    function, bound = TRANSFORMS[transform]
    if (undefined := rows & (values <= bound)).any():
        what = f"at or below {bound}, where {transform} is undefined"
        if options.untransformable == "refuse":
            advice = "Correct them, choose another transform, or give untransformable='missing'."
            table.refuse(name, undefined, what, advice)
        table.notes.append(table.describe(name, undefined, what, "They count as missing, and their events stay."))
        values = np.where(undefined, np.nan, values)
    return function(values, out=values.copy(), where=rows)


def _changes(*columns: np.ndarray) -> np.ndarray:
    """Mark the first row, and each that differs from the row above in any of these columns."""
    changed = np.ones(len(columns[0]), dtype=bool)
    changed[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return changed


def _event_order(owner: np.ndarray, points: np.ndarray, ties: list[np.ndarray]) -> np.ndarray:
    """Return the order that sorts by subject, point and then each of `ties`.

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
        order[tied] = rows[np.lexsort([key[rows] for key in reversed([owner, points, *ties])])]
    return order
