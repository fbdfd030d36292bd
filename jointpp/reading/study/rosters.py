"""Open the subjects tables. The first lists the subjects, and later ones add columns for some of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.cells import as_texts
from jointpp.errors import InputError, counted, some
from jointpp.reading.columns.lookalikes import resembling
from jointpp.reading.formats.files import open_table
from jointpp.reading.options import Options, listed
from jointpp.reading.table import Roster, Table


def open_rosters(options: Options, notes: list[str]) -> list[Roster]:
    """Open each subjects table, and find its column of ids. All the tables add to one list of notes."""
    sources = options.subjects_sources
    keys = listed(options.subjects_id or options.subject)
    spelling = replace(options.spelling, sheet=None)
    rosters = []
    for at, source in enumerate(sources):
        key = keys[at % len(keys)]
        role = "the subjects table" if len(sources) == 1 else f"subjects table {at + 1}"
        table = open_table(source, [key, *options.per_subject], spelling, role, options.used_columns)
        if len(keys) < len(sources) and key not in table and options.subject in table:
            key = options.subject
        table.position(key, " Name its column of ids with subjects_id=" + (", as a list." if at else "."))
        notes.extend(table.notes)
        rosters.append(Roster(replace(table, notes=notes, measured=options.measured_columns), key))
    for later in rosters[1:]:
        _check_ids(later, rosters[0])
    return rosters


def _check_ids(later: Roster, first: Roster) -> None:
    """Note the rows of a later table that belong to no subject, or refuse them if their ids are only misspelt."""
    rows, ids = later.table.distinct(later.key)
    known = first.table.distinct(first.key)[1]
    is_stranger = known.get_indexer(ids) < 0
    if not is_stranger.any():
        return
    message = (
        f"{later.table.name} has {counted(int(is_stranger[rows].sum()), 'row')} for ids that {first.table.name} "
        f"does not list: {some(map(repr, ids[is_stranger]))}."
    )
    if alike := resembling(ids[is_stranger], known[ids.get_indexer(known) < 0]):
        raise InputError(f"{message}{alike} Spell each subject alike in both, or remove those rows.")
    later.table.notes.append(f"{message} They were left out, since the first table says who the subjects are.")


class SubjectRows(NamedTuple):
    """A table, and for each of its rows the position of the subject that it belongs to."""

    table: Table
    owner: np.ndarray

    def only(self, rows: np.ndarray) -> "SubjectRows":
        """Return the rows that a mask picks."""
        return self if rows.all() else SubjectRows(self.table.only(rows), self.owner[rows])


def stacked(holders: list[SubjectRows], name: str) -> SubjectRows:
    """Put the rows of several tables below each other, with only the one column that all of them have."""
    tables = [holder.table for holder in holders]
    columns = [table.typed(name).set_axis([f"{row} of {table.name}" for row in table.frame.index]) for table in tables]
    same_type = len({piece.dtype for piece in columns}) == 1
    column = pd.concat(columns if same_type else [piece.astype(object) for piece in columns])
    if isinstance(columns[0].dtype, pd.CategoricalDtype):  # the first table chooses the reference level
        codes, values = pd.factorize(column)
        text = as_texts(values)
        levels = as_texts(columns[0].cat.categories).append(text).unique()
        level_of = np.append(levels.get_indexer(text), -1)
        column = pd.Series(pd.Categorical.from_codes(level_of[codes], levels), column.index)
    table = replace(
        tables[0],
        frame=column.to_frame(name),
        name=" and ".join(table.name for table in tables),
        from_file=any(table.from_file for table in tables),
        value_labels={name: {code: label for table in tables for code, label in table.labels_of(name).items()}},
    )
    return SubjectRows(table, np.concatenate([holder.owner for holder in holders]))
