"""Choose the rows that `where` and `subjects_where` keep."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.errors import InputError, counted, some
from jointpp.reading.columns.categories import labelled
from jointpp.reading.columns.lookalikes import likeness
from jointpp.reading.columns.matching import describe_absent, matches, positions
from jointpp.reading.options import Options, conditions
from jointpp.reading.table import Roster, Table, refuse_absent


class Selection(NamedTuple):
    """The rows that meet all the conditions."""

    kept: np.ndarray  # for each row of the events
    rosters: list[Roster]  # what is left of the subjects tables


def select(table: Table, rosters: list[Roster], options: Options) -> Selection:
    """Apply `subjects_where` and then `where`. A subject that either leaves out takes its events with it."""
    selection = Selection(np.ones(len(table), dtype=bool), rosters)
    if options.subjects_where:
        selection = _by_subjects_where(table, rosters, options)
    return _by_where(table, selection, options) if options.where else selection


def without_subjects(table: Table, before: Selection, ids: pd.Index, options: Options) -> Selection:
    """Return a selection less the subjects with these ids, in the events and in every subjects table."""
    rosters = [roster.only(~_belongs_to(roster.table, roster.key, ids)) for roster in before.rosters]
    return Selection(before.kept & ~_belongs_to(table, options.subject, ids), rosters)


def _by_subjects_where(table: Table, rosters: list[Roster], options: Options) -> Selection:
    """Apply each condition to every subjects table that has its column."""
    chosen = [np.ones(len(roster.table), dtype=bool) for roster in rosters]
    for name, wanted in conditions(options.subjects_where).items():
        holders = [at for at, roster in enumerate(rosters) if name in roster.table]
        if not holders:
            advice = " To choose rows of the events, give where=." if name in table else ""
            refuse_absent([roster.table for roster in rosters], name, f" subjects_where names it.{advice}")
        for at in holders:
            report = at == holders[0] and len(rosters[at].table) > 0
            chosen[at] &= _matching_rows(rosters[at].table, name, wanted, "subjects_where", report)
    stated = _stated(options.subjects_where)
    _check_some_left(rosters[0].table, chosen[0], f"subjects_where: {stated}")
    for roster, rows in zip(rosters, chosen, strict=True):
        if not rows.all():
            table.notes.append(f"subjects_where left out {_share(rows, roster.table)}, keeping {stated}.")
    gone = rosters[0].ids_without(chosen[0])
    kept = ~_belongs_to(table, options.subject, gone)
    if len(gone):
        table.notes.append(
            f"That left no row for {counted(len(gone), 'subject')} ({some(gone)}), who were left out with their "
            f"{counted(int((~kept).sum()), 'row')} of {table.name}."
        )
    return Selection(kept, [roster.only(rows) for roster, rows in zip(rosters, chosen, strict=True)])


def _by_where(table: Table, before: Selection, options: Options) -> Selection:
    """Apply each condition to the events. One on a column that describes subjects chooses subjects."""
    rosters = before.rosters
    kept = before.kept.copy()
    is_listed = np.ones(len(rosters[0].table) if rosters else 0, dtype=bool)
    owner, ids = table.distinct(options.subject)
    for name, wanted in conditions(options.where).items():
        column = rosters[0].key if rosters and options.is_subject(name) else name
        holder = next((roster for roster in rosters if column in roster.table), None)
        by_row = None
        if name in table or holder is None:
            by_row = _matching_rows(table, name, wanted, "where", report=len(table) > 0)
            kept &= np.isin(owner, owner[by_row]) if _only_on_undated_rows(table, name, options) else by_row
        if holder is not None:
            unwanted = _unwanted_subjects(rosters[0], holder, column, wanted, decides=by_row is None)
            by_subject = (positions(unwanted, ids) < 0)[owner]  # unknown subjects stay, to be refused
            # Where the two tables disagree, they mean different things by the column.
            if by_row is None or np.array_equal(by_row[before.kept], by_subject[before.kept]):
                kept &= by_subject
                is_listed &= ~_belongs_to(rosters[0].table, rosters[0].key, unwanted)
    stated = _stated(options.where)
    if rosters:
        _check_some_left(rosters[0].table, is_listed, f"where: {stated}")
    _check_some_left(table, kept, f"where: {stated}")
    if not kept[before.kept].all():
        note = f"where left out {_share(kept[before.kept], table)}, keeping {stated}."
        if not rosters and (lost := int((ids != "").sum()) - len(np.unique(owner[kept]))) > 0:
            note += f" It left out every row of {counted(lost, 'subject')}; to count those, list them in subjects=."
        table.notes.append(note)
    if not is_listed.all():
        table.notes.append(f"where left out {_share(is_listed, rosters[0].table)}.")
        rosters = [rosters[0].only(is_listed), *rosters[1:]]
    return Selection(kept, rosters)


def _unwanted_subjects(first: Roster, holder: Roster, name: str, wanted: list[Any], decides: bool) -> pd.Index:
    """Return the ids that fail a condition on a column of a subjects table. A subject that it lacks has a blank.

    A column that varies within a subject, as the flag of start-stop rows does, fails nobody unless it alone `decides`.
    """
    takes_unlisted = holder is not first and any(pd.isna(value) for value in wanted)
    report = decides and len(holder.table) > 0 and not takes_unlisted
    chosen = _matching_rows(holder.table, name, wanted, "where", report)
    unwanted = holder.ids_without(chosen)
    if _belongs_to(holder.table, holder.key, unwanted).sum() < (~chosen).sum():
        if decides:
            raise InputError(
                f"where names {name!r}, which varies within subjects in {holder.table.name}. To choose rows of that "
                f"table, give subjects_where={{{name!r}: {wanted!r}}}."
            )
        return unwanted[:0]
    if holder is first or takes_unlisted:
        return unwanted
    everyone = first.table.distinct(first.key)[1]
    return unwanted.append(everyone[positions(holder.table.distinct(holder.key)[1], everyone) < 0])


def _matching_rows(table: Table, name: str, wanted: list[Any], option: str, report: bool) -> np.ndarray:
    """Mark the rows that have a wanted value. With `report`, name the values that no row has, and near misses."""
    codes, text = table.distinct(name)
    found = matches(table, name, text, wanted)
    chosen = found >= 0
    if not report:
        return chosen[codes]
    table.check_calculated(name, codes, text)
    if absent := [wanted[at] for at in np.setdiff1d(range(len(wanted)), found)]:
        message = describe_absent(table, name, text, absent, option)
        if not chosen.any():
            raise InputError(message)
        table.notes.append(message)
    keys = likeness(labelled(table, name, text))
    if (near := (positions(keys[chosen], keys) >= 0) & ~chosen).any():
        what = f"that {option} left out, though they differ from a wanted one only in case or spacing"
        table.notes.append(table.describe(name, near[codes], what, "If they are the same, spell them alike."))
    return chosen[codes]


def _belongs_to(table: Table, key: str, ids: pd.Index) -> np.ndarray:
    """Mark the rows whose id is among these."""
    codes, text = table.distinct(key)
    return (positions(ids, text) >= 0)[codes]


def _only_on_undated_rows(table: Table, name: str, options: Options) -> bool:
    """Tell whether a column is filled only on rows without a point, as a subject's own are in a REDCap export."""
    filled = ~table.blank(name)
    return bool(filled.any() and table.only(filled).blank(options.coordinates[0]).all())


def _check_some_left(table: Table, kept: np.ndarray, stated: str) -> None:
    if len(table) and not kept.any():
        raise InputError(f"No row of {table.name} meets all of {stated}.")


def _stated(where: Any) -> str:
    return ", ".join(f"{name}={some(map(repr, wanted))}" for name, wanted in conditions(where).items())


def _share(kept: np.ndarray, table: Table) -> str:
    return f"{int((~kept).sum()):,} of the {len(kept):,} rows of {table.name}"
