"""Turn the user's tables into checked `Events`. `assemble` lists the steps."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import missing
from jointpp.data.events import describe_outcomes, gap_table
from jointpp.data.keywords import REQUIRED
from jointpp.errors import counted, warn
from jointpp.reading.columns.numbers import read_numbers
from jointpp.reading.columns.times import Times, read_times
from jointpp.reading.formats.files import TableSource, open_table
from jointpp.reading.layouts import layout_notes
from jointpp.reading.options import Options
from jointpp.reading.study.bounds import find_bounds
from jointpp.reading.study.clock import Clock, on_clock
from jointpp.reading.study.closing import entered_in_time, with_closing_date
from jointpp.reading.study.endings import Endings
from jointpp.reading.study.first_events import first_times, with_first_events
from jointpp.reading.study.incomplete import complete_subjects
from jointpp.reading.study.last_seen import read_last_seen
from jointpp.reading.study.maps import MapSources
from jointpp.reading.study.one_survey import with_one_subject
from jointpp.reading.study.places import with_coordinates
from jointpp.reading.study.rosters import SubjectRows, open_rosters
from jointpp.reading.study.sampling import read_clusters, read_sampling_weights
from jointpp.reading.study.selection import Selection, select
from jointpp.reading.study.subjects import Subjects
from jointpp.reading.study.varying import read_varying
from jointpp.reading.study.visits import read_visits
from jointpp.reading.table import Table, distinct


def assemble(source: TableSource, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of `Events`, given the arguments of `read_events`. Whatever was assumed draws a warning."""
    options = _options(source, arguments)
    sources = MapSources(options)
    options = replace(options, map_names=sources.names)
    whole, options = with_coordinates(_open_events(source, options), options)
    whole, options = with_one_subject(whole, options)
    notes = whole.notes
    selection = select(whole, open_rosters(options, notes), options)
    tables = [whole, *(roster.table for roster in selection.rosters)]
    if options.start == "first" and not any("first" in table for table in tables):
        options = replace(options, start=None, from_first_event=True)
    options = with_closing_date(options, tables)
    if options.incomplete == "drop":
        everyone = Subjects(whole, selection.kept, whole.only(selection.kept), selection.rosters, options)
        selection = complete_subjects(everyone, selection, options)
    noted = len(notes)
    people, dated, clock, endings = _timed(whole, selection, options)
    if (entered := entered_in_time(people, clock, selection, options)) is not None:
        del notes[noted:-1]  # the columns are read again, for the subjects who stay
        people, dated, clock, endings = _timed(whole, entered, options)
    notes.extend(clock.notes)

    bounds = find_bounds(dated.table, clock, people, options, sources)
    table, owner = dated.only(bounds.inside)
    points = clock.points if bounds.inside.all() else clock.points[bounds.inside]
    varying = read_varying(dated, clock, bounds, people, options)
    maps = sources.read(clock, bounds.domain, notes)
    measured = sources.measured(table, maps)
    recorded = pd.concat([varying.recorded, pd.DataFrame(measured)], axis=1) if measured else varying.recorded
    visits = read_visits(table, options, clock.labels, owner, points, recorded)
    visits = with_first_events(visits, clock, bounds, options, notes)
    recorded = visits.varying if visits.varying is not None else pd.DataFrame()
    covariates = pd.DataFrame({name: people.covariate(name) for name in options.covariate_names}, index=people.ids)
    clusters = read_clusters(people, options.cluster)
    sampling_weights = read_sampling_weights(people, options.sampling_weights)
    terminal = None if endings is None or bounds.windows is None else endings.within(bounds.windows, clock)
    last_seen = None
    if endings is not None and bounds.at_risk is not None and options.last_seen is not None:
        last_seen = read_last_seen(people, clock, endings, bounds.at_risk, visits, options)

    notes = list(dict.fromkeys([*notes, *layout_notes(table, options, owner, points)]))
    for note in notes:
        warn(note)
    if terminal is not None:  # this is always stated, so it is no cause for a warning
        notes.append(f"Outcomes of the {clock.labels.subject_nouns}: {describe_outcomes(terminal, options.terminal)}.")
    return visits._asdict() | {
        "subjects": people.ids,
        "domain": bounds.domain,
        "covariates": covariates,
        "windows": bounds.windows,
        "domain_inferred": options.domain is None,
        "open_ends": (clock.start is None, options.end is None and endings is None and options.window is None),
        "terminal": terminal,
        "last_seen": last_seen,
        "varying": recorded[list(options.varying_names)] if options.varying_names else None,
        "initial": varying.initial,
        "changes": varying.changes,
        "gaps": None if bounds.at_risk is None else gap_table(bounds.at_risk, people.ids),
        "maps": maps,
        "measured_maps": recorded[list(measured)] if measured else None,
        "clusters": clusters,
        "sampling_weights": sampling_weights,
        "origins": pd.Series(clock.origins, people.ids) if np.asarray(clock.origins).dtype.kind == "M" else None,
        "notes": tuple(notes),
    }


