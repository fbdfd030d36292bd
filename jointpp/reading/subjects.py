"""Who the subjects are, and the columns that have one value for each."""

from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import as_texts
from jointpp.errors import InputError, some
from jointpp.reading.categories import read_covariate
from jointpp.reading.ids import natural_order, read_ids
from jointpp.reading.lookalikes import resembling
from jointpp.reading.options import Options, listed
from jointpp.reading.table import Table
from jointpp.reading.times import Times, read_times


class Subjects:
    """Their columns come from the subjects table if it has them, and else from the events.

    `whole` is the events' table before `where`, and `kept` the rows of it that make `events`.
    """

    def __init__(self, whole: Table, kept: np.ndarray, events: Table, roster: Table | None, options: Options) -> None:
        self.whole, self.kept, self.events, self.roster, self.options = whole, kept, events, roster, options
        codes, ids = read_ids(events, options.subject)
        if roster is not None:
            if not len(roster):
                raise InputError(f"There are no rows in {roster.name}.")
            codes, ids = _in_roster(codes, ids, roster, options.roster_id)
        if not len(ids):
            raise InputError(f"There are no rows in {events.name}.")
        order = natural_order(ids)
        self.position = np.argsort(order)
        self.ids = ids[order].rename(options.subject)
        self.owner = self.position[codes]  # for each row of `events`

    def named(self, owners: np.ndarray) -> str:
        return f"subjects {some(self.ids[np.unique(owners)])}"

    def times(self, name: str) -> Times:
        table, owner = self.holder(name)
        read = read_times(table, name)
        return read.only(self.one_each(name, pd.Series(read.values), owner))

    def covariate(self, name: str) -> Any:
        table, owner = self.holder(name)
        values = read_covariate(table, name, name in listed(self.options.categorical), self.options.time_unit)
        return values.array[self.one_each(name, values, owner)]

    def holder(self, name: str) -> tuple[Table, np.ndarray]:
        """The rows that give a column's values, and whose they are."""
        if self.roster is not None and (name in self.roster or name not in self.events):
            return self.roster, self.position
        if self.kept.all():
            return self.events, self.owner
        # The value may stand only on a row that `where` left out, such as a baseline form or a dose.
        codes, text = self.whole.distinct(self.options.subject)
        owner = as_texts(self.ids).get_indexer(text)[codes]
        owner[self.kept] = self.owner
        rows = self.kept | ((owner >= 0) & ~np.isin(owner, self.owner[~self.events.blank(name)]))
        return self.whole.only(rows), owner[rows]

    def one_each(self, name: str, values: pd.Series, owner: np.ndarray, required: bool = True) -> np.ndarray:
        """For each subject, a row that has its value, or -1."""
        filled, (codes, _) = np.flatnonzero(values.notna()), pd.factorize(values)
        rows = np.full(len(self.ids), -1)
        rows[owner[filled]] = filled
        if len(varying := np.unique(owner[filled][codes[filled] != codes[rows[owner[filled]]]])):
            raise InputError(
                f"Column {name!r} varies within subjects {some(self.ids[varying])}: the first has "
                f"{some(map(repr, values[owner == varying[0]].drop_duplicates().tolist()), 3)}. It must have one "
                "value a subject: use a baseline value, give it in the subjects table, or list a covariate in varying=."
            )
        if required and (rows < 0).any():
            raise InputError(f"Column {name!r} is missing for subjects {some(self.ids[rows < 0])}. Fill it in.")
        return rows


def _in_roster(codes: np.ndarray, ids: pd.Index, roster: Table, column: str) -> tuple[np.ndarray, pd.Index]:
    rows, known = read_ids(roster, column)
    if len(known) < len(rows):
        roster.refuse(column, pd.Series(rows).duplicated(), "listed before", "Give each subject one row.")
    known, own, theirs = known[rows], as_texts(ids), as_texts(known[rows])
    if not theirs.is_unique:
        roster.refuse(column, theirs.duplicated(), "listed before but for padding", "Give each subject one row.")
    found = theirs.get_indexer(own)
    if (found < 0).any():
        alike = resembling(own[found < 0], theirs)
        advice = f"{alike} If those are one subject, spell them alike." if alike else " Add them."
        strangers = some(text if text.isprintable() else repr(text) for text in own[found < 0])
        raise InputError(f"Subjects {strangers} have events but no row in {roster.name}.{advice}")
    return found[codes], known
