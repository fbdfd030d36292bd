"""Read the covariates that change from visit to visit, with the values that were in force when follow-up began."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.cells import fold
from jointpp.errors import counted
from jointpp.reading.columns.categories import read_covariate
from jointpp.reading.options import Options, listed
from jointpp.reading.study.bounds import Bounds
from jointpp.reading.study.clock import Clock
from jointpp.reading.study.rosters import SubjectRows
from jointpp.reading.study.subjects import Subjects
from jointpp.reading.table import Table


class Varying(NamedTuple):
    """The varying covariates, a column for each."""

    recorded: pd.DataFrame | None  # at each row of the events that is inside the bounds
    initial: pd.DataFrame | None  # for each subject, the values in force at the start of its window, if any are known
    changes: pd.DataFrame | None = None  # by subject and time, the new values that start-stop rows give within a window


class _Records(NamedTuple):
    """Values of one covariate, each in force from its time until the subject's next."""

    values: pd.Series
    owner: np.ndarray
    times: np.ndarray

    def in_force(self, owner: np.ndarray, times: np.ndarray) -> pd.Series:
        """Return the last value that each of these owners had at or before each time."""
        known = pd.DataFrame({"owner": self.owner, "time": self.times, "value": self.values.array})
        known = known.dropna().sort_values(["time", "value"])
        asked = pd.DataFrame({"owner": owner, "time": times}).sort_values("time")
        found = pd.merge_asof(asked, known, on="time", by="owner")
        return found["value"].set_axis(asked.index).sort_index()

    def changes(self, windows: np.ndarray) -> pd.Series:
        """Return the values within these windows that differ from the one before, by owner and time."""
        known = pd.Series(self.values.array, pd.MultiIndex.from_arrays([self.owner, self.times])).dropna()
        known = known.sort_values(kind="stable").groupby(level=[0, 1]).last()
        owner, times = (known.index.get_level_values(level) for level in (0, 1))
        is_new = (np.diff(pd.factorize(known)[0], prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0)
        return known[is_new & (windows[owner, 0] < times) & (times <= windows[owner, 1])]


def read_varying(dated: SubjectRows, clock: Clock, bounds: Bounds, people: Subjects, options: Options) -> Varying:
    """Read the varying covariates. `dated` has the rows with a point, those outside the `bounds` included."""
    if not options.varying_names:
        return Varying(None, None)
    if options.spatial:  # places have no order, so nothing is carried from one to another
        table = dated.table.only(bounds.inside)
        return Varying(pd.DataFrame({name: _read(table, name, options).array for name in options.varying_names}), None)
    everyone = np.arange(len(people.ids))
    starts = np.full(len(everyone), bounds.domain.bounds[0, 0]) if bounds.windows is None else bounds.windows[:, 0]
    owner, points = dated.owner[bounds.inside], clock.points[bounds.inside]
    recorded, initial, changed = {}, {}, {}
    for name in options.varying_names:
        if bounds.windows is not None and (records := _from_episodes(name, clock, people, options)):
            recorded[name], changed[name] = records.in_force(owner, points).array, records.changes(bounds.windows)
        else:
            recorded[name], records = _from_events(name, dated, clock.points, bounds.inside, starts, options)
            _note_lost_values(name, people, options)
        initial[name] = records.in_force(everyone, starts).array
    at_start = pd.DataFrame(initial, people.ids)
    changes = _by_id(pd.DataFrame(changed).sort_index(), people, options) if any(map(len, changed.values())) else None
    return Varying(pd.DataFrame(recorded), at_start if at_start.notna().any(axis=None) else None, changes)


def _by_id(changes: pd.DataFrame, people: Subjects, options: Options) -> pd.DataFrame:
    """Put the subjects' ids in place of their positions, in an index of subjects and times."""
    owner, times = (changes.index.get_level_values(level) for level in (0, 1))
    return changes.set_axis(pd.MultiIndex.from_arrays([people.ids[owner], times.rename(options.coordinates[0])]))


def _read(table: Table, name: str, options: Options) -> pd.Series:
    values = read_covariate(table, name, name in listed(options.categorical), options.time_unit)
    return values.reset_index(drop=True)


def _from_events(
    name: str, dated: SubjectRows, points: np.ndarray, inside: np.ndarray, starts: np.ndarray, options: Options
) -> tuple[pd.api.extensions.ExtensionArray, _Records]:
    """Return the values at the rows `inside`, and each subject's last record from before its window.

    That record still holds at the subject's first visit, unless the visit has a value of its own.
    """
    table, owner = dated
    is_before = ~inside & (points < starts[owner]) & ~table.blank(name)
    is_before &= points == pd.Series(points).where(is_before).groupby(owner).transform("max").to_numpy()
    rows = inside | is_before
    values = _read(table.only(rows), name, options)
    earlier = _Records(values[is_before[rows]], owner[is_before], points[is_before])
    values = values[inside[rows]].reset_index(drop=True)
    if is_before.any():
        owner, points = owner[inside], points[inside]
        is_first = points == pd.Series(points).groupby(owner).transform("min").to_numpy()
        lacks_value = is_first & ~np.isin(owner, owner[is_first & values.notna()])
        values = values.mask(lacks_value, earlier.in_force(owner, points))
        table.notes.append(
            f"For {counted(len(np.unique(earlier.owner)), 'subject')}, the last value of {name!r} from before the "
            "window is carried into it."
        )
    return values.array, earlier


def _from_episodes(name: str, clock: Clock, people: Subjects, options: Options) -> _Records | None:
    """Return the records of start-stop rows, unless the events have their own. Each holds from its row's start."""
    episodes = people.episodes
    if episodes is None or name not in episodes.rows.table:
        return None
    if name in people.events and fold(options.coordinates[0]) not in (fold(options.start), fold(options.end)):
        return None
    table, owner = episodes.rows
    times = np.where(episodes.previous < 0, -np.inf, clock.reading(episodes.starts, owner))
    return _Records(_read(table, name, options), owner, times)


def _note_lost_values(name: str, people: Subjects, options: Options) -> None:
    """Point out values that stand only on rows that are not events, for subjects whose events have blanks."""
    whole = people.whole
    is_event = people.kept & ~whole.blank(options.coordinates[0])
    if is_event.all():
        return
    owner = people.owner_before_where()
    codes, text = whole.distinct(name)
    pairs = owner * len(text) + codes
    is_blank = whole.blank(name)
    is_lost = ~is_blank & ~np.isin(pairs, pairs[is_event]) & np.isin(owner, owner[is_event & is_blank])
    if is_lost.any():
        advice = "They are not carried forward. If they should be, copy each to the subject's next visit."
        whole.notes.append(whole.describe(name, is_lost, "on rows that where left out or that have no point", advice))