def _options(source: TableSource, arguments: Mapping[str, Any]) -> Options:
    """Check the options, before any file is opened. A GeoDataFrame's points are its active geometry by default."""
    active = getattr(type(source), "active_geometry_name", None)
    if active and (arguments["point"] is None or arguments["point"] is REQUIRED):
        arguments = {**arguments, "point": active.fget(source)}
    options = Options.of(arguments)
    options.labels()  # which checks the time unit
    return options


def _open_events(source: TableSource, options: Options) -> Table:
    """Open the table of events, and check that it has its columns."""
    table = open_table(source, options.event_columns, options.spelling, "the events", options.used_columns)
    for name in options.event_columns:
        table.position(name)
    return replace(table, measured=options.measured_columns)


def _timed(whole: Table, selection: Selection, options: Options) -> tuple[Subjects, SubjectRows, Clock, Endings | None]:
    """Return the subjects, the rows that are events, and their times."""
    people, coordinates = _subjects_and_coordinates(whole, selection, options)
    is_dated = _dated(people.events, options, coordinates)
    dated = SubjectRows(people.events, people.owner).only(is_dated)
    return people, dated, *_clock(people, [column.only(is_dated) for column in coordinates], dated.owner, options)


def _subjects_and_coordinates(whole: Table, selection: Selection, options: Options) -> tuple[Subjects, list[Times]]:
    """Read the ids and the points side by side, which Arrow allows by releasing the interpreter's lock."""
    table = whole.only(selection.kept)
    aside = replace(table, notes=[])  # so that the notes keep one order
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(Subjects, whole, selection.kept, table, selection.rosters, options)
        if options.spatial:
            coordinates = [Times(read_numbers(aside, name, "Correct them.")) for name in options.coordinates]
        else:
            coordinates = [read_times(aside, options.coordinates[0])]
        people = pending.result()
    table.notes.extend(aside.notes)
    return people, coordinates


def _dated(table: Table, options: Options, coordinates: list[Times]) -> np.ndarray:
    """Mark the rows that are events. One without a point or a response may still hold its subject's columns."""
    absent = [pd.isna(column.values) for column in coordinates]
    undated = np.logical_and.reduce(absent)
    if undated.any():
        rest = table.only(undated)
        subject = table.position(options.subject)
        others = (distinct(rest.column_at(at)) for at in range(len(rest.titles)) if at != subject)
        informative = np.logical_or.reduce([~missing(text)[codes] for codes, text in others])
        undated[undated] = np.logical_and.reduce([informative, *map(rest.blank, options.response_columns)])
    for name, blank in zip(options.coordinates, absent, strict=True):
        if (blank & ~undated).any():
            advice = "Every event needs a point. List subjects without events in subjects=, or choose rows with where=."
            table.refuse(name, blank & ~undated, "missing", advice)
    if undated.any():
        lacking = "a point or a response" if options.response_columns else "a point"
        table.notes.append(
            f"{counted(int(undated.sum()), 'row')} of {table.name} without {lacking} "
            f"({table.rows(undated)}) gave only their subjects' columns, and no event."
        )
    return ~undated


def _clock(
    people: Subjects, coordinates: list[Times], owner: np.ndarray, options: Options
) -> tuple[Clock, Endings | None]:
    """Put the points and the windows on one scale. The ends of follow-up are read here, as they may be deaths."""
    if options.spatial:
        places = np.stack([column.values for column in coordinates], axis=1)
        return Clock(options.labels(), places, owner, None, None, options.domain, []), None
    starts = None if options.start is None else people.times(options.start)
    if options.from_first_event:
        starts = first_times(people, coordinates[0], owner)
    origins = None if options.origin_column is None else people.times(options.origin_column)
    if options.terminal is None:
        ends = None if options.end is None else people.times(options.end)
        return on_clock(options, coordinates[0], owner, starts, ends, origins), None
    endings = Endings.read(people, options, starts, people.events.notes)
    return endings.closed(on_clock(options, coordinates[0], owner, starts, endings.times, origins)), endings
