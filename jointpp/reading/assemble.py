"""From the user's tables to the validated arrays of `Events`."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import missing
from jointpp.errors import counted
from jointpp.reading.bounds import bounds
from jointpp.reading.clock import Clock, on_clock
from jointpp.reading.endings import Endings
from jointpp.reading.files import Source, open_table
from jointpp.reading.layouts import layout_notes
from jointpp.reading.numbers import read_numbers
from jointpp.reading.options import Options
from jointpp.reading.places import with_coordinates
from jointpp.reading.selection import select
from jointpp.reading.subjects import Subjects
from jointpp.reading.table import Table, distinct
from jointpp.reading.times import Times, read_times
from jointpp.reading.visits import visits


def assemble(source: Source, **given: Any) -> dict[str, Any]:
    """The fields of `Events`. `read_events` describes the arguments."""
    if given.get("point") is None and (active := getattr(type(source), "active_geometry_name", None)):
        given["point"] = active.fget(source)  # of a GeoDataFrame
    options = Options.of(given)
    options.labels()  # mistakes in these are answered before any file is opened
    whole, roster = _open(source, options)
    whole, options = with_coordinates(whole, options)
    labels = options.labels()
    kept, roster = select(whole, roster, options)
    table, aside = whole.only(kept), list[str]()
    with ThreadPoolExecutor(1) as pool:  # Arrow releases the interpreter's lock, so the ids are read meanwhile
        pending = pool.submit(Subjects, whole, kept, table, roster, options)
        coordinates = _coordinates(replace(table, notes=aside), options)  # the notes keep one order
        people = pending.result()
    table.notes.extend(aside)

    dated = _dated(table, options, coordinates)
    table, owner, coordinates = table.only(dated), _only(people.owner, dated), [c.only(dated) for c in coordinates]
    endings = None
    if options.spatial:
        clock = Clock(labels, np.stack([c.values for c in coordinates], axis=1), [None, None], options.domain, [])
    else:
        starts = None if options.start is None else people.times(options.start)
        endings = None if options.terminal is None else Endings.read(people, options, starts, table.notes)
        ends = endings.times if endings else None if options.end is None else people.times(options.end)
        clock = on_clock(labels, [*coordinates, starts, ends], options.domain, options.origin, owner)
        clock = endings.closed(clock) if endings else clock
    table.notes.extend(clock.notes)

    domain, windows, inside = bounds(table, clock, people, owner, options)
    table, owner, points = table.only(inside), _only(owner, inside), _only(clock.points, inside)
    made = visits(table, options, clock.labels, owner, points)
    covariates = pd.DataFrame({name: people.covariate(name) for name in options.covariate_names}, index=people.ids)
    notes = [*table.notes, *layout_notes(table, options, owner, points), *([] if roster is None else roster.notes)]
    for note in dict.fromkeys(notes):
        warnings.warn(note, stacklevel=3)
    return made._asdict() | {
        "subjects": people.ids,
        "domain": domain,
        "covariates": covariates,
        "windows": windows,
        "domain_inferred": options.domain is None,
        "open_ends": (options.start is None, options.end is None and endings is None and options.window is None),
        "terminal": None if endings is None or windows is None else endings.within(windows, clock),
        "notes": tuple(dict.fromkeys(notes)),
    }


def _open(source: Source, options: Options) -> tuple[Table, Table | None]:
    """The events and the subjects table, once each is known to have its columns."""
    measured = [*options.coordinates, *options.values, *options.per_subject]
    table = open_table(source, options.event_columns, options.spelling, "the events")
    for name in options.event_columns:
        table.position(name)
    if options.subjects is None:
        return replace(table, measured=measured), None
    key, spelling = options.roster_id, replace(options.spelling, sheet=None)
    roster = open_table(options.subjects, [key, *options.per_subject], spelling, "the subjects table")
    roster.position(key, " Name its column of ids with subjects_id=.")
    return replace(table, measured=measured), replace(roster, measured=measured)


def _coordinates(table: Table, options: Options) -> list[Times]:
    if options.spatial:
        return [Times(read_numbers(table, name, "Correct them.")) for name in options.coordinates]
    return [read_times(table, options.coordinates[0])]


def _dated(table: Table, options: Options, coordinates: list[Times]) -> np.ndarray:
    """Which rows are events. One without a point or a response may still hold its subject's columns."""
    absent = [pd.isna(column.values) for column in coordinates]
    undated = np.logical_and.reduce(absent)
    if undated.any():
        rest, subject = table.only(undated), table.position(options.subject)
        others = (distinct(rest.column_at(at)) for at in range(len(rest.titles)) if at != subject)
        informative = np.logical_or.reduce([~missing(text)[codes] for codes, text in others])
        undated[undated] = informative & np.logical_and.reduce([rest.blank(name) for name in options.values])
    for name, blank in zip(options.coordinates, absent, strict=True):
        if (blank & ~undated).any():
            advice = "Every event needs a point. List subjects without events in subjects=, or choose rows with where=."
            table.refuse(name, blank & ~undated, "missing", advice)
    if undated.any():
        table.notes.append(
            f"{counted(int(undated.sum()), 'row')} of {table.name} without a point or a response "
            f"({table.rows(undated)}) gave only their subjects' columns, and no event."
        )
    return ~undated


def _only(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return values if rows.all() else values[rows]
