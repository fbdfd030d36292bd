"""From rows to visits in order: a column for each response, or a long table with a row for each result."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text
from jointpp.data.labels import TRANSFORMS, Labels
from jointpp.errors import InputError, counted, some
from jointpp.limits import check_memory
from jointpp.reading.categories import read_categories, read_covariate, read_flags
from jointpp.reading.ids import natural_order
from jointpp.reading.options import Options, listed
from jointpp.reading.results import read_results
from jointpp.reading.selection import matches
from jointpp.reading.table import Table


class Visits(NamedTuple):
    """These fields of `Events`."""

    labels: Labels
    owner: np.ndarray
    points: np.ndarray
    responses: np.ndarray
    scheduled: np.ndarray
    repeated: np.ndarray | None
    censoring: np.ndarray | None
    varying: pd.DataFrame | None
    source_rows: np.ndarray


def visits(table: Table, options: Options, labels: Labels, owner: np.ndarray, points: np.ndarray) -> Visits:
    by_column = options.scheduled not in (None, "first")
    flags = read_flags(table, str(options.scheduled)) if by_column else np.zeros(len(table), dtype=bool)
    made = (_wide if options.variable is None else _long)(table, options, labels, owner, points, flags)
    if options.scheduled != "first":
        return made
    first = np.diff(made.owner, prepend=-1) > 0
    return made._replace(
        scheduled=first if made.repeated is None else first[~made.repeated][np.cumsum(~made.repeated) - 1]
    )


def _wide(
    table: Table, options: Options, labels: Labels, owner: np.ndarray, points: np.ndarray, flags: np.ndarray
) -> Visits:
    if (twice := pd.Index(map(table.position, options.values)).duplicated()).any():
        raise InputError(f"response lists {options.values[twice.argmax()]!r} twice. Name each column once.")
    labels = replace(labels, **options.named(options.values))
    values, sides = zip(*(read_results(table, name) for name in options.values), strict=True)
    columns = [_transformed(table, *own, True) for own in zip(options.values, values, labels.transforms, strict=True)]
    varying, (x, *y) = _varying(table, options), points.reshape(len(points), len(labels.point)).T
    recorded = [] if varying is None else [pd.factorize(column, sort=True)[0] for _, column in varying.items()]
    order = _event_order(owner, x, [*columns, *y, flags, *sides, *recorded])
    responses, censoring = (np.stack(own, axis=1) if labels.listed else own[0] for own in (columns, sides))
    counts = np.bincount(owner)
    return Visits(
        labels,
        np.repeat(np.arange(len(counts)), counts),
        points[order],
        responses[order],
        flags[order],
        None,
        censoring[order] if censoring.any() else None,
        None if varying is None else varying.iloc[order].reset_index(drop=True),
        table.frame.index.take(order).to_numpy(),
    )


def _long(
    table: Table, options: Options, labels: Labels, owner: np.ndarray, points: np.ndarray, flags: np.ndarray
) -> Visits:
    """The k-th smallest result of each response at a visit goes in that visit's k-th row."""
    which, names = _responses(table, options)
    labels, (values, sides) = replace(labels, **options.named(names)), read_results(table, options.values[0], which)
    for transform in dict.fromkeys(labels.transforms):
        rows = np.array([own == transform for own in labels.transforms])[which]
        values = _transformed(table, options.values[0], values, transform, rows)
    x, *y = points.reshape(len(points), len(labels.point)).T
    order = _event_order(owner, x, [*y, which, values, sides])
    new_visit = _changes(owner[order], *(axis[order] for axis in (x, *y)))
    if (mixed := _changes(flags[order]) & ~new_visit).any():
        rows = np.isin(np.arange(len(order)), order[mixed | np.roll(mixed, -1)])
        table.refuse(str(options.scheduled), rows, "that disagree within one visit", "Mark a visit's rows alike.")
    new_response, position = new_visit | _changes(which[order]), np.arange(len(order))
    repeat = position - np.maximum.accumulate(np.where(new_response, position, 0))
    varying = _by_visit(table, _varying(table, options), order, np.cumsum(new_visit) - 1)
    if (empty := (repeat > 0) & np.isnan(values[order])).any():  # they sort last, so the others keep their places
        table.notes.append(
            f"Left out {counted(int(empty.sum()), 'row')} of {table.name} repeating a test with no result."
        )
        order, new_visit, repeat = order[~empty], new_visit[~empty], repeat[~empty]
    begins = np.flatnonzero(new_visit)
    depth = np.maximum.reduceat(repeat, begins) + 1 if len(begins) else begins
    first_row, source = np.cumsum(depth) - depth, np.repeat(order[begins], depth)
    what = f"{len(names):,} responses from {options.variable!r} at {len(begins):,} visits"
    check_memory(what, 3.0 * len(source) * len(names), "Choose some with where=.")
    responses = np.full((len(source), len(names)), np.nan)
    cell = first_row[np.cumsum(new_visit) - 1] + repeat, which[order]
    censoring, row = np.zeros(responses.shape, dtype=np.int8), np.zeros(responses.shape, dtype=int)
    responses[cell], censoring[cell], row[cell] = values[order], sides[order], order
    repeated = np.ones(len(source), dtype=bool)
    repeated[first_row] = False
    return Visits(
        labels,
        owner[source],
        points[source],
        responses,
        flags[source],
        repeated if repeated.any() else None,
        censoring if censoring.any() else None,
        None if varying is None else varying.iloc[np.cumsum(~repeated) - 1].reset_index(drop=True),
        table.frame.index.to_numpy()[row],
    )


