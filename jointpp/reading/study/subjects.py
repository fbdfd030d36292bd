"""Find who the subjects are, and read the columns that have one value for each."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import as_texts, is_flag
from jointpp.errors import InputError, some
from jointpp.reading.columns.categories import read_covariate
from jointpp.reading.columns.ids import natural_order, read_ids
from jointpp.reading.columns.lookalikes import resembling
from jointpp.reading.columns.times import Times, read_times
from jointpp.reading.options import Options, listed
from jointpp.reading.study.episodes import Episodes, advice_on_repeats
from jointpp.reading.study.rosters import SubjectRows, stacked
from jointpp.reading.table import Roster, Table, refuse_absent


class Subjects:
    """The subjects' ids, in order. Their columns come from the subjects tables that have them, or else from the events.

    `whole` is the events' table before `where`, and `kept` marks the rows of it that make `events`.
    """

    def __init__(self, whole: Table, kept: np.ndarray, events: Table, rosters: list[Roster], options: Options) -> None:
        self.whole = whole
        self.kept = kept
        self.events = events
        self.options = options
        codes, ids = read_ids(events, options.subject)
        if rosters:
            if not len(rosters[0].table):
                raise InputError(f"There are no rows in {rosters[0].table.name}.")
            listed_codes, listed_ids = _listed_ids(rosters[0])
            codes = _positions_in_roster(ids, listed_ids, rosters[0].table)[codes]
            ids = listed_ids
        if not len(ids):
            raise InputError(f"There are no rows in {events.name}.")
        order = natural_order(ids)
        position = np.argsort(order)
        self.ids = ids[order].rename(options.subject)
        self.owner = position[codes]  # for each row of `events`
        self.tables = [SubjectRows(rosters[0].table, position[listed_codes])] if rosters else []
        self.tables += [self._known_rows(roster) for roster in rosters[1:]]
        self.episodes = self._episodes()
        if rosters and len(listed_codes) > len(ids) and not self._has_episodes(self.tables[0]):
            table, owner = self.tables[0]
            advice = f"{advice_on_repeats(table, owner)} For start-stop rows, give their start= and end=."
            table.refuse(rosters[0].key, pd.Series(owner).duplicated(), "listed before", advice)

    def named(self, owners: np.ndarray) -> str:
        """Name the subjects at these positions, for a message."""
        return f"subjects {some(self.ids[np.unique(owners)])}"

    def times(self, name: str, required: bool = True) -> Times:
        """Return each subject's number or date in a column. Unless one is `required`, it may be missing."""
        table, owner = self.holder(name)
        read = read_times(table, name)
        rows = self.one_each(name, pd.Series(read.values), owner, required)
        return read.taken(rows)

    def covariate(self, name: str) -> Any:
        """Return each subject's value of a covariate."""
        values = self._covariate(name)
        if (lacking := np.flatnonzero(values.isna())).size:
            raise InputError(
                f"Column {name!r} is missing for {self.named(lacking)}. Fill it in, or give incomplete='drop' to leave "
                "those subjects out."
            )
        return values

    def lacks(self, name: str) -> np.ndarray:
        """Return which subjects have no value of a covariate."""
        return np.asarray(self._covariate(name).isna())

    def _covariate(self, name: str) -> Any:
        table, owner = self.holder(name)
        values = read_covariate(table, name, name in listed(self.options.categorical), self.options.time_unit)
        if values.dtype == "category" and is_flag(table.distinct(name)[1]):  # one Y among a subject's rows is enough
            values = values.mask(np.isin(owner, owner[values == "Y"]), "Y")
        return values.array.take(self.one_each(name, values, owner, required=False), allow_fill=True)

    def holder(self, name: str) -> SubjectRows:
        """Return the rows that give a column's values. Of start-stop rows, the first gives start and the last end."""
        if self.options.has_closing_date and name == self.options.end:
            closing = replace(self.events, frame=pd.DataFrame({name: [name] * len(self.ids)}))
            return SubjectRows(closing, np.arange(len(self.ids)))
        if self.episodes is not None and name == self.options.start:
            return self.episodes.rows.only(self.episodes.previous < 0)
        if self.episodes is not None and name == self.options.end:
            return self.episodes.rows.only(self.episodes.is_last)
        if self.episodes is not None and name == self.options.last_seen and name in self.episodes.rows.table:
            return self.episodes.rows.only(self.episodes.is_last)
        if holders := [rows for rows in self.tables if name in rows.table]:
            return holders[0] if len(holders) == 1 else stacked(holders, name)
        if name not in self.events:
            advice = " origin must be a column, 'start', or a date." if name == self.options.origin_column else ""
            refuse_absent([rows.table for rows in self.tables] or [self.events], name, advice)
        if self.kept.all():
            return SubjectRows(self.events, self.owner)
        # The value may stand only on a row that `where` left out, such as a baseline form or a dose.
        owner = self.owner_before_where()
        has_value = np.isin(owner, self.owner[~self.events.blank(name)])
        return SubjectRows(self.whole, owner).only(self.kept | ((owner >= 0) & ~has_value))

    def owner_before_where(self) -> np.ndarray:
        """Return the subject of each row of the whole table of events, or -1 for one that `where` left out."""
        codes, text = self.whole.distinct(self.options.subject)
        owner = as_texts(self.ids).get_indexer(text)[codes]
        owner[self.kept] = self.owner
        return owner

    def one_each(self, name: str, values: pd.Series, owner: np.ndarray, required: bool = True) -> np.ndarray:
        """Return for each subject a row that has its value, or -1. A subject with two different values is refused."""
        filled = np.flatnonzero(values.notna())
        codes = pd.factorize(values)[0]
        rows = np.full(len(self.ids), -1)
        rows[owner[filled]] = filled
        if len(varying := np.unique(owner[filled][codes[filled] != codes[rows[owner[filled]]]])):
            if self.options.one_survey:
                raise InputError(
                    f"Column {name!r} differs from row to row, and with subject=None all the rows are one survey. List "
                    "a covariate of the rows in varying=, and give the survey's extent as domain=."
                )
            raise InputError(
                f"Column {name!r} varies within subjects {some(self.ids[varying])}: the first has "
                f"{some(map(repr, values[owner == varying[0]].drop_duplicates().tolist()), 3)}. It must have one "
                f"value a subject: {self._advice_on_varying(name)}."
            )
        if required and (rows < 0).any():
            raise InputError(f"Column {name!r} is missing for subjects {some(self.ids[rows < 0])}. Fill it in.")
        return rows

    def _advice_on_varying(self, name: str) -> str:
        holders = [rows for rows in self.tables if name in rows.table]
        if len(holders) > 1:
            return f"{' and '.join(rows.table.name for rows in holders)} each have it, so rename it in all but one"
        if holders and not self._has_episodes(holders[0]):
            return f"choose one row of {holders[0].table.name} for each subject with subjects_where="
        if not holders and name in (self.options.start, self.options.end, self.options.terminal):
            return "give it in the subjects table. For start-stop rows, give the same table as subjects="
        return "use a baseline value, give it in the subjects table, or list a covariate in varying="

    def _known_rows(self, roster: Roster) -> SubjectRows:
        """Return the rows of a later subjects table that belong to subjects."""
        codes, ids = read_ids(roster.table, roster.key)
        owner = as_texts(self.ids).get_indexer(as_texts(ids))[codes]
        return SubjectRows(roster.table, owner).only(owner >= 0)

    def _episodes(self) -> Episodes | None:
        """Return the first subjects table that has start and end and several rows for a subject, as episodes."""
        start, end = self.options.start, self.options.end
        for rows in self.tables:
            if start and end and start in rows.table and end in rows.table and not pd.Index(rows.owner).is_unique:
                return Episodes.of(rows, self.ids, start, end)
        return None

    def _has_episodes(self, rows: SubjectRows) -> bool:
        return self.episodes is not None and self.episodes.rows is rows


def _listed_ids(roster: Roster) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the ids of the first subjects table, and those ids."""
    codes, ids = read_ids(roster.table, roster.key)
    if (repeated := as_texts(ids).duplicated()).any():
        roster.table.refuse(roster.key, repeated[codes], "listed before but for padding", "Give each subject one row.")
    return codes, ids


def _positions_in_roster(ids: pd.Index, listed_ids: pd.Index, roster: Table) -> np.ndarray:
    """Find each of the events' ids among those of the first subjects table."""
    wanted, known = as_texts(ids), as_texts(listed_ids)
    found = known.get_indexer(wanted)
    if (found < 0).any():
        alike = resembling(wanted[found < 0], known)
        advice = f"{alike} If those are one subject, spell them alike." if alike else " Add them."
        strangers = some(text if text.isprintable() else repr(text) for text in wanted[found < 0])
        raise InputError(f"Subjects {strangers} have events but no row in {roster.name}.{advice}")
    return found