def _varying(table: Table, options: Options) -> pd.DataFrame | None:
    categorical = listed(options.categorical)
    columns = {name: read_covariate(table, name, name in categorical, options.time_unit) for name in options.changing}
    return pd.DataFrame({name: column.array for name, column in columns.items()}) if columns else None


def _by_visit(table: Table, varying: pd.DataFrame | None, order: np.ndarray, visit: np.ndarray) -> pd.DataFrame | None:
    """A row for each visit, from whichever of its rows has a value."""
    if varying is None:
        return None
    grouped = varying.iloc[order].groupby(visit)
    for name, counts in grouped.nunique().items():
        if (mixed := (counts > 1).to_numpy()[visit]).any():
            rows = np.isin(np.arange(len(table)), order[mixed])
            table.refuse(name, rows, "that disagree within one visit", "Give a visit one value.")
    return grouped.first()


def _responses(table: Table, options: Options) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which response each row holds, and their names: those that `where` lists, or else the column's values."""
    variable = str(options.variable)
    same = (name for name in options.conditions if name in table and table.position(name) == table.position(variable))
    if (condition := next(same, None)) is None:
        levels = read_categories(table, variable)
        levels = levels.reorder_categories(levels.categories[natural_order(levels.categories)])
        which, names = levels.codes.astype(int), tuple(levels.categories)
    else:
        wanted, (codes, text) = options.conditions[condition], table.distinct(variable)
        found, names = matches(table, variable, text, wanted), tuple(map(as_text, wanted))
        if len(set(names)) < len(names):
            raise InputError(f"where lists a value of {variable!r} twice: {some(map(repr, wanted), 20)}.")
        which = np.where(text != "", found, -1)[codes]
    if (which < 0).any():
        table.refuse(variable, which < 0, "missing", "Say which response each row holds, or choose rows with where=.")
    if not names:
        raise InputError(f"{table.name} has no events, so {variable!r} names no response. List them in where=.")
    return which, names


def _transformed(
    table: Table, name: str, values: np.ndarray, transform: str | None, rows: np.ndarray | bool
) -> np.ndarray:
    if transform is None:
        return values
    function, bound = TRANSFORMS[transform]
    if (undefined := rows & (values <= bound)).any():
        what = f"at or below {bound}, where {transform} is undefined"
        table.refuse(name, undefined, what, "Correct them, or choose another transform.")
    return function(values, out=values.copy(), where=rows)


def _changes(*columns: np.ndarray) -> np.ndarray:
    """Which rows differ from the row above. The first does."""
    changed = np.ones(len(columns[0]), dtype=bool)
    changed[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return changed


def _event_order(owner: np.ndarray, points: np.ndarray, ties: list[np.ndarray]) -> np.ndarray:
    """Sorts by subject, point and then each of `ties`.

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
